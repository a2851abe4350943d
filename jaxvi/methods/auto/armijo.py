"""Which trials of the line search the Newton and proximal-point phases accept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import all_of, norm_inf, where
from jaxvi._flat_problem import Point
from jaxvi.methods.auto.context import Phase, StepContext, Subproblem
from jaxvi.methods.auto.line_search import Trial, TrialResult, Verdict
from jaxvi.methods.auto.settings import Relaxation
from jaxvi.methods.base import first_that_holds


class ArmijoTest(NamedTuple):
    """The trial y is on no plateau, and

        ‖u_γ(y)‖ ≤ reference − c·α·‖u_γ(x)‖,

    where u_γ is the natural residual of f, or in the proximal-point phase of its subproblem.
    A residual at rounding level passes too. A trial is refused if it has passed a maximum of |f|,
    if f has blown up, or if only regularisation has bounded the step. The Newton phase may take a
    full step that fails all the same, under its `watchdog`.
    """

    subproblem: Subproblem
    merit: Array  # ‖u_γ(x)‖
    free: Array  # (n,): the entries that are not active at x
    reference: Array
    relaxation: Array  # a `Relaxation`

    def __call__(self, context: StepContext, trial: Trial) -> TrialResult:
        problem, origin, settings = context.problem, context.point, context.settings
        norm, is_proximal = context.scaled_norm, context.is_in(Phase.PROXIMAL_POINT)
        subproblem, point = self.subproblem, trial.point
        step = point.x - origin.x
        added = (subproblem.g - origin.fx) + subproblem.shift * step  # to f, by the subproblem
        g = point.fx + where(is_proximal, added, 0)
        prox = problem.prox_step(Point(point.x, g), subproblem.gamma)
        merit = norm(prox.residual)

        rounding_level = context.rounding / 4 * norm(origin.x)
        bound = self.reference - settings.armijo * trial.alpha * self.merit
        added_norm = norm(added / context.gamma)
        is_singular = added_norm > settings.max_regularisation_residual * self.merit
        is_singular &= norm(step) > settings.singular_step_ratio * norm(origin.x)
        is_singular &= jnp.logical_not(is_proximal)
        decreases = (merit <= jnp.maximum(bound, rounding_level)) & ~is_singular
        if problem.is_affine:
            return TrialResult.of(merit, decreases)

        # Beside a bound, the natural residual hides an entry of f that has become huge.
        change = where(self.free, point.fx - origin.fx, 0) / subproblem.gamma
        limit = settings.blowup_factor * self.reference
        blows_up = ~(merit <= limit) | (~(norm(change) <= limit) & (merit > rounding_level))
        overshoots = blows_up | trial.on_plateau | trial.past_maximum
        passes = decreases & ~overshoots

        is_moderate = ~trial.past_maximum & ~is_singular
        is_moderate &= all_of(prox.jacobian.free() == self.free)
        is_moderate &= norm_inf(step) <= settings.singular_step_ratio * norm_inf(origin.x)
        needed = where(is_moderate, int(Relaxation.MODERATE_STEPS), int(Relaxation.ALL_STEPS))
        is_relaxed = (self.relaxation >= needed) & (trial.alpha == 1)
        is_relaxed &= jnp.isfinite(merit) & ~trial.on_plateau
        verdict = first_that_holds(
            (passes, Verdict.PASSES),
            (is_relaxed, Verdict.RELAXED),
            (overshoots | is_singular, Verdict.OVERSHOOTS),
            otherwise=Verdict.FAILS,
        )
        return TrialResult(merit, verdict)
