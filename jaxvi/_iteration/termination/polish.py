"""Before any test, an iterate is put exactly on its bounds, kinks and zeros."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import all_of, any_of, epsilon, i32, largest, safe_norm, tree_where, where
from jaxvi._backend.control_flow import cond_any, max_over_batch
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.termination.noise import neighbour_of

ZERO_SNAP_RATIO = 1e-4  # of the largest entry, now or at the start


class Candidate(NamedTuple):
    """What the test for `tol=None` judges."""

    point: Point
    neighbour: Point
    has_moved: Array  # from the iterate, which has cost an evaluation of f
    has_second: Array  # the iterate can be polished in another way


def polish(
    problem: Problem,
    point: Point,
    earlier: tuple[Array, Array],
    gamma: Array,
    is_second: Array,
    is_stale: Array,
    wanted: Array,
) -> Candidate:
    """For `tol=None`. `earlier` holds the start, and the iterate before this one.

    A root at 0 is never reached exactly. So entries that are near 0, and still
    changing, are also tried at 0; first, if they are tiny. This only proposes points: the test
    does not rest on it. f is evaluated anew if the point moves, or if its value `is_stale`.
    """
    x, prox, (start, previous_x) = point.x, problem.prox_step(point, gamma), earlier
    active = prox.jacobian.nearly_active() & (prox.jacobian.free() | (x != previous_x))
    (peak,) = largest(jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(previous_x)), jnp.abs(start)))
    is_changing = (jnp.abs(x - previous_x) > Accuracy.negligible * jnp.abs(x)) | (prox.point == 0)
    near_zero = (jnp.abs(x) <= ZERO_SNAP_RATIO * peak) & is_changing & ~active & (x != 0)
    (nearness,) = largest(where(near_zero, jnp.abs(x), 0))
    tries_zeros = (nearness <= epsilon(x) ** 0.5 * peak) != is_second
    zeroed = where((near_zero & tries_zeros) | (jnp.abs(x) < Accuracy.underflow_threshold(x)), 0, x)
    polished = _on_kinks(problem, zeroed, active, prox.point)
    has_second = (nearness > 0) & ~is_second
    return Candidate(*_with_neighbour(problem, point, polished, is_stale, wanted), has_second)


def polish_absolute(
    problem: Problem, point: Point, residual: Array, tol: Array, wanted: Array
) -> tuple[Point, Array, Array]:
    """For a given `tol`: the point with nearby kinks met exactly, its residual, and f's calls."""
    prox = problem.prox_step(point, 1.0)
    snap_tol = tol + 64 * epsilon(point.x) * jnp.abs(point.x)
    active = wanted & prox.jacobian.nearly_active() & (jnp.abs(prox.residual) <= snap_tol)
    x = _on_kinks(problem, point.x, active, prox.point)
    moved = wanted & any_of(x != point.x)
    polished = cond_any(moved, lambda: problem.at(x), point)
    new = safe_norm(problem.prox_step(polished, 1.0).residual)
    # A bound on which f is undefined, or far worse, is not active however near it is.
    worse = (residual > tol) & (new > 100 * residual)
    keep = (worse | ~jnp.isfinite(new)) & all_of(problem.q.project(point.x) == point.x)
    polished, new = tree_where(keep, (point, safe_norm(prox.residual)), (polished, new))
    return polished, new, i32(moved)


def _on_kinks(problem: Problem, x: Array, active: Array, kinks: Array) -> Array:
    x = where(active, kinks, x)
    return where(active, x, problem.q.project(x))  # projecting alone may round a kink away


def _with_neighbour(
    problem: Problem, known: Point, x: Array, is_stale: Array, wanted: Array
) -> tuple[Point, Point, Array]:
    """f at x, unless that is known, and at its neighbour. A loop holds one copy of f for both."""
    moved, neighbour = wanted & any_of(x != known.x), neighbour_of(problem, x)
    is_new = moved | (wanted & is_stale)

    def evaluate(count: Array, values: tuple[Array, Array]) -> tuple[Array, Array]:
        return values[1], problem.f(where(count == 0, x, neighbour))

    first = 1 - i32(max_over_batch(is_new))
    fx, at_neighbour = lax.fori_loop(first, i32(2), evaluate, (known.fx, known.fx))
    return tree_where(is_new, Point(x, fx), known), Point(neighbour, at_neighbour), moved
