"""One iteration of `Auto`, or of a method that has fewer of its phases."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import (
    PyTree,
    all_of,
    any_of,
    epsilon,
    i32,
    largest,
    norm_inf,
    safe_divisor,
    tree_where,
    where,
)
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Reason, Stats, StepKind
from jaxvi.linear.base import Jacobian, NewtonSystem, Solve
from jaxvi.linear.scaling import equilibrate
from jaxvi.methods.auto import lemke, proximal_gradient
from jaxvi.methods.auto.armijo import ArmijoTest
from jaxvi.methods.auto.context import Phase, PhaseResult, StepContext, Subproblem
from jaxvi.methods.auto.extrapolation import project_iterate
from jaxvi.methods.auto.infeasibility import farkas_test
from jaxvi.methods.auto.interior_point import Corrector
from jaxvi.methods.auto.line_search import Trial, TrialResult, line_search
from jaxvi.methods.auto.newton import free_weakly_active
from jaxvi.methods.auto.policy import Policy, Transition
from jaxvi.methods.auto.proximal_point import proximal_search_options
from jaxvi.methods.auto.settings import Relaxation, Settings
from jaxvi.methods.auto.state import AutoState, PhaseStates
from jaxvi.methods.auto.switching import (
    StepDetails,
    initial_state,
    plan_restart,
    switch_in_place,
    with_fallback_phases,
)
from jaxvi.methods.base import RUNNING, LoopInfo, Method, Restart, StepResult, first_that_holds
from jaxvi.terms.separable_sum import FlatProxResult

_INTERIOR_POINT, _PROXIMAL_POINT = (Phase.INTERIOR_POINT,), (Phase.PROXIMAL_POINT,)
_NEWTON = (Phase.NEWTON, Phase.CROSSOVER)
_ARMIJO_PHASES = (*_NEWTON, *_PROXIMAL_POINT)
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
        return self.resume(problem, start, state)

    def resume(self, problem: Problem, point: Point, state: AutoState) -> AutoState:
        return with_fallback_phases(problem, point, state, self._policy(problem), self.settings())

    def step(self, problem: Problem, point: Point, state: AutoState, loop: LoopInfo) -> StepResult:
        """Linearise f, step in the running phase, and perhaps go on to another."""
        policy, settings = self._policy(problem), self.settings()
        weighting = state.weighting
        problem, point = weighting.problem(problem), weighting.weighted(point)
        jacobian = problem.jacobian(point.x)
        gamma = _gamma(problem, point, jacobian, state, settings)
        if problem.is_affine and self.gamma is None and policy.has_restarts:
            gamma = _relative_if_due(problem, point, jacobian, state, gamma)
        if problem.q.has_smooth_part:  # which the interior-point phase linearises along with f
            _, curvature = problem.q.smooth_part(point.x)
            gamma += where(state.phase == i32(Phase.INTERIOR_POINT), curvature, 0)
        context = StepContext(
            problem=problem,
            point=point,
            jacobian=jacobian,
            gamma=gamma,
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
            gamma=weighting.undo(gamma),
            alpha=result.alpha,
            kind=first_that_holds(*kinds, otherwise=StepKind.NEWTON),
            state=new,
            reason=where(switched, RUNNING, result.exit),
            details=StepDetails.of(state.phase, new, result.exit, switched),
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
    problem, point = context.problem, context.point
    residual = problem.prox_step(free_weakly_active(context), context.gamma).residual  # u_γ(x)
    iterate = context if state.unprojected is None else context._replace(point=state.unprojected)

    # 1. Pose 0 ∈ g + (∇f + diag(shift)) Δx + ∂q(x + Δx).
    subproblem = _subproblem(iterate, state.phase_states, context.scaled_norm(residual))

    # 2. Solve its Newton system for the direction Δx.
    prox = subproblem.prox_step(iterate)
    system = subproblem.newton_system(iterate, prox)
    rounding = context.rounding_of_residual()
    direction, solve, lagged_jacobian = _solve(context, system, prox.residual, rounding, state)

    # 3. Move along it.
    result, phase_states = _move(iterate, state.phase_states, subproblem, prox, direction, solve)
    unprojected = None if state.unprojected is None else result.point
    if unprojected is not None:
        result = project_iterate(context, result)

    # 4. If the phase has failed, find the cause.
    # A zero residual that the loop has not accepted is no solution, and yet no phase can move.
    exit = where(all_of(residual == 0), i32(Reason.NO_PROGRESS), result.exit)
    failed = (exit > 0) & context.loop.active  # a `Reason`, and not a `Signal`
    exit = cond_any(
        failed,
        lambda: _cause(
            context, exit, jnp.abs(residual) <= rounding, system, prox.residual, direction
        ),
        exit,
    )
    certificate = None
    if state.certificate is not None:
        is_interior = context.is_in(Phase.INTERIOR_POINT)
        certificate = point.x + where(is_interior, direction, 0)
        due = (is_interior & context.loop.active) | (
            failed & jnp.logical_not(context.is_in(Phase.CROSSOVER))
        )
        infeasible = cond_any(due, lambda: farkas_test(context, certificate), jnp.array(False))
        exit = where(infeasible, i32(Reason.INFEASIBLE), exit)

    attempts = state.attempts
    if attempts is not None:
        restart_point = attempts.restart_point.update(context, residual, direction)
        attempts = attempts._replace(restart_point=restart_point)
    new = state._replace(
        phase_states=phase_states,
        attempts=attempts,
        unprojected=unprojected,
        certificate=certificate,
        lagged_jacobian=lagged_jacobian,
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
    col_scale = jnp.ones_like(point.x) if col_scale is None else col_scale
    if state.attempts is not None:
        magnitudes = problem.q.block_average(jnp.abs(point.x))
        magnitudes = where(magnitudes > 0, magnitudes, jnp.mean(magnitudes))
        col_scale = where(state.attempts.relative_scaling & (magnitudes > 0), magnitudes, col_scale)
    # Where ∇f is 0, the prox step is as long as x, or else 1, in any units of f.
    flat_scale = norm_inf(point.fx) / safe_divisor(norm_inf(point.x))
    return equilibrate(jacobian, problem.q, settings.nonlinear_sweeps, col_scale, flat_scale)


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


def _subproblem(context: StepContext, phase_states: PhaseStates, merit: Array) -> Subproblem:
    newton, interior_point, proximal_point = phase_states
    subproblem = newton.subproblem(context, merit)
    if proximal_point is not None:
        is_proximal = context.is_in(Phase.PROXIMAL_POINT)
        subproblem = tree_where(is_proximal, proximal_point.subproblem(context), subproblem)
    if interior_point is not None:
        subproblem = context.in_phase(_INTERIOR_POINT, interior_point.subproblem, subproblem)
    return subproblem


def _solve(
    context: StepContext, system: NewtonSystem, rhs: Array, rounding: Array, state: AutoState
) -> tuple[Array, Solve | None, PyTree]:
    """The direction. The interior-point phase also gets a solver for its corrector."""
    linear, rtol = context.problem.linear, context.loop.forcing_term
    if not linear.is_direct:
        rhs, rtol = _for_the_small_rows(context, rhs, jnp.abs(rhs) <= rounding)
    if state.phase_states.interior_point is None:
        return linear.solve(system, rhs, rtol), None, None
    may_lag = jnp.asarray(context.is_in(Phase.INTERIOR_POINT, Phase.CROSSOVER))
    return linear.solve_lagged(system, rhs, rtol, state.lagged_jacobian, may_lag)


def _for_the_small_rows(
    context: StepContext, rhs: Array, is_rounding: Array
) -> tuple[Array, Array]:
    """An iterative solver sees only the largest rows. Once those hold no more than rounding error,
    every other step leaves them out, so that a far smaller field beside them is solved too."""
    of_rounding, of_rest = largest(
        *(where(m, jnp.abs(rhs), 0) for m in (is_rounding, ~is_rounding))
    )
    leaves_out = (of_rest > 0) & (of_rest < of_rounding) & (context.loop.iteration % 2 == 0)
    leaves_out &= context.loop.active & context.is_in(*_NEWTON)
    return where(leaves_out & is_rounding, 0, rhs), where(
        leaves_out, epsilon(rhs) ** 0.5, context.loop.forcing_term
    )


def _move(
    context: StepContext,
    phase_states: PhaseStates,
    subproblem: Subproblem,
    prox: FlatProxResult,
    direction: Array,
    solve: Solve | None,
) -> tuple[PhaseResult, PhaseStates]:
    """Search along the direction, which the interior-point phase corrects first."""
    newton, interior_point, proximal_point = phase_states
    merit = context.scaled_norm(prox.residual)
    options, relaxation = tree_where(
        context.is_in(Phase.PROXIMAL_POINT),
        (proximal_search_options(context.settings, merit), i32(Relaxation.NONE)),
        (newton.search_options(context.settings, merit), i32(newton.limits.relaxation)),
    )
    armijo_test = ArmijoTest(subproblem, merit, prox.jacobian.free(), options.reference, relaxation)
    if interior_point is not None:
        assert solve is not None
        uncorrected = Corrector(direction, interior_point.pairs, interior_point.mu, options)
        corrector = context.in_phase(
            _INTERIOR_POINT, lambda c: interior_point.corrector(c, direction, solve), uncorrected
        )
        direction, options = corrector.d_x, corrector.options

    def test(trial: Trial) -> TrialResult:
        result = TrialResult.of(merit, passes=jnp.array(False))
        result = context.in_phase(_ARMIJO_PHASES, lambda c: armijo_test(c, trial), result)
        if interior_point is None:
            return result
        return context.in_phase(
            _INTERIOR_POINT,
            lambda c: interior_point.neighbourhood_test(c, corrector, trial),
            result,
        )

    search = line_search(context, direction, options, test)

    result = PhaseResult(search.point, search.alpha, search.trials, exit=i32(RUNNING))
    result, updated = context.in_phase(
        _NEWTON, lambda c: newton.update(c, subproblem, merit, search), (result, newton)
    )
    new = phase_states._replace(newton=updated)
    if proximal_point is not None:
        result, moved = context.in_phase(
            _PROXIMAL_POINT, lambda c: proximal_point.update(c, search), (result, proximal_point)
        )
        new = new._replace(proximal_point=moved)
    if interior_point is not None:
        result, stepped = context.in_phase(
            _INTERIOR_POINT,
            lambda c: interior_point.update(c, corrector, search),
            (result, interior_point),
        )
        new = new._replace(interior_point=stepped)
    return result, new


def _cause(
    context: StepContext,
    exit: Array,
    is_rounding: Array,
    system: NewtonSystem,
    rhs: Array,
    direction: Array,
) -> Array:
    """The `Reason` behind the one that a phase gave."""
    # What the direction leaves of the right-hand side. In the Newton phase, regularisation counts:
    # if that takes up the residual, the matrix is singular.
    regularisation = where(context.is_in(Phase.NEWTON), system.shift, 0)
    linear_residual = system.prox_jacobian.apply(regularisation * direction / system.gamma)
    if not context.problem.linear.is_direct:
        linear_residual += rhs - system.apply(direction)
    allowed = context.settings.failed_linear_residual * context.scaled_norm(rhs)
    is_finite, is_at_precision = (~v for v in largest(~jnp.isfinite(direction), ~is_rounding))
    is_solved = is_finite & (context.scaled_norm(linear_residual) <= allowed)
    has_stalled = (exit == i32(Reason.LINE_SEARCH_FAILED)) | (exit == i32(Reason.NO_PROGRESS))
    return first_that_holds(
        (exit == i32(Reason.DIVERGED), exit),
        (is_at_precision, Reason.PRECISION_LIMIT),
        (~is_finite | (has_stalled & ~is_solved), Reason.LINEAR_SOLVE_FAILED),
        otherwise=exit,
    )


def _has_moved_centre(old: PhaseStates, new: PhaseStates) -> Array | bool:
    if old.proximal_point is None or new.proximal_point is None:
        return False
    return any_of(new.proximal_point.centre.x != old.proximal_point.centre.x)
