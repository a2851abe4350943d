"""The line search, along the projection on dom q. Each phase brings its own test of a trial."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, i32, sums, tree_where, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point
from jaxvi.linear.base import NewtonSystem
from jaxvi.methods.auto.context import Phase, StepContext, Subproblem
from jaxvi.methods.auto.exits import LinearStep
from jaxvi.methods.auto.extrapolation import extrapolate_f
from jaxvi.methods.auto.settings import Relaxation
from jaxvi.terms.base import BlockedStep
from jaxvi.terms.separable_sum import FlatProxResult

_UNKNOWN = 2**20  # more halvings than any search takes


class SearchPlan(NamedTuple):
    """Where to search, and for what. Each phase amends the `plain` one."""

    subproblem: Subproblem
    merit: Array  # the norm of its residual at x
    free: Array  # (n,): the entries that it leaves off their bounds and kinks
    direction: Array
    linear: LinearStep
    max_step: Array  # the first α
    max_trials: Array
    max_failed_trials: Array
    boundary_margin: Array  # the largest fraction of a slack to leave, if f is not finite at 0
    merit_to_beat: Array  # in `armijo_test`
    relaxation: Array  # the `Relaxation` of that test
    corrector: PyTree  # the interior-point phase's own

    @classmethod
    def plain(
        cls,
        context: StepContext,
        subproblem: Subproblem,
        prox: FlatProxResult,
        system: NewtonSystem,
        direction: Array,
    ) -> "SearchPlan":
        """From a full step, for one that lowers the merit."""
        settings = context.settings
        linear, merit = LinearStep.measure(context, system, prox.residual, direction)
        return cls(
            subproblem=subproblem,
            merit=merit,
            free=prox.jacobian.free(),
            direction=direction,
            linear=linear,
            max_step=jnp.ones_like(merit),
            max_trials=i32(settings.max_trials),
            max_failed_trials=i32(settings.max_trials),
            boundary_margin=jnp.full_like(merit, settings.boundary_margin),
            merit_to_beat=merit,
            relaxation=i32(Relaxation.NONE),
            corrector=None,
        )


class Trial(NamedTuple):
    point: Point
    alpha: Array
    is_finite: Array
    on_plateau: Array  # an entry of f is small only because it tends to 0
    past_maximum: Array  # the step has passed a maximum of an entry of |f|, as toward a plateau


class TrialVerdict(enum.IntEnum):
    FAILS = 0
    OVERSHOOTS = 1  # the step is too long, which does not show that its direction is poor
    PASSES = 2
    RELAXED = 3  # only the watchdog has accepted it


class TrialResult(NamedTuple):
    merit: Array  # the norm of the phase's residual at the trial
    verdict: Array

    @classmethod
    def of(cls, merit: Array, passes: Array) -> "TrialResult":
        return cls(merit, where(passes, i32(TrialVerdict.PASSES), i32(TrialVerdict.FAILS)))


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


class _State(NamedTuple):
    """The state after a trial.

    What follows from the verdict is left to the next turn of the loop. XLA would otherwise repeat
    the whole test for each field that depends on it.
    """

    point: Point
    is_finite: Array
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
        return self.result.verdict == i32(TrialVerdict.OVERSHOOTS)

    @property
    def is_longest(self) -> Array:
        return self.halvings.is_longest(self.times_halved)

    @property
    def found(self) -> Array:
        return (self.result.verdict >= i32(TrialVerdict.PASSES)) & self.is_longest

    @property
    def failures(self) -> Array:
        """Unless it is `found`, the trials that count against `max_failed_trials`."""
        counts = self.is_longest & ~self.overshoots & ~self.is_logarithmic
        return self.earlier_failures + i32(counts)


def line_search(
    context: StepContext, plan: SearchPlan, test: Callable[[Trial], TrialResult]
) -> LineSearchResult:
    """The first α, halving from `max_step`, for which proj(x + α·direction) passes the test.

    If f is not finite at the first trial, a bound is the likely cause. Unless `boundary_margin` is
    0, the next two trials then stop short of the bounds: by `Term.short_of_bounds`, which suits a
    logarithm in f, and then by that fraction of the step.
    """
    problem, origin = context.problem, context.point
    direction, margin = plan.direction, plan.boundary_margin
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
        point = None
        if problem.q.has_curved_boundary and extrapolates is not False:
            point = extrapolate_f(problem, where(extrapolates & ~backs_off, unprojected, x))
        if derivative is None:
            point, no = problem.at(x) if point is None else point, jnp.array(False)
            return Trial(point, alpha, point.is_finite, no, no)
        projected, new_derivative = problem.with_derivative(x, direction)
        point = projected if point is None else point
        return Trial(point, alpha, *_signs_of_trouble(context, point, derivative, new_derivative))

    def next_trial(last: _State) -> _State:
        halvings = last.halvings.after(last.times_halved, last.overshoots)
        backs_off = (last.trials == 1) & ~last.is_finite & (margin > 0)
        is_logarithmic = backs_off & uses_derivative
        backs_off |= last.is_logarithmic
        count = where(backs_off, 0, halvings.next)
        alpha = plan.max_step * 0.5 ** count.astype(direction.dtype)
        trial = evaluate(alpha, backs_off, is_logarithmic)
        return _State(
            point=trial.point,
            is_finite=trial.is_finite,
            result=test(trial),
            alpha=alpha,
            times_halved=count,
            halvings=halvings,
            earlier_failures=last.failures,
            trials=last.trials + 1,
            backed_off=backs_off,
            is_logarithmic=is_logarithmic,
            met_nonfinite=last.met_nonfinite | ~trial.is_finite,
        )

    def goes_on(last: _State) -> Array:
        within_limits = (last.failures < plan.max_failed_trials) & (last.trials < max_trials)
        return context.loop.active & ~last.found & within_limits

    max_trials = where(plan.linear.is_finite, plan.max_trials, 1)
    no = jnp.array(False)
    before_first_trial = _State(  # as if a step of twice the length had overshot
        point=origin,
        is_finite=~no,
        result=TrialResult(plan.merit, i32(TrialVerdict.OVERSHOOTS)),
        alpha=plan.max_step,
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
        is_relaxed=end.result.verdict == i32(TrialVerdict.RELAXED),
        trials=end.trials,
        backed_off=end.backed_off,
        met_nonfinite=end.met_nonfinite,
    )


def _signs_of_trouble(
    context: StepContext, trial: Point, derivative: Array, new_derivative: Array
) -> tuple[Array, Array, Array]:
    """Whether f is finite at `trial`; and whether an entry is small only because it tends to 0.

    That has two signs. `on_plateau`: its derivative along the step has all but vanished too; and
    `past_maximum`: a step has passed its root, and then a maximum of |f|. In a cone or a ball,
    one entry of f says nothing alone.
    """
    q, settings, fx = context.problem.q, context.settings, context.point.fx
    before, after = jnp.abs(fx), jnp.abs(trial.fx)
    threshold = settings.plateau_ratio * jnp.minimum(jnp.abs(derivative), before)
    vanished = jnp.maximum(jnp.abs(new_derivative), after) < threshold
    has_crossed = (jnp.abs(derivative + fx) < before / 2) & (trial.fx * jnp.sign(fx) < 0)
    flipped = has_crossed & (after < before) & (new_derivative * jnp.sign(fx) > 0)
    is_testable = (q.interior_direction(trial.x) == 0) & ~q.is_curved(trial.x)
    allowed = int(settings.allowed_sign_flips * fx.size) if fx.size > settings.many_entries else 0
    is_nonfinite, on_plateau, flips = sums(
        ~jnp.isfinite(trial.fx),
        vanished & is_testable,
        i32(flipped & is_testable),
    )
    return ~is_nonfinite, on_plateau, flips > allowed
