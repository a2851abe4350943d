"""Proximal gradient steps with Barzilai and Borwein's sizes, to find a small free block cheaply.

On a large problem with dense data, such as the lasso, a Newton step from far off frees most
entries and costs as much as hundreds of these. They need f to be a gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import i32, probe_vectors, tree_where, where
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.dense import Dense
from jaxvi.linear.krylov import Krylov, is_symmetric
from jaxvi.methods.phases.base import Here
from jaxvi.terms.intervals import Zero

_MIN_SIZE = 1000
_MAX_STEPS = 100
_SETTLED_STEPS = 2  # without a change in the free block


def can_descend(problem: Problem) -> bool:
    """What can be told without numbers."""
    size = problem.q.layout.size
    unstructured = isinstance(problem.linear, Dense | Krylov) and not problem.is_constrained
    has_kinks = not all(isinstance(term, Zero) for term in problem.q.terms)
    return problem.is_affine and has_kinks and unstructured and size > _MIN_SIZE


class _Descent(NamedTuple):
    point: Point
    gamma: Array
    free: Array
    settled: Array
    steps: Array


def descend(here: Here) -> tuple[Point, Array, Array]:
    """A point, whether it is much better than the start, and the evaluations of f."""
    problem, start = here.problem, here.point
    symmetric = is_symmetric(here.jacobian, probe_vectors((2, start.x.size), start.x.dtype))

    def step(old: _Descent) -> _Descent:
        prox = problem.prox_step(old.point, old.gamma * here.scale)
        point, free = problem.at(prox.point), prox.jacobian.free()
        curvature = here._replace(point=old.point).curvature(point)
        settled = where(jnp.all(free == old.free), old.settled + 1, 0)
        gamma = tree_where(curvature > 0, curvature, old.gamma)
        return _Descent(point, gamma, free, settled, old.steps + 1)

    def is_going(state: _Descent) -> Array:
        return symmetric & (state.settled < _SETTLED_STEPS) & (state.steps < _MAX_STEPS)

    gamma, free = jnp.full((), 4, start.x.dtype), jnp.zeros(start.x.shape, bool)
    end = lax.while_loop(is_going, step, _Descent(start, gamma, free, i32(0), i32(0)))
    before, after = (problem.residual_norm(point, here.scale) for point in (start, end.point))
    return end.point, after < before / 100, end.steps
