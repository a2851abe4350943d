"""Solving under a user's `jax.set_mesh`, whose explicit axes JAX 0.10 cannot always vmap."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxvi._arrays import PyTree, T


def traced_for_mesh(trace: Callable[[], T], is_batch: bool) -> T:
    """`trace()`. A jaxpr keeps the mesh that it was traced under, which must suit where it runs."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes or not (is_batch or mesh.explicit_axes):
        return trace()
    if not is_batch:
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        # This fails if f closes over an array of the explicit mesh.
        with contextlib.suppress(ValueError), jax.sharding.use_abstract_mesh(automatic):
            return trace()
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return trace()


def with_automatic_axes(fn: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """`fn(argument)`, with any sharding left to the compiler.

    JAX cannot vmap every loop over an explicit mesh axis.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes or mesh.manual_axes:
        return fn(argument)
    try:
        return jax.sharding.auto_axes(fn, out_sharding=PartitionSpec())(argument)
    except (TypeError, ValueError):  # a loop in f closed over an array, and keeps its explicit type
        return fn(argument)


def can_shard_over(mesh: Any) -> bool:
    """False inside a `vmap` over the mesh's explicit axis, which JAX 0.12 then keeps for itself."""
    try:
        jax.eval_shape(jax.shard_map(lambda: (), mesh=mesh, in_specs=(), out_specs=()))
    except ValueError:
        return False
    return True
