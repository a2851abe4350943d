"""The memory that an instance takes under `vmap`, read off a trace of one Newton direction."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._call.program import Program
from jaxvi._call.traced import Parameters
from jaxvi._jaxpr import interpreter
from jaxvi.linear.base import NewtonSystem

_LANES = 10_007  # a prime, so that an array's size shows whether it has the batch's axis
#: At its peak, a solve holds about so many vectors, and copies of its largest array.
_VECTORS, _COPIES = 100, 6


def bytes_per_lane(program: Program, batched: tuple[bool, ...]) -> int | None:
    """None if f has no batching rule. `batched` has a flag for each parameter.

    The largest array may be a matrix, a Krylov basis, or a value inside f with its tangents.
    """

    def direction(z: Array, parameters: Parameters) -> Array:
        problem, ones = program.problem(parameters), jnp.ones_like(z)
        jacobian, prox = problem.jacobian(z), problem.prox_step(problem.at(z), ones)
        system = NewtonSystem(jacobian, prox.jacobian, jacobian.row_sums(z), ones)
        return problem.linear.solve(system, prox.residual, 0.1)

    def typed(like: jax.ShapeDtypeStruct, has_axis: bool) -> jax.ShapeDtypeStruct:
        return like.update(shape=(_LANES, *like.shape)) if has_axis else like

    traced, axes = program.traced, [0 if flag else None for flag in batched]
    try:
        stacked = jax.make_jaxpr(jax.vmap(direction, (0, axes)))(
            typed(traced.vector, True), list(map(typed, traced.parameters, batched))
        )
    except (NotImplementedError, ValueError):  # as for a callback without a `vmap_method`
        return None
    results = (var.aval for eqn in interpreter.equations(stacked) for var in eqn.outvars)
    sizes = (getattr(aval, "size", 0) for aval in results)
    largest = max(size // _LANES for size in sizes if size % _LANES == 0)
    return (_VECTORS * program.size + _COPIES * largest) * traced.dtype.itemsize
