"""The Newton phase: the semismooth* step, projected on dom q, with a non-monotone line search.

Near a regular solution it converges superlinearly. It gives up as soon as it stops doing well.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, i32, where
from jaxvi._flat_problem import Point
from jaxvi.linear.base import Solve
from jaxvi.methods.auto.context import (
    PhaseResult,
    StallDetector,
    StepContext,
    Subproblem,
    free_weakly_active,
)
from jaxvi.methods.auto.line_search import LineSearchResult, SearchPlan
from jaxvi.methods.auto.settings import NewtonLimits, Relaxation
from jaxvi.methods.auto.watchdog import Watchdog
from jaxvi.methods.base import RUNNING


class NewtonState(NamedTuple):
    limits: NewtonLimits
    stall: StallDetector
    last_merit: Array
    last_step_max: Array
    outward_steps: Array
    boundary_backoffs: Array  # steps that stopped short of a bound on which f is not finite
    rounding_level_steps: Array  # steps that ended with the merit at rounding level
    regularisation_factor: Array  # falls whenever regularisation has held a step back
    watchdog: Watchdog

    @classmethod
    def init(cls, start: Point, limits: NewtonLimits) -> "NewtonState":
        zero = jnp.zeros((), start.x.dtype)
        return cls(
            limits=NewtonLimits(*map(i32, limits)),
            stall=StallDetector.init(start.x),
            last_merit=zero,
            last_step_max=zero + jnp.inf,
            outward_steps=i32(0),
            boundary_backoffs=i32(0),
            rounding_level_steps=i32(0),
            regularisation_factor=zero + 1,
            watchdog=Watchdog.init(start),
        )

    def pose(self, context: StepContext) -> Subproblem:
        """0 ∈ f + (∇f + δ·diag(γ)) Δx + ∂q(x + Δx), with δ too small to slow convergence.

        Where solutions are not isolated, δ keeps a short step from sliding along them. Near those
        on a curved boundary, ∇f misses being singular by about the residual, so there δ must be in
        proportion to that, as in the Levenberg–Marquardt method.
        """
        settings, factor = context.settings, self.regularisation_factor
        relative_residual = context.relative_to_x(context.sizes.residual_norm)
        delta = factor * settings.max_regularisation
        if context.problem.is_affine:  # one step can be exact, so δ may add only rounding error
            delta = jnp.fmin(delta, context.rounding / relative_residual)
        if context.problem.q.has_curved_boundary:
            curved = settings.curved_regularisation * relative_residual
            delta = jnp.fmax(delta, factor * jnp.fmin(curved, settings.max_curved_regularisation))
        return Subproblem(
            g=free_weakly_active(context.problem, context.point, context.gamma).fx,
            shift=context.regularisation(delta, floor=4 * epsilon(factor)),
            gamma=context.gamma,
            sqrt_mu=jnp.zeros_like(factor),
            smooths_matrix=self.limits.smooths == 1,
        )

    def plan(self, context: StepContext, plan: SearchPlan, solve: Solve) -> SearchPlan:
        """A step may undo the one before, since active sets are often found by overshooting."""
        is_late = self.boundary_backoffs >= 2
        return plan._replace(
            merit_to_beat=jnp.maximum(plan.merit, self.last_merit),
            relaxation=i32(self.limits.relaxation),
            max_failed_trials=i32(self.limits.failed_trials),
            boundary_margin=where(
                is_late, context.settings.late_boundary_margin, plan.boundary_margin
            ),
        )

    def update(
        self, context: StepContext, plan: SearchPlan, search: LineSearchResult
    ) -> tuple[PhaseResult, "NewtonState"]:
        settings, merit, x = context.settings, plan.merit, search.point.x
        step = x - context.point.x
        x_norm, shift_residual, x_max, step_max = context.measure(
            x, plan.subproblem.shift / context.gamma * step, largest=(jnp.abs(x), jnp.abs(step))
        )
        is_outward = x_max > context.sizes.x_max
        is_outward &= step_max > settings.outward_ratio * self.last_step_max
        at_rounding_level = search.merit <= context.rounding * x_norm
        over_regularised = shift_residual > settings.max_regularisation_residual * merit

        # The natural residual is known only where the step began, so its progress shows late.
        stall = self.stall.update(
            context.loop.residual_norm, search.merit, settings.newton_progress
        )
        excused = search.backed_off & (self.boundary_backoffs < settings.max_boundary_backoffs)
        excused |= at_rounding_level & (
            self.rounding_level_steps < settings.max_rounding_level_steps
        )
        watchdog, contracts = self.watchdog.update(context, step_max, search.is_relaxed)
        excused |= contracts
        decay = where(over_regularised, settings.regularisation_decay, 1).astype(merit.dtype)
        new = NewtonState(
            limits=self.limits,
            stall=stall._replace(stalled_steps=where(excused, 0, stall.stalled_steps)),
            last_merit=merit,
            last_step_max=step_max,
            outward_steps=where(is_outward, self.outward_steps + 1, 0),
            boundary_backoffs=self.boundary_backoffs + i32(search.backed_off),
            rounding_level_steps=self.rounding_level_steps + i32(at_rounding_level),
            regularisation_factor=decay * self.regularisation_factor,
            watchdog=watchdog,
        )
        exit = new._exit(context, plan, search, x_max, has_moved=step_max > 0)
        result = PhaseResult(search.point, search.alpha, search.trials, exit)
        return (result, new) if context.problem.is_affine else new._or_checkpoint(result)

    def _or_checkpoint(self, result: PhaseResult) -> tuple[PhaseResult, "NewtonState"]:
        """If relaxed steps have failed, begin again without them from where the first one did."""
        checkpoint = self.watchdog.checkpoint
        damped = NewtonState.init(checkpoint, self.limits._replace(relaxation=Relaxation.NONE))
        back = result._replace(point=checkpoint, exit=i32(RUNNING)), damped
        goes_back = self.watchdog.is_watching & (result.exit != RUNNING)
        # A branch, since XLA would compute the exit again for each field that it selects.
        return lax.cond(goes_back, lambda: back, lambda: (result, self))

    def _exit(
        self,
        context: StepContext,
        plan: SearchPlan,
        search: LineSearchResult,
        x_max: Array,
        has_moved: Array,
    ) -> Array:
        """The phase ends when its line search fails, or when it reaches one of its `limits`."""
        # On a fine grid a free boundary has far to travel, and the residual falls slowly meanwhile.
        size_factor = max(1, round(math.log10(search.point.x.size) - 2))
        limits = self.limits
        limit = where(self.watchdog.is_watching, limits.watched_steps, limits.stalled_steps)
        return plan.linear.exit(
            context,
            x_max,
            search_failed=~has_moved,
            stalled=self.stall.stalled_steps >= size_factor * limit,
            met_nonfinite=search.met_nonfinite,
            # Where f only tends to 0, each step cuts the residual, but the root never comes nearer.
            drifts=self.outward_steps >= size_factor * limits.outward_steps,
        )
