"""`Auto`'s Newton phase for tiny instances that step together, where evaluating f is the cost.

It differentiates f at each trial of the line search, and the next step inherits that matrix.
So it takes the same steps with half the evaluations.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.base import Jacobian
from jaxvi.methods.auto import Memory, NewtonAlone
from jaxvi.methods.base import StepResult
from jaxvi.methods.phases.base import Here
from jaxvi.methods.phases.newton import NewtonPhase


class _Inherited(NamedTuple):
    phase: NewtonPhase
    matrix: Array | None  # ∇f at the current point, unless f is affine


@dataclasses.dataclass(frozen=True, kw_only=True)
class NewtonAbreast(NewtonAlone):
    """Needs a linear solver that forms the whole matrix."""

    def may_begin_solved(self, problem: Problem, start: Point, memory: Memory) -> Array:
        """The others need not wait while their starts are judged."""
        jacobian = _jacobian(problem, start, memory.phases.matrix)
        scale = self._scale(problem, jacobian, start.x, memory)
        return problem.relative_residual(start, scale) <= epsilon(scale) ** 0.5

    def _begin(self, problem: Problem, start: Point) -> _Inherited:
        matrix = None if problem.is_affine else problem.jacobian(start.x).matrix
        return _Inherited(super()._begin(problem, start), matrix)

    def _linearised(self, problem: Problem, point: Point, phases: _Inherited) -> Jacobian:
        matrix: Any = phases.matrix
        if matrix is not None:
            # On an edge that x may leave, the slope must be taken from inside.
            interior_direction = problem.q.interior_direction(point.x)
            leaving = jnp.any((interior_direction != 0) & (interior_direction * point.fx <= 0))
            unfit = leaving | ~jnp.all(jnp.isfinite(matrix))
            matrix = cond_any(unfit, lambda: problem.jacobian(point.x).matrix, matrix)
        return _jacobian(problem, point, matrix)

    def _advance(self, here: Here, phases: _Inherited) -> StepResult:
        step, found = self._newton_step(here, phases.phase, phases.matrix is not None)
        return step._replace(memory=_Inherited(step.memory, found.matrix))


def _jacobian(problem: Problem, point: Point, matrix: Array | None) -> Jacobian:
    if matrix is None:
        return problem.jacobian(point.x)
    return Jacobian(lambda v: problem.linear.times(matrix, v), point.x, matrix)
