"""The Newton direction and the line search that the paper's algorithms share."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, norm, where
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Reason
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.jacobian import Jacobian
from jaxvi.methods.backtracking import Backtracking, backtrack
from jaxvi.methods.base import RUNNING, LoopInfo, first_that_holds


def newton_direction(
    problem: Problem, point: Point, jacobian: Jacobian, gamma: Array, loop: LoopInfo
) -> tuple[Array, Array]:
    """The Δx of (4.32), (I − P + P ∇f/γ) Δx = u_γ(x); and ‖u_γ(x)‖."""
    prox = problem.prox_step(point, gamma)
    gammas = jnp.broadcast_to(gamma, point.x.shape)
    system = NewtonSystem(jacobian, prox.jacobian, gammas, shift=jnp.zeros_like(gammas))
    return problem.linear.solve(system, prox.residual, loop.forcing_term), norm(prox.residual)


def search_line(
    problem: Problem,
    origin: Point,
    direction: Array,
    gamma: Array,
    bound: Callable[[Array], Array],
    loop: LoopInfo,
    min_step: float | None = None,
) -> Backtracking:
    """The paper's line search: ‖u_γ(x + α·direction)‖ ≤ bound(α)."""

    def trial(alpha: Array) -> tuple[Point, Array]:
        point = problem.at(origin.x + alpha * direction)
        return point, problem.residual_norm(point, gamma)

    min_step = epsilon(direction) ** 0.75 if min_step is None else min_step
    # A direction that is not finite gets one trial, which fails.
    shortest = where(jnp.isfinite(direction).all(), min_step, 1)
    return backtrack(origin, trial, bound, where(loop.active, shortest, jnp.inf))


def linear_solve_failure(direction: Array) -> Array:
    """The `Reason` to stop for a direction that is not finite, or `RUNNING`."""
    return first_that_holds((~jnp.isfinite(direction).all(), Reason.LINEAR_SOLVE_FAILED))


def search_failure(search: Backtracking, direction: Array) -> Array:
    """The `Reason` to stop, or `RUNNING` if a step was found."""
    return first_that_holds(
        (search.found, RUNNING),
        (jnp.isfinite(search.merit), Reason.LINE_SEARCH_FAILED),
        (jnp.isfinite(direction).all(), Reason.NONFINITE),
        otherwise=Reason.LINEAR_SOLVE_FAILED,
    )
