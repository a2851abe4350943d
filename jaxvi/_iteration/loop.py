"""The iteration that drives every method.

    start
    until it has ended:
        step, until a point may be a solution or the method cannot go on
        check that point
        recover, if it is no solution and the method cannot go on: restart, or find the cause

Only the termination test can end a solve as converged. No method can claim that by itself.

`first` is the same iteration with only the parts that an easy solve runs, which compile in less
than half the time. It stops where it would need another part, and `rest` goes on from there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    PyTree,
    all_of,
    any_of,
    epsilon,
    finite_or_zero,
    i32,
    norm_inf,
    safe_norm,
    tree_where,
    where,
)
from jaxvi._backend.control_flow import broadcast_carry, cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration import history
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.diagnosis import cause_at, diagnose, point_to_differentiate
from jaxvi._iteration.start import first_point, holds_nan
from jaxvi._iteration.termination.criteria import judge
from jaxvi._iteration.termination.polish import (
    ZERO_SNAP_RATIO,
    polish_absolute,
    polish_and_check_relative,
)
from jaxvi._iteration.termination.verdict import UNDECIDED, Verdict
from jaxvi._solution import Criterion, History, Reason, Stats, StepKind
from jaxvi._solution.messages import HUGE_BOUND
from jaxvi.methods.base import (
    RUNNING,
    Details,
    LoopInfo,
    Method,
    StepResult,
    first_that_holds,
    has_diverged,
)

_MAX_FORCING_TERM = 1e-2


class LastStep(NamedTuple):
    """What the test for `tol=None` needs, to polish the latest iterate."""

    previous_x: Array  # (n,)
    gamma: Array  # (n,)
    error: Array  # ‖u_γ‖ relative to ‖x‖


class State(NamedTuple):
    point: Point
    residual_norm: Array
    forcing_term: Array
    method_state: PyTree
    start: Point
    divergence_scale: Array
    best: Point  # by the natural residual; once the solve has ended, the answer
    best_residual_norm: Array
    improved: Array  # whether the last step set a new best
    last_step: LastStep | None
    iterations: Array
    attempts: Array
    stats: Stats
    reason: Array  # `RUNNING`, or why the solve has stopped
    needs_recovery: Array  # whether a restart or a diagnosis is due
    diagnosed_cause: Array  # meaningful only once the solve has failed
    verdict: Verdict  # the most telling so far. Any error that it has is that of `best`
    needs_check: Array
    history: History | None

    @property
    def is_stepping(self) -> Array:
        return (self.reason == RUNNING) & ~self.needs_check

    @property
    def is_recovering(self) -> Array:
        """Not before the test has decided, since the method may have stopped at a solution."""
        return self.needs_recovery & ~self.needs_check

    @property
    def is_unfinished(self) -> Array:
        return (self.reason == RUNNING) | self.needs_check | self.needs_recovery


class Outcome(NamedTuple):
    """All that is needed of a `State` once it has finished."""

    best: Point
    reason: Array
    attempts: Array
    verdict: Verdict
    diagnosed_cause: Array
    stats: Stats
    history: History | None


class FlatSolution(NamedTuple):
    x: Array  # (n,)
    status: Array
    reason: Array
    attempts: Array
    verdict: Verdict
    on_huge_bound: Array  # whether x rests on a bound that may have been meant as no bound
    residuals: Array  # (n,)
    residual_norm: Array
    stats: Stats
    history: History | None


class Loop(NamedTuple):
    """One instance's iteration. `run` does it all; lockstep schedules the parts itself."""

    problem: Problem
    method: Method
    x0: Array
    parameters: PyTree  # what f depends on
    tol: Array | None
    max_steps: Array
    history_length: int | None
    verbose: bool
    thorough: bool = True  # False: the quick termination test alone

    def run(self) -> FlatSolution:
        return self.finish(self._iterate(self.start()))

    def first(self) -> State:
        """The start, the first attempt's steps, and the quick test. No restart or diagnosis."""
        loop = self.first_stage()

        def run_round(carry: tuple[State, Array]) -> tuple[State, Array]:
            state = loop.check(loop.steps(carry[0]))
            return state, state.is_stepping

        return lax.while_loop(lambda carry: carry[1], run_round, (loop.start(), jnp.array(True)))[0]

    def rest(self, state: State) -> Outcome:
        """From where `first` has stopped to the end."""
        return self._iterate(self.resume(state))

    def first_stage(self) -> "Loop":
        """The loop with only the parts that `first` runs."""
        return self._replace(method=self.method.first_stage() or self.method, thorough=False)

    def _iterate(self, state: State) -> Outcome:
        def run_round(state: State) -> State:
            return self.recover(self.check(self.steps(state)))

        end = lax.while_loop(lambda state: state.is_unfinished, run_round, broadcast_carry(state))
        return self.outcome(end)

    def start(self) -> State:
        problem = self.problem
        point, is_promising, f_evals = first_point(
            problem, self.x0, self.method.stays_in_domain, self.tol
        )
        residual_norm = problem.residual_norm(point)
        no, zero = jnp.array(False), jnp.zeros_like(residual_norm)
        invalid = ~problem.q.is_valid() | ~all_of(jnp.isfinite(self.x0))
        invalid |= cond_any(~point.is_finite, lambda: holds_nan(self.parameters), no)
        if self.tol is None:
            last_step = LastStep(point.x, jnp.ones_like(point.x), error=zero + jnp.inf)
            verdict = Verdict.failing(Criterion.BACKWARD_ERROR, point.x)
        else:
            invalid |= ~(self.tol >= 0)
            last_step, verdict = None, Verdict(i32(Criterion.NONE), zero + jnp.nan, isolated=~no)
        reason = first_that_holds(
            (invalid, Reason.INVALID_PROBLEM),
            (~point.is_finite, Reason.NONFINITE),
            (self.max_steps <= 0, Reason.MAX_STEPS),
        )
        state = State(
            point=point,
            residual_norm=residual_norm,
            forcing_term=zero + _MAX_FORCING_TERM,
            method_state=self.method.init(problem, point),
            start=point,
            divergence_scale=zero + jnp.inf,
            best=point,
            best_residual_norm=residual_norm,
            improved=no,
            last_step=last_step,
            iterations=i32(0),
            attempts=i32(1),
            stats=Stats.of(f=f_evals),
            reason=reason,
            needs_recovery=no,
            diagnosed_cause=i32(RUNNING),
            verdict=verdict,
            needs_check=~invalid & (is_promising | (reason != RUNNING)),
            history=history.empty_history(self.history_length, residual_norm),
        )
        return self._record(state, History(residual_norm, zero, i32(StepKind.START)), ~no, None)

    def resume(self, state: State) -> State:
        """Convert a state of the method's `first_stage`, if it has one, to the whole method's."""
        if self.method.first_stage() is None:
            return state
        method_state = self.method.resume(self.problem, state.point, state.method_state)
        return state._replace(method_state=method_state)

    def steps(self, state: State) -> State:
        return lax.while_loop(lambda state: state.is_stepping, self.step, state)

    def step(self, old: State) -> State:
        info = _loop_info(old, old.is_stepping)
        step = self.method.step(self.problem, old.point, old.method_state, info)
        divergence_scale = where(
            old.iterations == 0, _divergence_scale(old.point, step), old.divergence_scale
        )
        new = self._accept(
            old._replace(iterations=info.iteration, divergence_scale=divergence_scale), step
        )
        if self.tol is None:
            last_step, is_promising, tol_ratio = self._last_step(old, new, step.gamma)
        else:
            last_step, is_promising = None, new.residual_norm <= self.tol
            tol_ratio = self.tol / new.residual_norm
        # Eisenstat and Walker's second choice, but no more accurate than the tolerance needs.
        forcing_term = jnp.maximum((new.residual_norm / old.residual_norm) ** 2, tol_ratio / 10)
        new = new._replace(
            forcing_term=jnp.fmin(forcing_term, _MAX_FORCING_TERM),
            last_step=last_step,
            needs_recovery=new.reason != RUNNING,
            needs_check=is_promising | (new.reason != RUNNING),
        )
        alpha = jnp.asarray(step.alpha, divergence_scale.dtype)
        entry = History(new.residual_norm, alpha, i32(step.kind))
        return self._record(new, entry, info.active, step.details)

    def check(self, state: State) -> State:
        """Apply the termination test where it is due. It stays due if it is left undecided."""
        problem, due, best_norm = self.problem, state.needs_check, state.best_residual_norm
        if self.tol is None:
            assert state.last_step is not None
            previous_x, gamma, _ = state.last_step
            test = functools.partial(
                judge, problem, can_step=state.reason == RUNNING, thorough=self.thorough
            )
            result = polish_and_check_relative(
                problem, state.point, previous_x, state.start.x, gamma, due, test
            )
            point, verdict, f_evals = result
            if not self.thorough:
                due &= verdict.failed_criterion != UNDECIDED
            is_solved = due & result.solved
            # The least residual says little where the dtype limits the accuracy.
            is_best = is_solved | (due & (verdict.error < state.verdict.error))
            best, least_error = tree_where(
                is_best, (point, verdict.error), (state.best, state.verdict.error)
            )
            verdict = tree_where(due & (verdict.rank > state.verdict.rank), verdict, state.verdict)
            verdict = verdict._replace(error=least_error)
        else:
            point, norm, f_evals = polish_absolute(problem, state.best, best_norm, self.tol, due)
            best, best_norm = tree_where(due, (point, norm), (state.best, best_norm))
            is_solved, verdict = due & (norm <= self.tol), state.verdict
        return state._replace(
            best=best,
            best_residual_norm=best_norm,
            stats=state.stats.plus(Stats.of(f=where(due, f_evals, 0))),
            reason=where(is_solved, i32(Reason.CONVERGED), state.reason),
            needs_recovery=state.needs_recovery & ~is_solved,
            verdict=verdict,
            needs_check=jnp.array(False) if self.thorough else state.needs_check & ~due,
        )

    def recover(self, state: State) -> State:
        """Restart the method, or diagnose the failure, where that is due."""
        # A loop, since a branch that is not taken would copy the whole state.
        return lax.while_loop(lambda state: state.is_recovering, self._recover, state)

    def outcome(self, state: State) -> Outcome:
        return Outcome(
            best=state.best,
            reason=state.reason,
            attempts=state.attempts,
            verdict=state.verdict,
            diagnosed_cause=state.diagnosed_cause,
            stats=state.stats,
            history=state.history,
        )

    def finish(self, end: Outcome) -> FlatSolution:
        problem, best, stats = self.problem, end.best, end.stats
        valid = end.reason != i32(Reason.INVALID_PROBLEM)
        if self.tol is None and not self.method.stays_in_domain:
            x = problem.q.project(best.x)
            outside = valid & (end.reason != i32(Reason.CONVERGED)) & any_of(x != best.x)
            best = cond_any(outside, lambda: problem.at(x), best)
            stats = stats.plus(Stats.of(f=outside))
        residuals = where(valid, problem.prox_step(best, 1.0).residual, jnp.nan)
        status, reason = diagnose(
            self.method, end.reason, end.verdict.failed_criterion, end.diagnosed_cause
        )
        return FlatSolution(
            x=best.x,
            status=status,
            reason=reason,
            attempts=end.attempts,
            verdict=end.verdict,
            on_huge_bound=any_of(
                (jnp.abs(best.x) >= HUGE_BOUND) & (problem.q.interior_direction(best.x) != 0)
            ),
            residuals=residuals,
            residual_norm=safe_norm(residuals),
            stats=stats,
            history=end.history,
        )

    def _recover(self, old: State) -> State:
        """A restart and the diagnosis share one copy of f, to keep the program small."""
        problem, info = self.problem, _loop_info(old, old.is_recovering)
        x, direction = point_to_differentiate(problem, old.best.x)
        restart = self.method.plan_restart(problem, old.point, old.method_state, old.reason, info)
        if restart is not None:
            x = where(restart.needs_x, restart.x, x)
        point, derivative = problem.with_derivative(x, direction)
        old = old._replace(
            diagnosed_cause=cause_at(problem, old.best, derivative, self.tol is not None)
        )
        if restart is None:
            return old._replace(needs_recovery=jnp.array(False))
        return self._accept_restart(old, restart.begin(point), info)

    def _accept_restart(self, old: State, step: StepResult, info: LoopInfo) -> State:
        if self.verbose:
            jax.debug.callback(history.print_restart, info.active, step.details)
        new = self._accept(old, step)
        is_promising = False if self.tol is None else new.residual_norm <= self.tol
        kind = i32(step.kind)
        best = tree_where(step.reason == RUNNING, new.best, old.best)
        return new._replace(
            # The point that proves infeasibility also shows which constraints are to blame.
            best=tree_where(new.reason == i32(Reason.INFEASIBLE), new.point, best),
            attempts=self.method.attempts(step.state),
            forcing_term=jnp.full_like(old.forcing_term, _MAX_FORCING_TERM),
            needs_recovery=(step.reason == RUNNING) & (new.reason != RUNNING),  # out of steps
            needs_check=(new.reason == RUNNING) & is_promising,
            history=history.with_restart(old.history, old.iterations, new.residual_norm, kind),
        )

    def _accept(self, old: State, step: StepResult) -> State:
        """The state at the method's new point, with any reason to stop there."""
        residual_norm = self.problem.residual_norm(step.point)
        reasons: list[tuple[Array, Array | int]] = [(i32(step.reason) != RUNNING, step.reason)]
        if not self.method.handles_failures:
            reasons += [
                (has_diverged(norm_inf(step.point.x), old.divergence_scale), Reason.DIVERGED),
                (~step.point.is_finite | jnp.isnan(residual_norm), Reason.NONFINITE),
                (all_of(step.point.x == old.point.x), Reason.NO_PROGRESS),
            ]
        improved = residual_norm < old.best_residual_norm
        return old._replace(
            point=step.point,
            residual_norm=residual_norm,
            method_state=step.state,
            best=tree_where(improved & ~jnp.isfinite(old.verdict.error), step.point, old.best),
            best_residual_norm=where(improved, residual_norm, old.best_residual_norm),
            improved=improved,
            stats=old.stats.plus(step.work),
            reason=first_that_holds(*reasons, (old.iterations >= self.max_steps, Reason.MAX_STEPS)),
        )

    def _last_step(self, old: State, new: State, gamma: Array) -> tuple[LastStep, Array, Array]:
        """The record of this step, whether its point is worth testing, and tolerance / error."""
        assert old.last_step is not None
        gamma = jnp.broadcast_to(gamma, new.point.x.shape)
        error = self.problem.relative_residual(new.point, gamma)
        tolerance = Accuracy.backward_tolerance(error) / 4
        stagnated = (error < epsilon(error) ** 0.5) & (error > old.last_step.error / 4)
        near_zero = norm_inf(new.point.x) <= ZERO_SNAP_RATIO * norm_inf(old.start.x)
        # Noise in f may have stopped it; but far from a solution, a step often raises the residual.
        stopped_improving = old.improved & ~new.improved & (error < Accuracy.max_error)
        is_promising = (error <= tolerance) | stagnated | near_zero | stopped_improving
        return LastStep(old.point.x, gamma, error), is_promising, tolerance / error

    def _record(
        self, state: State, entry: History, active: Array, details: Details | None
    ) -> State:
        if self.verbose:
            show = functools.partial(history.print_step, self.problem.linear.describe())
            jax.debug.callback(show, active, state.iterations, entry, state.stats.f_evals, details)
        return state._replace(history=history.with_entry(state.history, state.iterations, entry))


def _loop_info(state: State, active: Array) -> LoopInfo:
    return LoopInfo(
        iteration=state.iterations + 1,
        residual_norm=state.residual_norm,
        forcing_term=state.forcing_term,
        start=state.start,
        divergence_scale=state.divergence_scale,
        active=jnp.array(True),
    ).only_if(active)


def _divergence_scale(start: Point, first: StepResult) -> Array:
    """The size of x, as far as the start and the first step tell."""
    magnitudes = jnp.abs(start.x) + jnp.abs(start.fx / first.gamma) + jnp.abs(first.point.x)
    largest = norm_inf(finite_or_zero(magnitudes))
    return where(largest > 0, largest, jnp.inf)
