"""The point at which an iteration begins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    PyTree,
    all_of,
    any_of,
    epsilon,
    i32,
    is_float,
    norm_inf,
    probe_vectors,
    safe_divisor,
    where,
)
from jaxvi._flat_problem import Point, Problem

_SHIFTS = (0.0, 1e-2, 1e-5, 1e-8)  # into dom q, relative to x; tried in turn while f is not finite


class Start(NamedTuple):
    point: Point
    is_promising: Array  # False spares it the termination test
    f_evals: Array


def first_point(problem: Problem, x0: Array, project: bool, tol: Array | None) -> Start:
    """x0, or a point near it at which f is finite."""
    projection = problem.q.project(x0)
    shifts = jnp.array(_SHIFTS, projection.dtype)
    first = projection if project else x0

    def evaluate(x: Array, f_evals: Array) -> Start:
        return Start(*_evaluate(problem, x, tol), f_evals + 1)

    if problem.is_affine:
        return evaluate(first, i32(0))
    inward = safe_divisor(norm_inf(projection)) * problem.q.interior_direction(projection)

    def next_trial(last: Start) -> Start:
        shifted = problem.q.project(projection + shifts[last.f_evals] * inward)
        return evaluate(where(last.f_evals == 0, first, shifted), last.f_evals)

    start = lax.while_loop(
        lambda last: ~last.point.is_finite & (last.f_evals < len(shifts)),
        next_trial,
        Start(Point(first, jnp.full_like(first, jnp.inf)), jnp.array(False), i32(0)),
    )
    x = where(start.point.is_finite, start.point.x, projection)
    return start._replace(point=Point(x, start.point.fx))


def _evaluate(problem: Problem, x: Array, tol: Array | None) -> tuple[Point, Array]:
    """The point, and whether its residual is within `tol`, or for `tol=None` within √ε of x.

    One product with ∇f gives the scale of f. If that is not finite, the termination test decides.
    """
    if tol is not None:
        point = problem.at(x)
        return point, problem.residual_norm(point) <= tol
    point, change = problem.with_slopes(x, probe_vectors(x.shape, x.dtype))
    error = problem.relative_residual(point, safe_divisor(norm_inf(change)))
    return point, (error <= epsilon(x) ** 0.5) | ~all_of(jnp.isfinite(change))


def holds_nan(parameters: PyTree) -> Array:
    """LLVM would unroll a reduction over several axes, which takes it long."""
    inexact = map(jnp.ravel, filter(is_float, jax.tree.leaves(parameters)))
    return any_of(jnp.array([False, *(any_of(jnp.isnan(leaf)) for leaf in inexact)]))
