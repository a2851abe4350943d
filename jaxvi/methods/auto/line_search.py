"""The line search, along the projection on dom q. Each phase brings its own test of a trial."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import all_of, i32, sums, tree_where, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point
from jaxvi.methods.auto.context import Phase, StepContext
from jaxvi.methods.auto.extrapolation import extrapolate_f
from jaxvi.terms.base import BlockedStep

_UNKNOWN = 2**20  # more halvings than any search takes


class LineSearchOptions(NamedTuple):
    reference: Array  # the merit to beat
    max_step: Array  # the first α
    max_trials: Array
    max_failed_trials: Array
    boundary_margin: Array  # the largest fraction of a slack to leave, if f is not finite at 0


class Trial(NamedTuple):
    point: Point
    alpha: Array
    on_plateau: Array  # an entry of f is small only because it tends to 0
    past_maximum: Array  # the step has passed a maximum of an entry of |f|, as toward a plateau


class Verdict(enum.IntEnum):
    FAILS = 0
    OVERSHOOTS = 1  # the step is too long, which does not show that its direction is poor
    PASSES = 2
    RELAXED = 3  # only the watchdog has accepted it


class TrialResult(NamedTuple):
    merit: Array
    verdict: Array

    @classmethod
    def of(cls, merit: Array, passes: Array) -> "TrialResult":
        return cls(merit, where(passes, i32(Verdict.PASSES), i32(Verdict.FAILS)))


class _Halvings(NamedTuple):
    """How often to halve the step: once more after each failure, unless it overshoots.

    A step can be too long by hundreds of powers of two, as where ∇f is 0. So while it overshoots
    the count grows geometrically, and then bisection finds the longest step that does not.
    """

    next: Array
    too_few: Array
    enough: Array

    def after(self, count: Array, overshoots: Array) -> "_Halvings":
        is_ruled_out = overshoots | self.is_longest(count)
        too_few = where(is_ruled_out, count, self.too_few)
        enough = where(overshoots, self.enough, where(is_ruled_out, _UNKNOWN, count))
        growth = where(overshoots, too_few // 2, 1)
        more = where(enough == _UNKNOWN, growth, (enough - too_few + 1) // 2)
        return _Halvings(too_few + jnp.maximum(more, 1), too_few, enough)

    def is_longest(self, count: Array) -> Array:
        """Whether every longer step has been ruled out."""
        return count <= self.too_few + 1


class LineSearchResult(NamedTuple):
    """The last trial. If none was accepted, `point` is where the search began and `alpha` is 0."""

    point: Point
    merit: Array
    alpha: Array
    found: Array
    is_relaxed: Array
    trials: Array
    backed_off: Array  # whether this trial stopped short of the bounds
    met_nonfinite: Array  # whether f was not finite at some trial


class _Search(NamedTuple):
    """The state after a trial.

    What follows from the verdict is left to the next turn of the loop. XLA would otherwise repeat
    the whole test for each field that depends on it.
    """

    point: Point
    result: TrialResult
    alpha: Array
    times_halved: Array
    halvings: _Halvings  # what was known before this trial
    earlier_failures: Array
    trials: Array
    backed_off: Array
    is_logarithmic: Array
    met_nonfinite: Array

    @property
    def overshoots(self) -> Array:
        return self.result.verdict == i32(Verdict.OVERSHOOTS)

    @property
    def is_longest(self) -> Array:
        return self.halvings.is_longest(self.times_halved)

    @property
    def found(self) -> Array:
        return (self.result.verdict >= i32(Verdict.PASSES)) & self.is_longest

    @property
    def failures(self) -> Array:
        """Unless it is `found`, the trials that count against `max_failed_trials`."""
        counts = self.is_longest & ~self.overshoots & ~self.is_logarithmic
        return self.earlier_failures + i32(counts)


def line_search(
    context: StepContext,
    direction: Array,
    options: LineSearchOptions,
    test: Callable[[Trial], TrialResult],
) -> LineSearchResult:
    """The first α, halving from `max_step`, for which proj(x + α·direction) passes the test.

    If f is not finite at the first trial, a bound is the likely cause. Unless `boundary_margin` is
    0, the next two trials then stop short of the bounds: by `Term.short_of_bounds`, which suits a
    logarithm in f, and then by that fraction of the step.
    """
    problem, origin, margin = context.problem, context.point, options.boundary_margin
    extrapolates = context.is_in(Phase.INTERIOR_POINT, Phase.PROXIMAL_POINT)
    uses_derivative = not problem.is_affine and not all(term.curved for term in problem.q.terms)
    derivative = context.jacobian.apply(direction) if uses_derivative else None

    def evaluate(alpha: Array, backs_off: Array, is_logarithmic: Array) -> Trial:
        unprojected = origin.x + alpha * direction
        end = problem.q.project(unprojected)
        x = where(backs_off, end + margin * (origin.x - end), end)
        if derivative is not None:
            step = BlockedStep(
                origin.x, end, unprojected - end, origin.fx + derivative, 1 / context.gamma
            )
            # A branch, since XLA would compute this again in each kernel that reads x.
            x = cond_any(is_logarithmic, lambda: problem.q.short_of_bounds(step, margin), x)
        point, plateau = None, (jnp.array(False), jnp.array(False))
        if problem.q.has_curved_boundary and extrapolates is not False:
            point = extrapolate_f(problem, where(extrapolates & ~backs_off, unprojected, x))
        if derivative is not None:
            projected, new_derivative = problem.with_derivative(x, direction)
            point = projected if point is None else point
            plateau = _signs_of_plateau(context, point, derivative, new_derivative)
        return Trial(problem.at(x) if point is None else point, alpha, *plateau)

    def next_trial(last: _Search) -> _Search:
        halvings = last.halvings.after(last.times_halved, last.overshoots)
        backs_off = (last.trials == 1) & ~last.point.is_finite & (margin > 0)
        is_logarithmic = backs_off & uses_derivative
        backs_off |= last.is_logarithmic
        count = where(backs_off, 0, halvings.next)
        alpha = options.max_step * 0.5 ** count.astype(direction.dtype)
        trial = evaluate(alpha, backs_off, is_logarithmic)
        return _Search(
            point=trial.point,
            result=test(trial),
            alpha=alpha,
            times_halved=count,
            halvings=halvings,
            earlier_failures=last.failures,
            trials=last.trials + 1,
            backed_off=backs_off,
            is_logarithmic=is_logarithmic,
            met_nonfinite=last.met_nonfinite | ~trial.point.is_finite,
        )

    def goes_on(last: _Search) -> Array:
        within_limits = (last.failures < options.max_failed_trials) & (last.trials < max_trials)
        return context.loop.active & ~last.found & within_limits

    max_trials = where(all_of(jnp.isfinite(direction)), options.max_trials, 1)
    no = jnp.array(False)
    before_first_trial = _Search(  # as if a step of twice the length had overshot
        point=origin,
        result=TrialResult(options.reference, i32(Verdict.OVERSHOOTS)),
        alpha=options.max_step,
        times_halved=i32(-1),
        halvings=_Halvings(next=i32(-1), too_few=i32(-1), enough=i32(_UNKNOWN)),
        earlier_failures=i32(0),
        trials=i32(0),
        backed_off=no,
        is_logarithmic=no,
        met_nonfinite=no,
    )
    end = lax.while_loop(goes_on, next_trial, before_first_trial)
    found = end.found
    return LineSearchResult(
        point=tree_where(found, end.point, origin),
        merit=end.result.merit,
        alpha=where(found, end.alpha, 0),
        found=found,
        is_relaxed=end.result.verdict == i32(Verdict.RELAXED),
        trials=end.trials,
        backed_off=end.backed_off,
        met_nonfinite=end.met_nonfinite,
    )


def _signs_of_plateau(
    context: StepContext, trial: Point, derivative: Array, new_derivative: Array
) -> tuple[Array, Array]:
    """Whether an entry of f is small at `trial` because it tends to 0, and not because of a root.

    Returns `on_plateau`: its derivative along the step has all but vanished too; and
    `past_maximum`: a step that aimed at its root has passed a maximum of |f|. In a cone or a ball,
    one entry of f says nothing alone.
    """
    q, settings, fx = context.problem.q, context.settings, context.point.fx
    before, after = jnp.abs(fx), jnp.abs(trial.fx)
    threshold = settings.plateau_ratio * jnp.minimum(jnp.abs(derivative), before)
    vanished = jnp.maximum(jnp.abs(new_derivative), after) < threshold
    aimed_at_root = jnp.abs(derivative + fx) < before / 2
    flipped = aimed_at_root & (after < before) & (new_derivative * jnp.sign(derivative) < 0)
    is_testable = (q.interior_direction(trial.x) == 0) & ~q.is_curved(trial.x)
    allowed = int(settings.allowed_sign_flips * fx.size) if fx.size > settings.many_entries else 0
    on_plateau, flips = sums(vanished & is_testable, i32(flipped & is_testable))
    return on_plateau, flips > allowed
