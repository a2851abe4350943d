"""The point at which an iteration begins."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    PyTree,
    epsilon,
    finite_or_zero,
    i32,
    is_float,
    norm_inf,
    probe_vectors,
    safe_divisor,
    where,
)
from jaxvi._flat_problem import Point, Problem

_SHIFTS = (0.0, 1e-2, 1e-5, 1e-8)  # into dom q, relative to x; tried in turn while f is not finite


def first_point(problem: Problem, x0: Array, project: bool) -> tuple[Point, Array]:
    """x0, or a point near it at which f is finite; and the evaluations of f."""
    projection = problem.q.project(x0)
    shifts = jnp.array(_SHIFTS, projection.dtype)
    first = projection if project else x0
    if problem.is_affine:
        return problem.at(first), i32(1)
    inward = safe_divisor(norm_inf(projection)) * problem.q.interior_direction(projection)

    def next_trial(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        _, trials = carry
        shifted = problem.q.project(projection + shifts[trials] * inward)
        return problem.at(where(trials == 0, first, shifted)), trials + 1

    point, f_evals = lax.while_loop(
        lambda carry: ~carry[0].is_finite & (carry[1] < len(shifts)),
        next_trial,
        (Point(first, jnp.full_like(first, jnp.inf)), i32(0)),
    )
    return point._replace(x=where(point.is_finite, point.x, projection)), f_evals


def may_be_solution(problem: Problem, start: Point) -> Array:
    """False spares the start the termination test for `tol=None`, which costs a Jacobian."""
    x = start.x
    _, change = jax.jvp(problem.f, (problem.perturb_inward(x),), (probe_vectors(x.shape, x.dtype),))
    gamma = safe_divisor(norm_inf(finite_or_zero(change)))
    return problem.relative_residual(start, gamma) <= epsilon(x) ** 0.5


def holds_nan(parameters: PyTree) -> Array:
    inexact = filter(is_float, jax.tree.leaves(parameters))
    return jnp.any(jnp.array([False, *(jnp.any(jnp.isnan(leaf)) for leaf in inexact)]))
