"""Putting an iterate exactly on its bounds, kinks and zeros, so that it can be judged there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import careful_norm, count, epsilon, largest, select, where
from jaxvi._backend.control_flow import when
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.termination.criteria import first_failed_criterion
from jaxvi._iteration.termination.scales import smallest_entry
from jaxvi._solution import Criterion

DWINDLED = 1e-4  # of the largest entry, now or at the start


class Verdict(NamedTuple):
    point: Point
    solved: Array
    evals: Array
    failed: Array  # the last `Criterion` that the test for `tol=None` reached


def settle_and_test(
    problem: Problem, point: Point, before: Array, start: Array, gamma: Array, wanted: Array
) -> Verdict:
    """The test for `tol=None`, of the iterate that followed `before`.

    A root at 0 is reached in no number of steps. So entries that have dwindled, and are still
    changing, are first tried at 0. This only proposes points: the test does not rest on it.
    """
    x, landing = point.x, problem.prox_step(point, gamma)
    held = ~landing.slope.free() & (x != before)
    size = largest(jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(before)), jnp.abs(start)))
    dwindled = (jnp.abs(x) <= DWINDLED * size) & (jnp.abs(x - before) > 1e-3 * jnp.abs(x))
    dwindled &= ~held & (x != 0)

    def attempt(carry: tuple[Verdict, Array]) -> tuple[Verdict, Array]:
        last, remaining = carry
        zeroed = where((dwindled & (remaining == 2)) | (jnp.abs(x) < smallest_entry(x)), 0, x)
        settled, moved = _moved_to(problem, point, zeroed, held, landing.point)
        failed = first_failed_criterion(problem, settled)
        solved = failed == count(Criterion.NONE)
        verdict = Verdict(settled, solved, last.evals + moved, jnp.maximum(last.failed, failed))
        return verdict, remaining - 1

    tries = where(wanted, 1 + count(jnp.any(dwindled)), 0)
    first = Verdict(point, jnp.array(False), count(0), count(Criterion.NONE)), tries
    return lax.while_loop(lambda carry: ~carry[0].solved & (carry[1] > 0), attempt, first)[0]


def settle_within(
    problem: Problem, point: Point, residual: Array, tol: Array, wanted: Array
) -> tuple[Verdict, Array]:
    """The test for a given `tol`, with the natural residual once nearby kinks are met exactly."""
    landing = problem.prox_step(point, 1.0)
    reach = tol + 64 * epsilon(point.x) * jnp.abs(point.x)
    held = wanted & ~landing.slope.free() & (jnp.abs(landing.step) <= reach)
    settled, moved = _moved_to(problem, point, point.x, held, landing.point, wanted)
    new = careful_norm(problem.prox_step(settled, 1.0).step)
    # A bound on which f is undefined, or far worse, is not active however near it is.
    worse = (residual > tol) & (new > 100 * residual)
    keep = (worse | ~jnp.isfinite(new)) & jnp.all(problem.q.project(point.x) == point.x)
    settled, new = select(keep, (point, careful_norm(landing.step)), (settled, new))
    return Verdict(settled, wanted & (new <= tol), moved, count(Criterion.NONE)), new


def _moved_to(
    problem: Problem, point: Point, x: Array, held: Array, kinks: Array, wanted: Array | bool = True
) -> tuple[Point, Array]:
    x = where(held, kinks, x)
    x = where(held, x, problem.q.project(x))  # projecting alone may round a kink away
    moved = wanted & jnp.any(x != point.x)
    return when(moved, lambda: problem.at(x), point), count(moved)
