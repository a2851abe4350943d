"""The iteration that drives every method: starting, stopping and status."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    PyTree,
    epsilon,
    finite_or_zero,
    i32,
    is_float,
    norm_inf,
    probe_vectors,
    safe_divisor,
    safe_norm,
    tree_where,
    where,
)
from jaxvi._backend.control_flow import broadcast_carry, cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration import history
from jaxvi._iteration.termination.polish import (
    ZERO_SNAP_RATIO,
    polish_and_check_absolute,
    polish_and_check_relative,
)
from jaxvi._iteration.termination.scales import relative_tolerance
from jaxvi._solution import Criterion, History, Stats, Status, StepKind
from jaxvi.methods.base import RUNNING, LoopInfo, Method, StepResult, has_diverged
from jaxvi.terms.separable_sum import BlockProxJacobian

_START_SHIFTS = (0.0, 1e-2, 1e-5, 1e-8)  # tried in turn while f is not finite at the start
_LOOSEST = 1e-2  # the relative residual of an inexact Newton step, at most


class Candidate(NamedTuple):
    """The latest iterate, with what the test for `tol=None` needs to settle it."""

    point: Point
    before: Array
    gamma: Array
    error: Array  # ‖u_γ‖ relative to ‖x‖


class State(NamedTuple):
    point: Point
    residual: Array
    accuracy: Array
    memory: Any  # the method's own
    start: Point
    reach: Array
    best: Point  # by the natural residual; once the solve has ended, the answer
    best_residual: Array
    improved: Array  # whether the last step set a new best
    candidate: Candidate | None
    steps: Array
    stats: Stats
    status: Array
    failed: Array  # the last `Criterion` that any point has reached, and failed
    paused: Array  # a point is due to be judged
    history: History | None

    @property
    def is_stepping(self) -> Array:
        return (self.status == RUNNING) & ~self.paused


class FlatSolution(NamedTuple):
    x: Array
    status: Array
    failed: Array
    residuals: Array  # each entry's
    residual: Array
    stats: Stats
    history: History | None


class Loop(NamedTuple):
    """One instance's iteration. `run` does it all; batches schedule the parts themselves."""

    problem: Problem
    method: Method
    x0: Array
    parameters: PyTree  # what f depends on
    tol: Array | None
    max_steps: Array
    history_length: int | None
    verbose: bool

    def run(self) -> FlatSolution:
        def step_and_judge(state: State) -> State:
            return self.judge(lax.while_loop(lambda s: s.is_stepping, self.step, state))

        first = broadcast_carry(self.start())
        end = lax.while_loop(lambda s: s.paused | (s.status == RUNNING), step_and_judge, first)
        return self.outcome(end)

    def start(self) -> State:
        problem = self.problem
        point, evals = self._first_point()
        residual = problem.residual_norm(point)
        invalid = ~problem.q.is_valid() | ~jnp.all(jnp.isfinite(self.x0))
        invalid |= cond_any(~point.is_finite, lambda: _holds_nan(self.parameters), jnp.array(False))
        if self.tol is not None:
            invalid |= ~(self.tol >= 0)
        status = _first_that_holds(
            (invalid, Status.INVALID_PROBLEM),
            (~point.is_finite, Status.NONFINITE),
            (self.max_steps <= 0, Status.MAX_STEPS),
        )
        zero = jnp.zeros_like(residual)
        candidate = Candidate(point, point.x, jnp.ones_like(point.x), zero + jnp.inf)
        memory = self.method.init(problem, point)
        if self.tol is None:
            promising = self.method.may_begin_solved(problem, point, memory)
        else:
            promising = residual <= self.tol
        state = State(
            point=point,
            residual=residual,
            accuracy=zero + _LOOSEST,
            memory=memory,
            start=point,
            reach=zero + jnp.inf,
            best=point,
            best_residual=residual,
            improved=jnp.array(False),
            candidate=candidate if self.tol is None else None,
            steps=i32(0),
            stats=Stats.of(f=evals),
            status=status,
            failed=i32(Criterion.NONE),
            paused=~invalid & (promising | (status != RUNNING)),
            history=history.empty_history(self.history_length, residual),
        )
        return self._record(state, zero, i32(StepKind.START))

    def step(self, old: State) -> State:
        accuracy = where(old.is_stepping, old.accuracy, jnp.inf)
        progress = LoopInfo(
            old.steps + 1, old.residual, accuracy, old.start, old.reach, old.is_stepping
        )
        step = self.method.step(self.problem, old.point, old.memory, progress)
        residual = self.problem.residual_norm(step.point)
        reach = where(old.steps == 0, _reach(old.point, step), old.reach)
        endings: list[tuple[Array, Any]] = [(i32(step.status) != RUNNING, step.status)]
        if not self.method.handles_failures:
            endings += [
                (has_diverged(step.point.x, reach), Status.DIVERGED),
                (~step.point.is_finite | jnp.isnan(residual), Status.NONFINITE),
                (jnp.all(step.point.x == old.point.x), Status.STALLED),
            ]
        status = _first_that_holds(*endings, (progress.step >= self.max_steps, Status.MAX_STEPS))
        improved = residual < jnp.nan_to_num(old.best_residual, nan=jnp.inf, posinf=jnp.inf)
        # The point that shows infeasibility also shows which constraints are to blame.
        telling = improved | (status == i32(Status.INFEASIBLE))
        if self.tol is None:
            candidate, paused, room = self._propose(old, step, improved)
        else:
            candidate, paused, room = None, residual <= self.tol, self.tol / residual
        new = old._replace(
            point=step.point,
            residual=residual,
            # Eisenstat and Walker's second choice
            accuracy=jnp.fmin(jnp.maximum((residual / old.residual) ** 2, room / 10), _LOOSEST),
            memory=step.memory,
            reach=reach,
            best=tree_where(telling, step.point, old.best),
            best_residual=where(improved, residual, old.best_residual),
            improved=improved,
            candidate=candidate,
            steps=progress.step,
            stats=old.stats.plus(step.work),
            status=status,
            paused=paused | (status != RUNNING),
        )
        kind = where(progress.live, i32(step.kind), i32(StepKind.NONE))
        return self._record(new, jnp.asarray(step.size, residual.dtype), kind)

    def judge(self, state: State) -> State:
        """See if the point that is due is a solution. No method can claim that by itself."""
        problem, due, residual = self.problem, state.paused, state.best_residual
        if self.tol is not None:
            verdict, new = polish_and_check_absolute(problem, state.best, residual, self.tol, due)
            best, residual = tree_where(due, (verdict.point, new), (state.best, residual))
        else:
            assert state.candidate is not None
            point, before, gamma, _ = state.candidate
            verdict = polish_and_check_relative(problem, point, before, state.start.x, gamma, due)
            best = tree_where(verdict.solved, verdict.point, state.best)
        return state._replace(
            best=best,
            best_residual=residual,
            stats=state.stats.plus(Stats.of(f=verdict.evals)),
            status=where(verdict.solved, i32(Status.CONVERGED), state.status),
            failed=where(verdict.solved, 0, jnp.maximum(state.failed, verdict.failed)),
            paused=jnp.array(False),
        )

    def outcome(self, state: State) -> FlatSolution:
        best, stats = state.best, state.stats
        valid = state.status != i32(Status.INVALID_PROBLEM)
        if self.tol is None and not self.method.stays_in_domain:
            x = self.problem.q.project(best.x)
            outside = valid & (state.status != i32(Status.CONVERGED)) & jnp.any(x != best.x)
            best = cond_any(outside, lambda: self.problem.at(x), best)
            stats = stats.plus(Stats.of(f=outside))
        prox = self.problem.prox_step(best, 1.0)
        residuals = where(valid, prox.residual, jnp.nan)
        residual = safe_norm(residuals)
        gave_up = (state.status == i32(Status.STALLED)) | (state.status == i32(Status.DIVERGED))
        gave_up |= (state.status == i32(Status.MAX_STEPS)) & (state.steps > 0)
        no_slope = cond_any(
            gave_up, lambda: self._lacks_slopes_near(best.x, prox.jacobian), gave_up
        )
        return FlatSolution(
            x=best.x,
            status=where(no_slope, i32(Status.NONFINITE), state.status),
            failed=where(no_slope, i32(Criterion.FINITE_DERIVATIVE), state.failed),
            residuals=residuals,
            residual=residual,
            stats=stats,
            history=state.history,
        )

    def _lacks_slopes_near(self, x: Array, slope: BlockProxJacobian) -> Array:
        """A kink at x alone is not to blame for a failure, so this looks at a point close by."""
        move = epsilon(x) ** 0.5 * where(x == 0, safe_divisor(norm_inf(x)), x)
        return self.problem.has_nonfinite_derivative(
            self.problem.q.project(x + move * probe_vectors(x.shape, x.dtype)), slope
        )

    def _propose(
        self, old: State, step: StepResult, improved: Array
    ) -> tuple[Candidate, Array, Array]:
        """The new candidate, whether it is worth judging, and its goal relative to its error."""
        assert old.candidate is not None
        point = step.point if step.left is None else step.left
        gamma = jnp.broadcast_to(step.gamma, point.x.shape)
        error = self.problem.relative_residual(point, gamma)
        goal = relative_tolerance(error) / 4
        levelled = (error < epsilon(error) ** 0.5) & (error > old.candidate.error / 4)
        near_zero = norm_inf(point.x) <= ZERO_SNAP_RATIO * norm_inf(old.start.x)
        paused = (error <= goal) | levelled | near_zero | (old.improved & ~improved) | step.gave_up
        return Candidate(point, old.point.x, gamma, error), paused, goal / error

    def _first_point(self) -> tuple[Point, Array]:
        problem = self.problem
        nearest = problem.q.project(self.x0)
        shifts = jnp.array(_START_SHIFTS, nearest.dtype)
        first = nearest if self.method.stays_in_domain else self.x0
        if problem.is_affine:
            return problem.at(first), i32(1)
        inward = safe_divisor(norm_inf(nearest)) * problem.q.interior_direction(nearest)

        def attempt(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            shifted = problem.q.project(nearest + shifts[carry[1]] * inward)
            return problem.at(where(carry[1] == 0, first, shifted)), carry[1] + 1

        point, evals = lax.while_loop(
            lambda carry: ~carry[0].is_finite & (carry[1] < len(shifts)),
            attempt,
            (Point(first, jnp.full_like(first, jnp.inf)), i32(0)),
        )
        return point._replace(x=where(point.is_finite, point.x, nearest)), evals

    def _record(self, state: State, size: Array, kind: Array) -> State:
        entry = History(state.residual, size, kind)
        if self.verbose:
            print_row = functools.partial(history.print_row, self.problem.linear.describe())
            jax.debug.callback(print_row, state.steps, entry, state.stats.f_evals)
        return state._replace(history=history.with_entry(state.history, state.steps, entry))


def _reach(start: Point, first: StepResult) -> Array:
    """The size of x, as far as the start and the first step tell."""
    sizes = jnp.abs(start.x) + jnp.abs(start.fx / first.gamma) + jnp.abs(first.point.x)
    size = norm_inf(finite_or_zero(sizes))
    return where(size > 0, size, jnp.inf)


def _first_that_holds(*cases: tuple[Array, Any]) -> Array:
    status = i32(RUNNING)
    for condition, value in reversed(cases):
        status = where(condition, i32(value), status)
    return status


def _holds_nan(parameters: PyTree) -> Array:
    inexact = filter(is_float, jax.tree.leaves(parameters))
    return jnp.any(jnp.array([False, *(jnp.any(jnp.isnan(leaf)) for leaf in inexact)]))
