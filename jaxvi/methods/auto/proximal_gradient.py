"""The proximal gradient phase, with Barzilai and Borwein's step sizes, to find the active set.

On a large problem with dense data, such as the lasso, a Newton step from far off frees most
entries and costs as much as hundreds of these steps. They need f to be a gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import all_of, i32, probe_vectors, tree_where, where
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.dense import Dense
from jaxvi.linear.krylov import Krylov
from jaxvi.methods.auto.context import PhaseResult, Signal, StepContext
from jaxvi.methods.auto.settings import Settings
from jaxvi.terms.intervals import Zero


def applies(problem: Problem, settings: Settings) -> bool:
    """For a large affine problem that has kinks or bounds, but no constraints and no pattern."""
    is_large = problem.q.layout.size > settings.gradient_min_size
    unstructured = isinstance(problem.linear, Dense | Krylov) and not problem.is_constrained
    has_kinks = not all(isinstance(term, Zero) for term in problem.q.terms)
    return problem.is_affine and has_kinks and unstructured and is_large


def is_symmetric(problem: Problem, x: Array) -> Array:
    return problem.jacobian(x).is_symmetric(probe_vectors((2, x.size), x.dtype))


class _State(NamedTuple):
    point: Point
    curvature: Array  # the step sizes are 1/(curvature·γ)
    free: Array  # (n,): where the prox is not on a bound or a kink
    stable_steps: Array  # since that last changed
    steps: Array


def run(context: StepContext) -> PhaseResult:
    """The whole phase, as one step. It stays at the start unless it finds a much better point."""
    problem, start, settings = context.problem, context.point, context.settings

    def step(old: _State) -> _State:
        prox = problem.prox_step(old.point, old.curvature * context.gamma)
        point, free = problem.at(prox.point), prox.jacobian.free()
        curvature = context._replace(point=old.point).secant_curvature(point)
        return _State(
            point=point,
            curvature=where(curvature > 0, curvature, old.curvature),
            free=free,
            stable_steps=where(all_of(free == old.free), old.stable_steps + 1, 0),
            steps=old.steps + 1,
        )

    def goes_on(state: _State) -> Array:
        is_changing = state.stable_steps < settings.stable_active_set_steps
        return context.loop.active & is_changing & (state.steps < settings.max_gradient_steps)

    first = _State(
        point=start,
        curvature=jnp.full((), settings.initial_gradient_curvature, start.x.dtype),
        free=jnp.zeros(start.x.shape, bool),
        stable_steps=i32(0),
        steps=i32(0),
    )
    end = lax.while_loop(goes_on, step, first)
    before, after = (problem.residual_norm(point, context.gamma) for point in (start, end.point))
    better = after < settings.gradient_reduction * before
    return PhaseResult(
        point=tree_where(better, end.point, start),
        alpha=better.astype(start.x.dtype),
        f_evals=end.steps,
        exit=i32(Signal.FINISHED),
    )
