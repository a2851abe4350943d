"""Asking XLA to compile a whole loop as one native function.

On a CPU, XLA launches every fused kernel apart, which costs more than a small kernel's work.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

# XLA's older CPU code generator, which is gone after JAX 0.10, compiles in half the time.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def as_one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` must hold no custom call, scatter, sort or matrix product, or it fails to compile."""

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.jit(fn)(*arguments))
        marked = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [marked, *leaves[1:]])

    return call


def in_one_kernel_each(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A CPU runs each instance as one kernel, in turn; an accelerator runs them side by side."""
    return sequential_vmap(as_one_kernel(fn)) if jax.default_backend() == "cpu" else fn
