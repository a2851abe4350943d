"""Where both tests begin: an iterate is put exactly on its bounds, kinks and zeros."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import all_of, any_of, epsilon, i32, largest, safe_norm, tree_where, where
from jaxvi._backend.control_flow import cond_any, max_over_batch
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.termination.noise import neighbour_of
from jaxvi._iteration.termination.verdict import Verdict
from jaxvi._solution import Criterion

ZERO_SNAP_RATIO = 1e-4  # of the largest entry, now or at the start


class TerminationResult(NamedTuple):
    point: Point
    verdict: Verdict
    f_evals: Array

    @property
    def solved(self) -> Array:
        return self.verdict.failed_criterion == i32(Criterion.NONE)


def polish_and_check_relative(
    problem: Problem,
    point: Point,
    previous_x: Array,
    start: Array,
    gamma: Array,
    needs_check: Array,
    test: Callable[[Point, Point, Array], Verdict],
) -> TerminationResult:
    """The test for `tol=None`, of the iterate that followed `previous_x`. See `criteria.judge`.

    A root at 0 is reached in no number of steps. So entries that are near 0, and still
    changing, are also tried at 0; first, if they are tiny. This only proposes points: the test
    does not rest on it.
    """
    x, prox = point.x, problem.prox_step(point, gamma)
    active = prox.jacobian.nearly_active() & (prox.jacobian.free() | (x != previous_x))
    (peak,) = largest(jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(previous_x)), jnp.abs(start)))
    is_changing = (jnp.abs(x - previous_x) > Accuracy.negligible * jnp.abs(x)) | (prox.point == 0)
    near_zero = (jnp.abs(x) <= ZERO_SNAP_RATIO * peak) & is_changing & ~active & (x != 0)
    (nearness,) = largest(where(near_zero, jnp.abs(x), 0))
    zeros_first = nearness <= epsilon(x) ** 0.5 * peak
    underflow = Accuracy.underflow_threshold(x)

    def goes_on(carry: tuple[TerminationResult, Array]) -> Array:
        return carry[0].verdict.is_refusal & (carry[1] > 0)

    def attempt(carry: tuple[TerminationResult, Array]) -> tuple[TerminationResult, Array]:
        last, remaining = carry
        tries_zeros = (remaining == 2) == zeros_first
        zeroed = where((near_zero & tries_zeros) | (jnp.abs(x) < underflow), 0, x)
        polished, neighbour, moved = _with_neighbour(
            problem, point, _on_kinks(problem, zeroed, active, prox.point), goes_on(carry)
        )
        verdict = test(polished, neighbour, goes_on(carry))
        is_nearer = verdict.rank >= last.verdict.rank
        nearest = tree_where(is_nearer, (polished, verdict), (last.point, last.verdict))
        result = TerminationResult(*nearest, last.f_evals + i32(moved))
        return result, remaining - 1

    tries = where(needs_check, 1 + i32(nearness > 0), 0)
    first = TerminationResult(point, Verdict.failing(Criterion.BACKWARD_ERROR, x), i32(0)), tries
    return lax.while_loop(goes_on, attempt, first)[0]


def polish_absolute(
    problem: Problem, point: Point, residual: Array, tol: Array, needs_check: Array
) -> tuple[Point, Array, Array]:
    """For a given `tol`: the point with nearby kinks met exactly, its residual, and f's calls."""
    prox = problem.prox_step(point, 1.0)
    snap_tol = tol + 64 * epsilon(point.x) * jnp.abs(point.x)
    active = needs_check & prox.jacobian.nearly_active() & (jnp.abs(prox.residual) <= snap_tol)
    x = _on_kinks(problem, point.x, active, prox.point)
    moved = needs_check & any_of(x != point.x)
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
    problem: Problem, known: Point, x: Array, wanted: Array
) -> tuple[Point, Point, Array]:
    """f at x, if that has moved, and at its neighbour. A loop holds one copy of f for both."""
    moved, neighbour = wanted & any_of(x != known.x), neighbour_of(problem, x)

    def evaluate(count: Array, values: tuple[Array, Array]) -> tuple[Array, Array]:
        return values[1], problem.f(where(count == 0, x, neighbour))

    first = 1 - i32(max_over_batch(moved))
    fx, at_neighbour = lax.fori_loop(first, i32(2), evaluate, (known.fx, known.fx))
    return tree_where(moved, Point(x, fx), known), Point(neighbour, at_neighbour), moved
