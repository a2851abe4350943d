"""Iterates outside a curved boundary of dom q, against the Maratos effect.

A good step along a cone or a ball leaves it, and projecting the step back spoils it. So the
interior-point and proximal-point phases stay outside, where they extrapolate f linearly from the
projection. The loop, and f itself, only ever see that projection.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import finite_or_zero, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi.methods.auto.context import Phase, PhaseResult, StepContext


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

    def projected() -> PhaseResult:
        point = problem.at(problem.q.project(result.point.x))
        return result._replace(point=point, f_evals=result.f_evals + 1)

    return cond_any(jnp.logical_not(context.is_in(Phase.NEWTON)), projected, result)
