"""The iteration that drives every method.

    start
    in each turn, with at most one linearisation of f, either
        step, until a point may be a solution or the method cannot go on; or
        test that point. If it is no solution and the method cannot go on: restart, or find why

Only the termination test can end a solve as converged. No method can claim that by itself.

`first` is the same loop with only the parts that an easy solve runs, which compile in less than
half the time. It stops where it would need another part, and `rest` goes on from there; or else
`go_on` and `confirm` do, which hold one part each.
"""

import functools
from typing import Any, NamedTuple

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
from jaxvi._backend.control_flow import (
    broadcast_carry,
    cond_any,
    count_over_batch,
    keep_other_lanes,
    max_over_batch,
    once_if,
)
from jaxvi._flat_problem import Linearised, Point, Problem
from jaxvi._iteration import history
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.diagnosis import cause_at, diagnose, point_to_differentiate
from jaxvi._iteration.start import first_point, holds_nan
from jaxvi._iteration.state import FlatSolution, LastStep, Outcome, State
from jaxvi._iteration.termination.criteria import judge
from jaxvi._iteration.termination.polish import ZERO_SNAP_RATIO, Candidate, polish, polish_absolute
from jaxvi._iteration.termination.verdict import UNDECIDED, Verdict
from jaxvi._solution import Criterion, History, Reason, Stats, StepKind
from jaxvi._solution.messages import HUGE_BOUND
from jaxvi.linear.jacobian import Jacobian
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


class Loop(NamedTuple):
    """One instance's iteration. Under `vmap`, all instances take the same kind of turn."""

    problem: Problem
    method: Method
    x0: Array
    parameters: PyTree  # what f depends on
    tol: Array | None
    max_steps: Array
    history_length: int | None
    verbose: bool
    is_thorough: bool = True  # False: it stops where the quick test cannot decide
    recovers: bool = True  # False: it stops where a restart or a diagnosis is due

    def whole(self) -> Outcome:
        return self.iterate(self.start()).outcome

    def first(self, stragglers: int = 0, patience: int = 0) -> State:
        """The start, the first attempt's steps, and the quick test."""
        method = self.method.first_stage() or self.method
        loop = self._replace(method=method, is_thorough=False, recovers=False)
        return loop.iterate(loop.start(), stragglers, patience)

    def confirm(self, state: State) -> State:
        """Only the thorough test, of a point that the quick one has left undecided."""
        state = state._replace(is_undecided=jnp.array(False))
        return lax.while_loop(lambda state: state.needs_test, self._test, state)

    def go_on(self, state: State) -> State:
        """All but the thorough test."""
        return self._replace(is_thorough=False).iterate(state)

    def rest(self, state: State) -> Outcome:
        """From where `first` has stopped to the end."""
        return self.iterate(self.resume(state)).outcome

    def iterate(self, state: State, stragglers: int = 0, patience: int = 0) -> State:
        """Turns, while any is due.

        A batch tests its points `patience` steps after all but `stragglers` have found one.
        """

        def plan(state: State, patience: Any) -> tuple[State, Array, Array, Any]:
            stepping = max_over_batch(count_over_batch(state.is_stepping))
            steps = stepping > stragglers
            if patience is not None:
                steps, patience = steps | ((stepping > 0) & (patience > 0)), patience - i32(~steps)
            tests = max_over_batch(state.is_testing | (state.is_recovering & self.recovers))
            return state, tests & ~steps, tests | steps, patience

        if self.is_thorough:
            state = state._replace(is_undecided=jnp.array(False))
        first = plan(broadcast_carry(state), i32(patience) if patience else None)
        return lax.while_loop(lambda c: c[2], lambda c: plan(self._turn(*c[:2]), c[3]), first)[0]

    def _turn(self, state: State, is_test: Array) -> State:
        problem, x, candidate, linearised = self.problem, state.point.x, None, None
        if self.tol is None and self.method.needs_jacobian and not problem.is_affine:
            # Both kinds of turn differentiate f, so they share one copy of that in the program.
            unused = Candidate(state.point, state.point, *[jnp.array(False)] * 2)
            candidate = lax.cond(is_test, lambda: self._candidate(state), lambda: unused)
            near_candidate = problem.perturb_inward(candidate.point.x)
            linearised = problem.linearise(where(is_test, near_candidate, problem.off_boundary(x)))

        def test(state: State) -> State:
            tested = self._test(state, candidate, linearised)
            if not self.recovers:
                return tested
            return lax.while_loop(lambda state: state.is_recovering, self._recover, tested)

        def step(state: State) -> State:
            jacobian = (
                problem.jacobian(state.point.x) if linearised is None else linearised.jacobian
            )
            return keep_other_lanes(state.is_stepping, self._step(state, jacobian), state)

        return once_if(is_test, test, once_if(~is_test, step, state))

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
            needs_test=~invalid & (is_promising | (reason != RUNNING)),
            is_second_test=no,
            is_undecided=no,
            history=history.empty_history(self.history_length, residual_norm),
        )
        return self._record(state, History(residual_norm, zero, i32(StepKind.START)), ~no, None)

    def resume(self, state: State) -> State:
        """A state of `first`, with room for the method's other phases."""
        method_state = self.method.resume(self.problem, state.point, state.method_state)
        return state._replace(method_state=method_state)

    def _step(self, old: State, jacobian: Jacobian) -> State:
        info = old.loop_info(old.is_stepping)
        step = self.method.step(self.problem, old.point, jacobian, old.method_state, info)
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
            needs_test=is_promising | (new.reason != RUNNING),
        )
        alpha = jnp.asarray(step.alpha, divergence_scale.dtype)
        entry = History(new.residual_norm, alpha, i32(step.kind))
        return self._record(new, entry, info.active, step.details)

    def _candidate(self, state: State) -> Candidate:
        assert state.last_step is not None
        previous_x, gamma, _ = state.last_step
        earlier, is_second = (state.start.x, previous_x), state.is_second_test
        # A later attempt may weight f's rows, and a value that underflows then comes back as 0.
        is_stale = state.attempts > 1
        return polish(
            self.problem, state.point, earlier, gamma, is_second, is_stale, state.is_testing
        )

    def _test(
        self, state: State, candidate: Candidate | None = None, linearised: Linearised | None = None
    ) -> State:
        """The termination test, where it is due. It stays due if it is left undecided."""
        is_due = state.is_testing
        if self.tol is None:
            state, is_solved = self._judge(state, candidate or self._candidate(state), linearised)
        else:
            old = state.best, state.best_residual_norm
            point, norm, f_evals = polish_absolute(self.problem, *old, self.tol, is_due)
            best, best_norm = tree_where(is_due, (point, norm), old)
            is_solved, stats = is_due & (norm <= self.tol), state.stats.plus(Stats.of(f=f_evals))
            state = state._replace(best=best, best_residual_norm=best_norm, stats=stats)
        return state._replace(
            reason=where(is_solved, i32(Reason.CONVERGED), state.reason),
            needs_recovery=state.needs_recovery & ~is_solved,
            needs_test=state.is_second_test | state.is_undecided,
        )

    def _judge(
        self, state: State, candidate: Candidate, linearised: Linearised | None
    ) -> tuple[State, Array]:
        """The test for `tol=None`. Also says whether the candidate has passed."""
        problem, old, is_due = self.problem, state.verdict, state.is_testing
        scales = Scales.at(problem, candidate.point, linearised)
        verdict = judge(
            problem, scales, candidate.neighbour, is_due, state.is_final, self.is_thorough
        )
        is_decided = is_due & (verdict.failed_criterion != UNDECIDED)
        is_solved = is_decided & (verdict.failed_criterion == i32(Criterion.NONE))
        # The least residual says little where the dtype limits the accuracy.
        is_best = is_solved | (is_decided & (verdict.error < old.error))
        most_telling = tree_where(is_decided & (verdict.rank > old.rank), verdict, old)
        return state._replace(
            best=tree_where(is_best, candidate.point, state.best),
            verdict=most_telling._replace(error=where(is_best, verdict.error, old.error)),
            stats=state.stats.plus(Stats.of(f=is_decided & candidate.has_moved)),
            is_second_test=where(
                is_decided, candidate.has_second & ~is_solved, state.is_second_test
            ),
            is_undecided=state.needs_test & ~is_decided,
        ), is_solved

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
        problem, info = self.problem, old.loop_info(old.is_recovering)
        x, direction = point_to_differentiate(problem, old.best.x)
        restart = self.method.plan_restart(problem, old.point, old.method_state, old.reason, info)
        if restart is not None:
            x = where(restart.needs_x, restart.x, x)
        point, derivative = problem.with_slopes(x, direction)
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
            needs_recovery=(step.reason == RUNNING) & (new.reason != RUNNING),  # to diagnose it
            needs_test=(new.reason == RUNNING) & is_promising,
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


def _divergence_scale(start: Point, first: StepResult) -> Array:
    """The size of x, as far as the start and the first step tell."""
    magnitudes = jnp.abs(start.x) + jnp.abs(start.fx / first.gamma) + jnp.abs(first.point.x)
    largest = norm_inf(finite_or_zero(magnitudes))
    return where(largest > 0, largest, jnp.inf)
