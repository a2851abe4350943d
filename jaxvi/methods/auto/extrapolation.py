"""Iterates outside a curved boundary of dom q, against the Maratos effect.

A good step along a cone or a ball leaves it, and projecting the step back spoils it. So the
interior-point and proximal-point phases stay outside, where they extrapolate f linearly from the
projection. The loop, and f itself, only ever see that projection.
"""

import jax
from jax import Array

from jaxvi._arrays import finite_or_zero, where
from jaxvi._flat_problem import Point, Problem
from jaxvi.methods.auto.context import Phase, PhaseResult, StepContext

# Crossover begins at the interior-point iterate, and stays there if its line search fails.
_EXTRAPOLATING = Phase.INTERIOR_POINT, Phase.CROSSOVER, Phase.PROXIMAL_POINT


def extrapolate_f(problem: Problem, x: Array) -> Point:
    """x with f(p) + ∇f(p)(x − p), where p = proj(x). Blocks that are not curved move to p."""
    projection = problem.q.project(x)
    if not problem.q.has_curved_boundary:
        return problem.at(projection)
    excess = where(problem.q.is_curved(x), x - projection, 0)
    fx, change = jax.jvp(problem.f, (projection,), (excess,))
    return Point(projection + excess, fx + finite_or_zero(change))


def project_iterate(context: StepContext, result: PhaseResult) -> PhaseResult:
    """The step as the loop sees it. The Newton phase never leaves dom q."""
    problem = context.problem

    def projected(_: StepContext) -> PhaseResult:
        point = problem.at(problem.q.project(result.point.x))
        return result._replace(point=point, f_evals=result.f_evals + 1)

    return context.in_phase(_EXTRAPOLATING, projected, result)
