"""Having XLA compile a whole loop as one native function, in JAX 0.10 to 0.12.

On a CPU, XLA launches every kernel apart, which costs more than a small kernel's work. It can
emit a region as one function instead, but then fails to compile what its older emitter lacks:
custom calls, scatters, sorts, and products or long sums that it would hand to a library.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata


def can_fuse() -> bool:
    """The request is experimental, so it is made only of releases that it is known to work on."""
    return jax.__version_info__ < (0, 13)


def fuse_sequential(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` as one kernel, for a CPU. Under `vmap`, the instances take turns."""

    @jax.jit
    def kernel(*arguments: Any) -> Any:
        # XLA aborts if an operand is never read, so one result seems to depend on all.
        (first, *rest), structure = jax.tree.flatten(fn(*arguments))
        read = sum((leaf.ravel()[0] != 0).astype(jnp.int32) for leaf in jax.tree.leaves(arguments))
        return jax.tree.unflatten(
            structure, [jnp.where(read < 0, jnp.zeros_like(first), first), *rest]
        )

    def call(*arguments: Any) -> Any:
        (first, *rest), structure = jax.tree.flatten(kernel(*arguments))
        marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [marked, *rest])

    return sequential_vmap(call)
