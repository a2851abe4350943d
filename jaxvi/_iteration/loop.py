"""The iteration that drives every method: starting, stopping, status and history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, careful_norm, count, epsilon, select, when
from jaxvi._iteration.judge import default_tolerance, is_trustworthy, is_within_rounding
from jaxvi._solution import History, Stats, Status, StepKind
from jaxvi.methods.base import RUNNING, Method, Progress
from jaxvi.methods.problem import Point, Problem, has_run_away

_START_SHIFTS = (0.0, 1e-2, 1e-5, 1e-8)  # tried in turn while f is not finite at the start
_LOOSEST = 1e-2  # the relative residual of an inexact Newton step, at most


class State(NamedTuple):
    point: Point
    residual: Array
    accuracy: Array
    memory: Any  # the method's own
    start: Point
    best: Point
    best_residual: Array
    improved: Array  # whether the last step set a new best
    tol: Array
    steps: Array
    stats: Stats
    status: Array
    paused: Array  # the best point is due to be judged
    history: History | None

    @property
    def is_stepping(self) -> Array:
        return (self.status == RUNNING) & ~self.paused


class Outcome(NamedTuple):
    x: Array
    status: Array
    residual: Array
    stats: Stats
    history: History | None


class Loop(NamedTuple):
    """One instance's iteration. `run` does it all; batches schedule the parts themselves."""

    problem: Problem
    method: Method
    x0: Array
    data: PyTree  # what f depends on
    tol: Array | None
    max_steps: Array
    history_length: int | None
    verbose: bool

    def run(self, state: State | None = None) -> Outcome:
        def step_and_judge(carry: tuple[State, Array]) -> tuple[State, Array]:
            state = self.judge(lax.while_loop(lambda s: s.is_stepping, self.step, carry[0]))
            return state, state.status == RUNNING

        first = self.start() if state is None else state
        end, _ = lax.while_loop(lambda carry: carry[1], step_and_judge, (first, jnp.array(True)))
        return self.outcome(end)

    def start(self) -> State:
        problem = self.problem
        point, evals = self._first_point()
        residual = problem.residual(point)
        tol = default_tolerance(problem, point) if self.tol is None else self.tol
        broken = ~jnp.all(jnp.isfinite(point.fx))
        invalid = ~problem.q.is_valid() | ~jnp.all(jnp.isfinite(self.x0))
        invalid |= when(broken, lambda: _holds_nan(self.data), jnp.array(False))
        if self.tol is not None:
            invalid |= ~(self.tol >= 0)
        status = _first_that_holds(
            (invalid, Status.INVALID_PROBLEM),
            (broken, Status.NONFINITE),
            (self.max_steps <= 0, Status.MAX_STEPS),
        )
        state = State(
            point=point,
            residual=residual,
            accuracy=jnp.full_like(residual, _LOOSEST),
            memory=self.method.init(problem, point),
            start=point,
            best=point,
            best_residual=jnp.where(invalid, jnp.nan, residual),
            improved=jnp.array(True),
            tol=tol,
            steps=count(0),
            stats=Stats.of(f=evals),
            status=status,
            paused=residual <= tol,
            history=self._empty_history(),
        )
        return self._record(state, jnp.zeros_like(residual), count(StepKind.START))

    def step(self, old: State) -> State:
        accuracy = jnp.where(old.is_stepping, old.accuracy, jnp.inf)
        progress = Progress(old.steps + 1, old.residual, accuracy, old.start, old.is_stepping)
        step = self.method.step(self.problem, old.point, old.memory, progress)
        residual = self.problem.residual(step.point)
        endings: list[tuple[Array, Any]] = [(count(step.status) != RUNNING, step.status)]
        if not self.method.recovers:
            endings += [
                (has_run_away(step.point.x, old.start.x), Status.DIVERGED),
                (~jnp.isfinite(residual), Status.NONFINITE),
                (jnp.all(step.point.x == old.point.x), Status.STALLED),
            ]
        improved = residual < jnp.nan_to_num(old.best_residual, nan=jnp.inf, posinf=jnp.inf)
        # Without a given tol, the first step that fails to improve may have met rounding error.
        levelled = old.improved & ~improved & (self.tol is None)
        new = old._replace(
            point=step.point,
            residual=residual,
            accuracy=_forcing(old.residual, residual, old.tol),
            memory=step.memory,
            best=select(improved, step.point, old.best),
            best_residual=jnp.where(improved, residual, old.best_residual),
            improved=improved,
            steps=progress.step,
            stats=old.stats.plus(step.work),
            status=_first_that_holds(*endings, (progress.step >= self.max_steps, Status.MAX_STEPS)),
            paused=(residual <= old.tol) | levelled,
        )
        kind = jnp.where(progress.live, count(step.kind), count(StepKind.NONE))
        return self._record(new, jnp.asarray(step.size, residual.dtype), kind)

    def judge(self, state: State) -> State:
        """Put the best point exactly in dom q and on its kinks, and see if it is a solution."""
        valid = state.status != count(Status.INVALID_PROBLEM)
        best, residual, evals = self._settle(state, valid)
        solved = residual <= state.tol
        if self.tol is None:
            suspect = valid & ~solved & is_trustworthy(best.x, residual, state.start)
            solved = when(
                suspect, lambda: is_within_rounding(self.problem, best, state.tol), solved
            )
        status = jnp.where(solved, count(Status.CONVERGED), state.status)
        return state._replace(
            best=best,
            best_residual=residual,
            stats=state.stats.plus(Stats.of(f=evals)),
            status=status,
            paused=jnp.array(False),
        )

    @staticmethod
    def outcome(state: State) -> Outcome:
        return Outcome(state.best.x, state.status, state.best_residual, state.stats, state.history)

    def _first_point(self) -> tuple[Point, Array]:
        problem = self.problem
        nearest = problem.q.project(self.x0)
        shifts = jnp.array(_START_SHIFTS, nearest.dtype)
        first = nearest if self.method.stays_in_domain else self.x0

        def attempt(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            shifted = problem.q.project(problem.inside(nearest, shifts[carry[1]]))
            return problem.at(jnp.where(carry[1] == 0, first, shifted)), carry[1] + 1

        point, evals = lax.while_loop(
            lambda carry: ~jnp.all(jnp.isfinite(carry[0].fx)) & (carry[1] < len(shifts)),
            attempt,
            (Point(first, jnp.full_like(first, jnp.nan)), count(0)),
        )
        return point._replace(x=jnp.where(jnp.all(jnp.isfinite(point.fx)), point.x, nearest)), evals

    def _settle(self, state: State, valid: Array) -> tuple[Point, Array, Array]:
        problem, best = self.problem, state.best
        landing = problem.prox_step(best, 1.0)
        reach = state.tol + 64 * epsilon(best.x) * jnp.maximum(jnp.abs(best.x), 1)
        held = ~landing.slope.free() & (jnp.abs(landing.step) <= reach)
        x = jnp.where(held, landing.point, best.x)
        x = jnp.where(held, x, problem.q.project(x))  # projecting alone may round a kink away
        moved = valid & jnp.any(x != best.x)
        settled = when(moved, lambda: problem.at(x), best)
        residual = jnp.where(valid, careful_norm(problem.prox_step(settled, 1.0).step), jnp.nan)
        # A bound on which f is undefined, or far worse, is not active however near it is.
        worse = (state.best_residual > state.tol) & (residual > 100 * state.best_residual)
        keep = (worse | ~jnp.isfinite(residual)) & jnp.all(problem.q.project(best.x) == best.x)
        return *select(keep, (best, state.best_residual), (settled, residual)), count(moved)

    def _empty_history(self) -> History | None:
        if self.history_length is None:
            return None
        blank = jnp.full(self.history_length, jnp.nan, self.x0.dtype)
        return History(blank, blank, jnp.zeros(self.history_length, jnp.int32))

    def _record(self, state: State, size: Array, kind: Array) -> State:
        entry = History(state.residual, size, kind)
        if self.verbose:
            jax.debug.callback(_print_row, state.steps, entry, state.stats.f_evals)
        if state.history is None:
            return state
        history = jax.tree.map(lambda log, new: log.at[state.steps].set(new), state.history, entry)
        return state._replace(history=history)


def _forcing(before: Array, after: Array, tol: Array) -> Array:
    """How well to solve the next Newton system: Eisenstat and Walker's second choice."""
    return jnp.fmin(jnp.maximum((after / before) ** 2, 0.1 * tol / after), _LOOSEST)


def _first_that_holds(*cases: tuple[Array, Any]) -> Array:
    status = count(RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, count(value), status)
    return status


def _holds_nan(data: PyTree) -> Array:
    inexact = [leaf for leaf in jax.tree.leaves(data) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.any(jnp.array([False, *(jnp.any(jnp.isnan(leaf)) for leaf in inexact)]))


def _print_row(step: Array, entry: History, f_evals: Array) -> None:
    if entry.kind == StepKind.NONE:
        return
    if step == 0:
        print(f"{'step':>5}  {'kind':<9}  {'residual':>9}  {'step size':>9}  {'f evals':>7}")
    kind = StepKind(int(entry.kind)).name.lower()
    print(
        f"{int(step):5}  {kind:<9}  {float(entry.residual):9.2e}  "
        f"{float(entry.step_size):9.3g}  {int(f_evals):7}",
        flush=True,
    )
