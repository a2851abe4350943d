"""One iteration of `Auto`, or of a method that has fewer of its phases."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import any_of, epsilon, i32, largest, safe_divisor, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Reason, Stats, StepKind
from jaxvi.linear.base import NewtonSystem, Solve
from jaxvi.linear.jacobian import Jacobian
from jaxvi.linear.scaling import equilibrate
from jaxvi.methods.auto import lemke, proximal_gradient
from jaxvi.methods.auto.armijo import armijo_test
from jaxvi.methods.auto.context import Phase, PhaseResult, StepContext, is_failure
from jaxvi.methods.auto.extrapolation import project_iterate
from jaxvi.methods.auto.infeasibility import farkas_test
from jaxvi.methods.auto.line_search import SearchPlan, Trial, TrialResult, line_search
from jaxvi.methods.auto.policy import Policy, Transition
from jaxvi.methods.auto.settings import Settings
from jaxvi.methods.auto.state import AutoState, PhaseStates
from jaxvi.methods.auto.switching import (
    StepDetails,
    initial_state,
    plan_restart,
    switch_in_place,
    with_fallback_phases,
)
from jaxvi.methods.base import RUNNING, LoopInfo, Method, Restart, StepResult, first_that_holds

_INTERIOR_POINT = (Phase.INTERIOR_POINT,)
_NEWTON = (Phase.NEWTON, Phase.CROSSOVER)
_ARMIJO_PHASES = (*_NEWTON, Phase.PROXIMAL_POINT)
_KINDS = {
    Phase.INTERIOR_POINT: StepKind.INTERIOR_POINT,
    Phase.PROXIMAL_POINT: StepKind.PROXIMAL,
    Phase.PIVOTING: StepKind.PIVOTING,
    Phase.PROXIMAL_GRADIENT: StepKind.SPLITTING,
}


class _Step(NamedTuple):
    result: PhaseResult
    state: AutoState
    work: Stats  # without the evaluations of f, which `result` has


@dataclasses.dataclass(frozen=True, kw_only=True)
class PhasedMethod(Method):
    """A method that is given by its table of transitions."""

    default_max_steps = 1000
    stays_in_domain = True
    handles_failures = True
    is_first_stage: ClassVar[bool] = False  # if so, it keeps what a later restart needs

    def transitions(self) -> tuple[Transition, ...]:
        raise NotImplementedError

    def settings(self) -> Settings:
        return Settings()

    def init(self, problem: Problem, start: Point) -> AutoState:
        policy = self._policy(problem)
        prepares_restarts = policy.has_restarts or self.is_first_stage
        state = initial_state(
            problem, start, policy, self.settings(), self.gamma, prepares_restarts
        )
        return with_fallback_phases(problem, start, state, policy, self.settings())

    def resume(self, problem: Problem, point: Point, state: AutoState) -> AutoState:
        if self.first_stage() is None:
            return state
        return with_fallback_phases(problem, point, state, self._policy(problem), self.settings())

    def step(
        self, problem: Problem, point: Point, jacobian: Jacobian, state: AutoState, loop: LoopInfo
    ) -> StepResult:
        """Step in the running phase, and perhaps go on to another."""
        policy, settings = self._policy(problem), self.settings()
        weighting = state.weighting
        problem, point = weighting.problem(problem), weighting.weighted(point)
        if weighting.weights is not None:
            jacobian = jacobian.with_row_weights(weighting.weights)
        gamma = _gamma(problem, point, jacobian, state, settings)
        if self.gamma is None and policy.has_restarts:
            gamma = _relative_if_due(problem, point, jacobian, state, gamma)
        if problem.q.has_smooth_part:  # which the interior-point phase linearises along with f
            _, curvature = problem.q.smooth_part(point.x)
            gamma += where(state.phase == i32(Phase.INTERIOR_POINT), curvature, 0)
        context = StepContext.at(
            problem,
            point,
            jacobian,
            gamma,
            loop=loop,
            settings=settings,
            phase=state.phase,
            phases=policy.phases,
        )

        step = _Step(PhaseResult.no_step(point), state, Stats.of())
        step = context.in_phase(
            (*_ARMIJO_PHASES, *_INTERIOR_POINT), lambda c: _newton_type_step(c, state), step
        )
        step = context.in_phase(
            (Phase.PIVOTING,), lambda c: _whole_phase(lemke.run(c), state, newton=1), step
        )
        step = context.in_phase(
            (Phase.PROXIMAL_GRADIENT,),
            lambda c: _whole_phase(proximal_gradient.run(c), state, splitting=1),
            step,
        )

        # A phase that ends may hand its point straight on. Otherwise the loop tests that point,
        # and calls `plan_restart` if it is no solution.
        result = step.result
        new, switched = switch_in_place(policy, step.state, result)
        kinds = [(context.is_in(phase), kind) for phase, kind in _KINDS.items()]
        return StepResult(
            point=weighting.unweighted(result.point),
            work=step.work.plus(Stats.of(f=result.f_evals)),
            gamma=weighting.unweighted_gamma(gamma),
            alpha=result.alpha,
            kind=first_that_holds(*kinds, otherwise=StepKind.NEWTON),
            state=new,
            reason=where(switched, RUNNING, result.exit),
            details=StepDetails(state.phase, new.mu, result.exit, new.phase, switched),
        )

    def plan_restart(
        self, problem: Problem, point: Point, state: AutoState, reason: Array, loop: LoopInfo
    ) -> Restart | None:
        if not (policy := self._policy(problem)).has_restarts:
            return None
        return plan_restart(problem, point, state, reason, loop, policy, self.settings())

    def attempts(self, state: AutoState) -> Array:
        return i32(1) if state.attempts is None else state.attempts.number

    def _policy(self, problem: Problem) -> Policy:
        return Policy.for_problem(self.transitions(), problem, self.settings())


def _newton_type_step(context: StepContext, state: AutoState) -> _Step:
    """A step of the Newton, interior-point or proximal-point phase.

    They differ in the linearised problem that they pose, and in the steps that they accept.
    So the program holds one factorisation and one line search for all three.
    """
    point, states = context.point, state.phase_states
    # An iterate outside dom q keeps the Jacobian and the sizes of its projection.
    iterate = context if state.unprojected is None else context._replace(point=state.unprojected)

    # 1. Pose 0 ∈ g + (∇f + diag(shift)) Δx + ∂q(x + Δx).
    subproblem = states.dispatch(iterate, lambda own, c: own.pose(c))

    # 2. Solve its Newton system for the direction Δx.
    prox = subproblem.prox_step(iterate)
    system = subproblem.newton_system(iterate, subproblem.smoothed(iterate, prox))
    direction, solve = _solve(context, system, prox.residual, state)

    # 3. Move along it.
    plain = SearchPlan.plain(iterate, subproblem, prox, system, direction)
    result, phase_states = _move(iterate, states, plain, solve)
    unprojected = None if state.unprojected is None else result.point
    if unprojected is not None:
        result = project_iterate(context, result)

    # 4. Look for proof that the constraints cannot be met.
    exit, certificate = result.exit, None
    if state.certificate is not None:
        is_interior = context.is_in(Phase.INTERIOR_POINT)
        certificate = point.x + where(is_interior, direction, 0)
        # Where there is no feasible point, interior-point steps become short.
        due = is_interior & (result.alpha < context.settings.long_step)
        due |= is_failure(exit) & jnp.logical_not(context.is_in(Phase.CROSSOVER))
        due &= context.loop.active
        infeasible = cond_any(due, lambda: farkas_test(context, certificate), jnp.array(False))
        exit = where(infeasible, i32(Reason.INFEASIBLE), exit)

    attempts = state.attempts
    if attempts is not None:
        restart_point = attempts.restart_point.update(context, direction)
        attempts = attempts._replace(restart_point=restart_point)
    new = state._replace(
        phase_states=phase_states,
        attempts=attempts,
        unprojected=unprojected,
        certificate=certificate,
    )
    work = Stats.of(newton=1, splitting=_has_moved_centre(state.phase_states, phase_states))
    return _Step(result._replace(exit=exit), new, work)


def _whole_phase(result: PhaseResult, state: AutoState, **work: int) -> _Step:
    """A phase that runs as one step, and keeps no state."""
    if state.unprojected is not None:
        state = state._replace(unprojected=result.point)
    return _Step(result, state, Stats.of(**work))


def _gamma(
    problem: Problem, point: Point, jacobian: Jacobian, state: AutoState, settings: Settings
) -> Array:
    if state.fixed_gamma is not None:
        return state.fixed_gamma
    col_scale = state.weighting.col_scale
    # Where ∇f is 0, the prox step is as long as x, or else 1, in any units of f.
    f_max, x_max = largest(jnp.abs(point.fx), jnp.abs(point.x))
    flat_scale = f_max / safe_divisor(x_max)
    gamma = equilibrate(jacobian, problem.q, settings.nonlinear_sweeps, col_scale, flat_scale)
    if not problem.is_constrained:
        return gamma
    # A multiplier's pivot is the Schur complement Σⱼ ∇gⱼ²/γⱼ, which a steep f puts far below its
    # row's norm. Otherwise the norm is the better guide on games that are not convex.
    schur = jacobian.row_sums(lax.rsqrt(gamma), jnp.square)
    is_far_below = (schur > 0) & (schur < settings.schur_ratio * gamma)
    return where(~problem.is_primal & is_far_below, schur, gamma)


def _relative_if_due(
    problem: Problem, point: Point, jacobian: Jacobian, state: AutoState, gamma: Array
) -> Array:
    """Equilibration cannot tell the unit of x from that of a multiplier, but their sizes can."""
    assert state.attempts is not None

    def relative() -> Array:
        terms = jacobian.row_sums(jnp.abs(point.x)) + jnp.abs(point.fx)
        ratio = problem.q.block_average(terms) / problem.q.block_average(jnp.abs(point.x))
        return where((ratio > 0) & (ratio < gamma / epsilon(gamma)), ratio, gamma)

    return cond_any(state.attempts.relative_scaling, relative, gamma)


def _solve(
    context: StepContext, system: NewtonSystem, rhs: Array, state: AutoState
) -> tuple[Array, Solve]:
    """The direction, and a solver for the interior-point phase's corrector."""
    linear, rtol = context.problem.linear, context.loop.forcing_term
    if not linear.is_direct:
        rhs, rtol = _for_the_small_rows(context, rhs)
    if state.phase_states.interior_point is None:
        return linear.solve(system, rhs, rtol), functools.partial(linear.solve, system)
    solve = linear.factorise_for_steps(system)
    return solve(rhs, rtol), solve


def _for_the_small_rows(context: StepContext, rhs: Array) -> tuple[Array, Array]:
    """An iterative solver sees only the largest rows. Once those hold no more than rounding error,
    every other step leaves them out, so that a far smaller field beside them is solved too."""
    is_rounding = context.is_rounding_error
    of_rounding, of_rest = largest(
        *(where(m, jnp.abs(rhs), 0) for m in (is_rounding, ~is_rounding))
    )
    leaves_out = (of_rest > 0) & (of_rest < of_rounding) & (context.loop.iteration % 2 == 0)
    leaves_out &= context.loop.active & context.is_in(*_NEWTON)
    return where(leaves_out & is_rounding, 0, rhs), where(
        leaves_out, epsilon(rhs) ** 0.5, context.loop.forcing_term
    )


def _move(
    context: StepContext, states: PhaseStates, plain: SearchPlan, solve: Solve
) -> tuple[PhaseResult, PhaseStates]:
    interior_point = states.interior_point
    if interior_point is not None:
        plain = plain._replace(corrector=interior_point.unused_corrector())
    plan = states.dispatch(context, lambda own, c: own.plan(c, plain, solve))

    def test(trial: Trial) -> TrialResult:
        """Two phases share Armijo's, so that the program holds it once."""
        result = TrialResult.of(plan.merit, passes=jnp.array(False))
        result = context.in_phase(_ARMIJO_PHASES, lambda c: armijo_test(c, plan, trial), result)
        if interior_point is None:
            return result
        return context.in_phase(
            _INTERIOR_POINT, lambda c: interior_point.neighbourhood_test(c, plan, trial), result
        )

    return states.update(context, plan, line_search(context, plan, test))


def _has_moved_centre(old: PhaseStates, new: PhaseStates) -> Array | bool:
    if old.proximal_point is None or new.proximal_point is None:
        return False
    return any_of(new.proximal_point.centre.x != old.proximal_point.centre.x)
