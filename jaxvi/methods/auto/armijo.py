"""Which trials of the line search the Newton and proximal-point phases accept."""

import jax.numpy as jnp

from jaxvi._arrays import where
from jaxvi._flat_problem import Point
from jaxvi.methods.auto.context import Phase, StepContext
from jaxvi.methods.auto.line_search import SearchPlan, Trial, TrialResult, TrialVerdict
from jaxvi.methods.auto.settings import Relaxation
from jaxvi.methods.base import first_that_holds


def armijo_test(context: StepContext, plan: SearchPlan, trial: Trial) -> TrialResult:
    """The trial y is on no plateau, and

        ‖u_γ(y)‖ ≤ merit_to_beat − c·α·‖u_γ(x)‖,

    where u_γ is the natural residual of f, or in the proximal-point phase of its subproblem.
    A residual at rounding level passes too. A trial is refused if it has passed a maximum of |f|,
    if f has blown up, or if only regularisation has bounded the step. The Newton phase may take a
    full step that fails all the same, under its `watchdog`.
    """
    problem, origin, settings = context.problem, context.point, context.settings
    subproblem, point, sizes = plan.subproblem, trial.point, context.sizes
    step, is_proximal = point.x - origin.x, context.is_in(Phase.PROXIMAL_POINT)
    added = (subproblem.g - origin.fx) + subproblem.shift * step  # to f, by the subproblem
    g = point.fx + where(is_proximal, added, 0)
    prox = problem.prox_step(Point(point.x, g), subproblem.gamma)
    # Beside a bound, the natural residual hides an entry of f that has become huge.
    change = where(plan.free, point.fx - origin.fx, 0) / subproblem.gamma
    merit, step_norm, added_norm, change_norm, step_max, active_set_changed = context.measure(
        prox.residual,
        step,
        added / context.gamma,
        change,
        largest=(jnp.abs(step), prox.jacobian.free() != plan.free),
    )

    rounding_level = context.rounding / 4 * sizes.x_norm
    bound = plan.merit_to_beat - settings.armijo * trial.alpha * plan.merit
    is_singular = added_norm > settings.max_regularisation_residual * plan.merit
    is_singular &= step_norm > settings.singular_step_ratio * sizes.x_norm
    is_singular &= jnp.logical_not(is_proximal)
    decreases = (merit <= jnp.maximum(bound, rounding_level)) & ~is_singular
    if problem.is_affine:
        return TrialResult.of(merit, decreases)

    limit = settings.blowup_factor * plan.merit_to_beat
    blows_up = ~(merit <= limit) | (~(change_norm <= limit) & (merit > rounding_level))
    overshoots = blows_up | trial.on_plateau | trial.past_maximum
    is_moderate = ~trial.past_maximum & ~is_singular & ~active_set_changed
    is_moderate &= step_max <= settings.singular_step_ratio * sizes.x_max
    needed = where(is_moderate, int(Relaxation.MODERATE_STEPS), int(Relaxation.ALL_STEPS))
    is_relaxed = (plan.relaxation >= needed) & (trial.alpha == 1)
    is_relaxed &= jnp.isfinite(merit) & ~trial.on_plateau
    verdict = first_that_holds(
        (decreases & ~overshoots, TrialVerdict.PASSES),
        (is_relaxed, TrialVerdict.RELAXED),
        (overshoots | is_singular, TrialVerdict.OVERSHOOTS),
        otherwise=TrialVerdict.FAILS,
    )
    return TrialResult(merit, verdict)
