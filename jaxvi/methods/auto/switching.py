"""Carrying out the policy's transitions: the first phase, a switch in place, and a restart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import any_of, hash_uniform, i32, mean_of, tree_where, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Reason, Stats, StepKind
from jaxvi.linear.scaling import equilibrate
from jaxvi.methods.auto import lemke, proximal_gradient
from jaxvi.methods.auto.context import Phase, PhaseResult, Signal, is_failure
from jaxvi.methods.auto.interior_point import InteriorPointState, initial_point
from jaxvi.methods.auto.newton import NewtonState
from jaxvi.methods.auto.policy import Choice, Policy, Start
from jaxvi.methods.auto.proximal_point import ProximalPointState
from jaxvi.methods.auto.settings import Settings
from jaxvi.methods.auto.state import Attempts, AutoState, PhaseStates, RestartPoint
from jaxvi.methods.auto.weighting import Rows, Weighting
from jaxvi.methods.base import RUNNING, LoopInfo, Restart, StepResult, first_that_holds


def initial_state(
    problem: Problem,
    start: Point,
    policy: Policy,
    settings: Settings,
    gamma: float | None,
    prepares_restarts: bool,
) -> AutoState:
    """The first phase, with the state that every policy has."""
    signals = []
    if any(row.on == Signal.ON_VERTEX for row in policy.rows):
        signals.append((lemke.is_on_vertex(problem, start.x), Signal.ON_VERTEX))
    if any(row.on == Signal.SYMMETRIC for row in policy.rows):
        signals.append((proximal_gradient.is_symmetric(problem, start.x), Signal.SYMMETRIC))
    first = policy.within_attempt(i32(Phase.START), first_that_holds(*signals))
    return AutoState(
        phase=first.to,
        phase_states=PhaseStates(NewtonState.init(start, first.limits), None, None),
        attempts=Attempts.init(start) if prepares_restarts else None,
        weighting=Weighting(),
        fixed_gamma=_fixed_gamma(problem, start, settings, gamma),
        unprojected=None,
        certificate=start.x if problem.is_constrained and prepares_restarts else None,
    )


def with_fallback_phases(
    problem: Problem, point: Point, state: AutoState, policy: Policy, settings: Settings
) -> AutoState:
    """Add the state of the policy's interior-point and proximal-point phases, before either ran."""
    has_interior_point = Phase.INTERIOR_POINT in policy.phases
    has_proximal_point = Phase.PROXIMAL_POINT in policy.phases
    extrapolates = problem.q.has_curved_boundary and (has_interior_point or has_proximal_point)
    return state._replace(
        phase_states=PhaseStates(
            state.phase_states.newton,
            InteriorPointState.unused(problem, point, settings) if has_interior_point else None,
            ProximalPointState.init(point, settings) if has_proximal_point else None,
        ),
        weighting=Weighting.init(problem, point.x) if policy.has_restarts else Weighting(),
        unprojected=point if extrapolates else None,
    )


def _fixed_gamma(
    problem: Problem, start: Point, settings: Settings, gamma: float | None
) -> Array | None:
    if gamma is not None:
        return jnp.full_like(start.x, gamma)
    if problem.fixed_jacobian is None:
        return None
    sweeps = settings.kkt_sweeps if problem.is_constrained else settings.affine_sweeps
    return equilibrate(problem.fixed_jacobian, problem.q, sweeps)


def switch_in_place(
    policy: Policy, state: AutoState, result: PhaseResult
) -> tuple[AutoState, Array]:
    """Take the transition if it goes on from the current point. Also says whether it did."""
    if len(policy.phases) == 1:
        return state, jnp.array(False)
    for row in policy.rows:  # only the Newton phase's state is prepared here
        if row.start == Start.CURRENT_POINT and row.after != Phase.START:
            assert row.to in (Phase.NEWTON, Phase.CROSSOVER), row

    choice = policy.within_attempt(state.phase, result.exit)
    switched = (result.exit != RUNNING) & choice.found & (choice.start == i32(Start.CURRENT_POINT))
    phase, newton = lax.cond(
        switched,
        lambda: (choice.to, NewtonState.init(result.point, choice.limits)),
        lambda: (state.phase, state.phase_states.newton),
    )
    return state._replace(
        phase=phase, phase_states=state.phase_states._replace(newton=newton)
    ), switched


def plan_restart(
    problem: Problem,
    point: Point,
    state: AutoState,
    exit: Array,
    loop: LoopInfo,
    policy: Policy,
    settings: Settings,
) -> Restart:
    """Take the transition for a phase that has ended at a point that is no solution."""
    (_, interior_point, proximal_point), attempts = state.phase_states, state.attempts
    assert attempts is not None
    assert interior_point is not None

    # Choose the row, or give up.
    same_attempt = policy.within_attempt(state.phase, exit)
    has_failed = ~same_attempt.found
    choice = tree_where(has_failed, policy.next_attempt(attempts.row), same_attempt)
    failures = tree_where(has_failed, attempts.failures.add(exit), attempts.failures)
    gives_up = has_failed & (~choice.found | failures.is_hopeless(problem, settings))
    reason = where(gives_up, failures.final_reason(problem), RUNNING)
    reason = where(exit == i32(Reason.MAX_STEPS), exit, reason)
    gives_up = reason != RUNNING
    resumes = choice.start == i32(Start.SAVED_ITERATE)

    rows = where(loop.active & has_failed & ~gives_up, choice.weighting, int(Rows.KEPT))
    state, restart_point = _with_weights(problem, state, attempts.restart_point, rows, settings)
    weighting, x0 = state.weighting, loop.start.x
    problem = weighting.problem(problem)

    # Find the new start.
    increases_mu = exit == i32(Signal.MU_TOO_SMALL)
    interior_x, mu = initial_point(
        problem,
        restart_point.point,
        gamma=restart_point.gamma,
        distance=jnp.sqrt(mean_of(restart_point.gamma * restart_point.newton_step**2)),
        start_size=loop.divergence_scale,
        min_mu=where(increases_mu, settings.mu_increase * interior_point.mu, 0),
        settings=settings,
    )
    x = _start_of(choice, restart_point.inside(problem, x0), restart_point.point.x, settings)
    x = where(choice.to == i32(Phase.INTERIOR_POINT), interior_x, x)
    x = where(resumes, interior_point.point.x, x)
    is_infeasible = reason == i32(Reason.INFEASIBLE)
    if state.certificate is not None:
        # x0 with these multipliers shows which constraints are to blame.
        x = where(is_infeasible, where(problem.is_primal, x0, state.certificate), x)

    def begin(start: Point) -> StepResult:
        start = tree_where(start.is_finite, weighting.weighted(start), restart_point.point)
        begun = cond_any(
            (choice.to == i32(Phase.INTERIOR_POINT)) & ~resumes,
            lambda: InteriorPointState.init(problem, start, restart_point.gamma, mu, settings),
            interior_point,
        )._replace(mu_increases=interior_point.mu_increases + i32(increases_mu))
        phase_states = PhaseStates(
            NewtonState.init(start, choice.limits),
            begun,
            None if proximal_point is None else ProximalPointState.init(start, settings),
        )
        begins_attempt = has_failed & ~gives_up
        is_new_start = choice.start >= i32(Start.X0)
        new_attempts = attempts._replace(
            number=attempts.number + i32(begins_attempt),
            row=where(begins_attempt, choice.row, attempts.row),
            relative_scaling=where(
                begins_attempt, choice.relative_scaling, attempts.relative_scaling
            ),
            restart_point=tree_where(is_new_start, RestartPoint.at(start), restart_point),
            failures=failures,
        )
        new = state._replace(phase=choice.to, phase_states=phase_states, attempts=new_attempts)
        if state.unprojected is not None:
            new = new._replace(unprojected=tree_where(resumes, interior_point.point, start))
        restarts = ~gives_up & ~resumes
        return StepResult(
            point=tree_where(gives_up & ~is_infeasible, point, weighting.unweighted(start)),
            work=Stats.of(splitting=restarts, f=1),
            gamma=weighting.unweighted_gamma(restart_point.gamma),
            kind=where(restarts, i32(StepKind.RESTART), i32(StepKind.NONE)),
            state=new,
            reason=reason,
            details=StepDetails(
                state.phase, new.mu, exit, choice.to, ~gives_up, choice.start, gives_up
            ),
        )

    return Restart(problem.q.project(x), needs_x=~gives_up | is_infeasible, begin=begin)


def _with_weights(
    problem: Problem, state: AutoState, old: RestartPoint, rows: Array, settings: Settings
) -> tuple[AutoState, RestartPoint]:
    """Of what the last attempt has weighted, only γ and the restart point are used again."""
    weighting = state.weighting.fitted(problem, old.inside(problem, old.point.x), rows, settings)
    assert weighting.col_scale is not None
    is_rescaled = any_of(jnp.asarray(weighting.col_scale != state.weighting.col_scale))
    gamma = where(is_rescaled, weighting.col_scale**-2, old.gamma)
    if state.fixed_gamma is not None:
        state = state._replace(fixed_gamma=where(is_rescaled, gamma, state.fixed_gamma))
    point = weighting.weighted(state.weighting.unweighted(old.point))
    return state._replace(weighting=weighting), old._replace(point=point, gamma=gamma)


def _start_of(choice: Choice, x0: Array, restart_x: Array, settings: Settings) -> Array:
    uniform = hash_uniform(x0.shape, x0.dtype, settings.perturbation_seed)
    perturbed_x0 = where(x0 == 0, uniform, settings.perturbed_x0_factor * x0 * 10**uniform)
    x = where(choice.start == i32(Start.X0), x0, restart_x)
    x = where(choice.start == i32(Start.SHRUNK_X0), settings.x0_factor * x0, x)
    return where(choice.start == i32(Start.PERTURBED_X0), perturbed_x0, x)


class StepDetails(NamedTuple):
    """What `verbose=True` shows of a step or a restart, beyond the history."""

    phase: Array
    mu: Array | float
    exit: Array
    next_phase: Array
    switched: Array
    start: Array | int = int(Start.CURRENT_POINT)
    gives_up: Array | bool = False

    def describe(self) -> tuple[str, float | None, str]:
        """On the host: the phase, μ if it has one, and any switch with its reason."""
        phase, note = Phase(int(self.phase)), ""
        if self.switched or self.gives_up:
            exit = Reason(int(self.exit)) if is_failure(self.exit) else Signal(int(self.exit))
            to, start = Phase(int(self.next_phase)).name, Start(int(self.start)).name
            note = exit.name + (f": on to {to}, from {start}" if self.switched else ": gives up")
        mu = float(self.mu) if phase == Phase.INTERIOR_POINT else None
        return phase.name.lower().replace("_", "-"), mu, note.lower().replace("_", " ")
