"""The line search of the Newton and proximal-point phases, along the projection on dom q."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import i32, tree_where, where
from jaxvi._flat_problem import Point
from jaxvi.methods.auto.context import Phase, StepContext, Subproblem
from jaxvi.methods.auto.extrapolation import extrapolate_f


class LineSearchOptions(NamedTuple):
    reference: Array  # the merit to beat
    max_failed_trials: Array
    boundary_margin: Array  # the fraction of the step to leave, if f is not finite at its end


class LineSearchResult(NamedTuple):
    """The last trial. If none was accepted, `point` is where the search began and `alpha` is 0."""

    point: Point
    merit: Array
    alpha: Array
    found: Array
    trials: Array
    failed_trials: Array  # the failed trials that count against `max_failed_trials`
    backed_off: Array  # whether this trial left the boundary margin
    met_nonfinite: Array  # whether f was not finite at some trial


def line_search(
    context: StepContext,
    subproblem: Subproblem,
    direction: Array,
    merit: Array,
    options: LineSearchOptions,
) -> LineSearchResult:
    """The first α in 1, 1/2, ... for which y = proj(x + α·direction) meets Armijo's condition

        ‖u_γ(y)‖ ≤ reference − c·α·‖u_γ(x)‖,

    where u_γ is the natural residual of f, or in the proximal-point phase of its subproblem.

    If f is not finite at α = 1, a bound is the likely cause, so the next trial leaves only a
    margin. A trial on a plateau fails.
    """
    problem, origin, settings = context.problem, context.point, context.settings
    norm, is_proximal = context.scaled_norm, context.is_in(Phase.PROXIMAL_POINT)
    rounding_level = context.rounding / 4 * norm(origin.x)
    derivative = directional_derivative(context, direction)

    def trial_point(alpha: Array, backs_off: Array) -> Point:
        unprojected = origin.x + alpha * direction
        x = problem.q.project(unprojected)
        x = where(backs_off, x + options.boundary_margin * (origin.x - x), x)
        if problem.q.has_curved_boundary and is_proximal is not False:
            return extrapolate_f(problem, where(is_proximal & ~backs_off, unprojected, x))
        return problem.at(x)

    def next_trial(last: LineSearchResult) -> LineSearchResult:
        backs_off = (last.trials == 1) & ~last.point.is_finite
        alpha = where(backs_off | (last.trials == 0), last.alpha, last.alpha / 2)
        point = trial_point(alpha, backs_off)
        step = point.x - origin.x
        added = (subproblem.g - origin.fx) + subproblem.shift * step  # to f, by the subproblem
        g = point.fx + where(is_proximal, added, 0)
        new_merit = norm(problem.prox_step(Point(point.x, g), subproblem.gamma).residual)

        bound = jnp.maximum(options.reference - settings.armijo * alpha * merit, rounding_level)
        on_plateau = hits_plateau(context, point, direction, derivative)
        is_singular = norm(added / context.gamma) > settings.max_regularisation_residual * merit
        is_singular &= norm(step) > settings.singular_step_ratio * norm(origin.x)
        # These say that the step is too long, and not that its direction is poor.
        overshoots = on_plateau | ~(new_merit <= settings.blowup_factor * options.reference)
        return LineSearchResult(
            point=point,
            merit=new_merit,
            alpha=alpha,
            found=(new_merit <= bound) & ~on_plateau & (is_proximal | ~is_singular),
            trials=last.trials + 1,
            failed_trials=last.failed_trials + i32(problem.is_affine | ~overshoots),
            backed_off=backs_off,
            met_nonfinite=last.met_nonfinite | ~point.is_finite,
        )

    def goes_on(last: LineSearchResult) -> Array:
        within_limits = (last.failed_trials < options.max_failed_trials) & (
            last.trials < max_trials
        )
        return context.loop.active & ~last.found & within_limits

    max_trials = where(jnp.all(jnp.isfinite(direction)), i32(settings.max_trials), 1)
    before_first_trial = LineSearchResult(
        point=origin,
        merit=merit,
        alpha=jnp.ones_like(merit),
        found=jnp.array(False),
        trials=i32(0),
        failed_trials=i32(0),
        backed_off=jnp.array(False),
        met_nonfinite=jnp.array(False),
    )
    end = lax.while_loop(goes_on, next_trial, before_first_trial)
    return end._replace(
        point=tree_where(end.found, end.point, origin), alpha=where(end.found, end.alpha, 0)
    )


def directional_derivative(context: StepContext, direction: Array) -> Array | None:
    """∇f(x)·direction for `hits_plateau`, or None if that has nothing to look for."""
    if context.problem.is_affine or all(term.curved for term in context.problem.q.terms):
        return None
    return context.jacobian.apply(direction)


def hits_plateau(
    context: StepContext, trial: Point, direction: Array, derivative: Array | None
) -> Array:
    """Whether an entry of f is small at `trial` because it tends to 0, and not because of a root.

    Either its derivative has all but vanished too, or a step that aimed at its root has passed a
    maximum of |f|. In a cone or a ball, one entry of f says nothing alone.
    """
    if derivative is None:
        return jnp.array(False)
    q, settings, fx = context.problem.q, context.settings, context.point.fx
    _, new_derivative = jax.jvp(context.problem.f, (trial.x,), (direction,))
    before, after = jnp.abs(fx), jnp.abs(trial.fx)
    threshold = settings.plateau_ratio * jnp.minimum(jnp.abs(derivative), before)
    vanished = jnp.maximum(jnp.abs(new_derivative), after) < threshold
    aimed_at_root = jnp.abs(derivative + fx) < before / 2
    flipped = aimed_at_root & (after < before) & (new_derivative * jnp.sign(derivative) < 0)
    is_interior = (q.interior_direction(trial.x) == 0) & ~q.is_curved(trial.x)
    allowed = int(settings.allowed_sign_flips * fx.size) if fx.size > settings.many_entries else 0
    flips = jnp.sum(flipped & is_interior, dtype=jnp.int32)
    return jnp.any(vanished & is_interior) | (flips > allowed)
