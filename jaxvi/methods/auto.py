"""The default method: a few phases that share one factorisation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import count, select, when
from jaxvi._solution import Stats, Status, StepKind
from jaxvi.linear.base import Solve
from jaxvi.methods.base import NEEDS_RESCUE, RUNNING, Method, Progress, Step
from jaxvi.methods.phases import descent, pivoting
from jaxvi.methods.phases.attempts import FIRST_ATTEMPT, NEWTON, PATH, WIDEN, Anchor, Tally
from jaxvi.methods.phases.base import Here, Move, Relaxation
from jaxvi.methods.phases.infeasibility import shows_infeasibility, witness
from jaxvi.methods.phases.newton import NewtonPhase
from jaxvi.methods.phases.path import PathPhase, inside
from jaxvi.methods.phases.proximal import ProximalPhase
from jaxvi.methods.phases.search import search
from jaxvi.methods.problem import Point, Problem
from jaxvi.methods.scaling import equilibrate

_PROXIMAL_PATIENCE = 30
_FIRST_DAMPING = 1.0
_WIDENING = 1e4
_SWEEPS, _KKT_SWEEPS = 2, 10  # of equilibration, for an affine f


class _Phases(NamedTuple):
    current: Array
    finishing: Array  # whether Newton's method has taken over from the path, which can resume
    newton: NewtonPhase
    path: PathPhase
    proximal: ProximalPhase
    anchor: Anchor
    tally: Tally


class _Memory(NamedTuple):
    phases: Any
    fixed_scale: Array | None
    solver: Any
    tried_shortcut: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: Newton steps; if they stall, path following; then proximal steps.

    A small linear complementarity problem may be solved by pivoting instead. f is evaluated
    only in dom q.

    Args:
        gamma: A fixed scale for the approximation step; None equilibrates ∇f at each point.
    """

    default_max_steps = 1000
    stays_in_domain = True
    recovers = True

    def first_stage(self) -> Method | None:
        return _NewtonAlone(gamma=self.gamma)

    def init(self, problem: Problem, start: Point) -> _Memory:
        zero, ones = jnp.zeros((), start.x.dtype), jnp.ones_like(start.x)
        path = jax.eval_shape(lambda: PathPhase.begin(problem, start, ones, zero))
        phases = _Phases(
            current=count(NEWTON),
            finishing=jnp.array(False),
            newton=NewtonPhase.begin(start, FIRST_ATTEMPT.patience),
            path=jax.tree.map(jnp.ones_like, path),
            proximal=ProximalPhase.begin(start, _FIRST_DAMPING),
            anchor=Anchor.at(start),
            tally=Tally.none(),
        )
        # Problems of these kinds are often degenerate, and then need exact steps along the path.
        exact = problem.is_affine or problem.primal_size < start.x.size
        solver = None if exact else problem.linear.memory(start.x)
        return _Memory(phases, self._fixed_scale(problem, start), solver, jnp.array(False))

    def step(self, problem: Problem, point: Point, memory: _Memory, progress: Progress) -> Step:
        jacobian, scale = problem.jacobian(point.x), memory.fixed_scale
        if scale is None:
            scale = equilibrate(jacobian, problem.q, 1, self._units(problem, point.x, memory))
        here = Here(problem, point, jacobian, scale, progress)
        advance = functools.partial(self._advance, here, memory)
        untried = ~memory.tried_shortcut & progress.live
        if pivoting.can_pivot(problem):
            due = untried & self._wants_pivoting(here, memory)
            return _shortcut(pivoting.pivot, StepKind.PIVOTING, due, here, memory, advance)
        if descent.can_descend(problem):
            return _shortcut(descent.descend, StepKind.SPLITTING, untried, here, memory, advance)
        return advance()

    def _fixed_scale(self, problem: Problem, start: Point) -> Array | None:
        if self.gamma is not None:
            return jnp.full_like(start.x, self.gamma)
        if problem.fixed_jacobian is None:
            return None
        sweeps = _KKT_SWEEPS if problem.primal_size < start.x.size else _SWEEPS
        return equilibrate(problem.fixed_jacobian, problem.q, sweeps, jnp.ones_like(start.x))

    def _units(self, problem: Problem, x: Array, memory: _Memory) -> Array:
        """Late attempts measure each entry by its own size, in case their units differ widely."""
        sizes = problem.q.pool(jnp.abs(x))
        sizes = jnp.where(sizes > 0, sizes, jnp.mean(sizes))
        return jnp.where(memory.phases.tally.is_late & (sizes > 0), sizes, 1)

    def _wants_pivoting(self, here: Here, memory: _Memory) -> Array:
        """From its own vertex if that is quicker; else once the path too has failed."""
        return _starts_on_vertex(here) | (memory.phases.tally.attempts >= 2)

    def _advance(self, here: Here, memory: _Memory) -> Step:
        problem, point, old = here.problem, here.point, memory.phases
        newton, following = old.current == count(NEWTON), old.current == count(PATH)
        residual = problem.prox_step(point, here.scale).step
        error = here.length(residual)

        relaxed = select(newton, old.newton.relax(here, error), old.proximal.relax(here))
        relaxed = when(following, lambda: old.path.relax(here), relaxed)
        landing = old.path.land(here, relaxed).where(following, relaxed.land(here))
        system = relaxed.system(here, landing.slope)
        solve, solver = problem.linear.factorise_next(system, landing.step, memory.solver)
        direction = solve(landing.step, here.progress.accuracy)

        merit, still = here.length(landing.step), (Move.none(point), old)
        outcome = when(~following, lambda: _descend(here, old, relaxed, direction, merit), still)
        move, new = when(following, lambda: _follow(here, old, direction, solve), outcome)
        ahead = point.x + jnp.where(following, direction, 0)
        if problem.primal_size < point.x.size:
            due = following | ((move.status != RUNNING) & ~old.finishing)
            shown = when(due, lambda: shows_infeasibility(here, ahead), due)
            move = move._replace(status=jnp.where(shown, count(Status.INFEASIBLE), move.status))
            new = new._replace(finishing=new.finishing & ~shown)
        # No residual, and yet the loop goes on: f has faded here, and no phase can move.
        move = move._replace(status=jnp.where(error == 0, count(Status.STALLED), move.status))
        new = new._replace(anchor=old.anchor.updated(here, residual, direction, newton))
        recentred = ~newton & ~following & new.proximal.has_recentred(old.proximal)
        work = Stats.of(newton=1, splitting=recentred, f=move.trials)
        step = Step(move.point, work, here.scale, move.size, old.current, new, move.status)
        ended = (move.status != RUNNING) & here.progress.live
        step = when(ended, lambda: _go_on(here, step, residual, ahead), step)
        memory = memory._replace(phases=step.memory, solver=solver)
        return step._replace(memory=memory, left=move.point, gave_up=ended)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _NewtonAlone(Auto):
    """`Auto` up to where it first gives up, which is all that most problems need compiled."""

    def first_stage(self) -> None:
        return None

    def init(self, problem: Problem, start: Point) -> _Memory:
        phase = NewtonPhase.begin(start, FIRST_ATTEMPT.patience)
        return _Memory(phase, self._fixed_scale(problem, start), None, jnp.array(False))

    def _units(self, problem: Problem, x: Array, memory: _Memory) -> Array:
        return jnp.ones_like(x)

    def _wants_pivoting(self, here: Here, memory: _Memory) -> Array:
        return _starts_on_vertex(here)

    def _advance(self, here: Here, memory: _Memory) -> Step:
        phase = memory.phases
        landing = here.problem.prox_step(here.point._replace(fx=phase.force(here)), here.scale)
        merit = here.length(landing.step)
        relaxed = phase.relax(here, merit)
        system = relaxed.system(here, landing.slope)
        direction = here.problem.linear.solve(system, landing.step, here.progress.accuracy)
        found = search(here, direction, relaxed, merit, phase.rules(merit))
        move, phase = phase.conclude(here, relaxed, merit, found)
        status = jnp.where(move.status == RUNNING, RUNNING, count(NEEDS_RESCUE))
        work, memory = Stats.of(newton=1, f=move.trials), memory._replace(phases=phase)
        return Step(move.point, work, here.scale, move.size, count(NEWTON), memory, status)


def _descend(
    here: Here, old: _Phases, relaxed: Relaxation, direction: Array, merit: Array
) -> tuple[Move, _Phases]:
    """The Newton and proximal phases share a line search."""
    newton = old.current == count(NEWTON)
    rules = select(newton, old.newton.rules(merit), old.proximal.rules(merit))
    found = search(here, direction, relaxed, merit, rules)
    move, stepped = old.newton.conclude(here, relaxed, merit, found)
    other, damped = old.proximal.conclude(here, found, _PROXIMAL_PATIENCE)
    return select(newton, move, other), old._replace(newton=stepped, proximal=damped)


def _follow(here: Here, old: _Phases, predictor: Array, solve: Solve) -> tuple[Move, _Phases]:
    move, path, ripe = old.path.advance(here, predictor, solve)
    status = jnp.where(path.began_too_narrow & old.tally.may_widen, WIDEN, move.status)
    ripe &= status == RUNNING
    return move._replace(status=status), old._replace(
        current=jnp.where(ripe, count(NEWTON), old.current),
        finishing=ripe,
        newton=NewtonPhase.begin(here.point, 1),
        path=path,
    )


def _go_on(here: Here, ended: Step, residual: Array, ahead: Array) -> Step:
    """Resume the path if Newton's method could not finish it, or else begin the next attempt."""
    problem, old = here.problem, ended.memory
    resumed = ended._replace(
        point=old.path.point,
        memory=old._replace(current=count(PATH), finishing=jnp.array(False)),
        status=count(RUNNING),
    )
    tally, anchor = old.tally.after(count(ended.status), residual, here.point.x), old.anchor
    attempt = tally.next_attempt(residual)
    x = attempt.start(problem, anchor.point, here.progress.start.x, tally.attempts)
    least = jnp.where(ended.status == WIDEN, _WIDENING * old.path.gap, 0)
    interior, gap = inside(problem, anchor.point, anchor.scale, anchor.distance, least)
    x = jnp.where(attempt.phase == count(PATH), interior, x)
    status = tally.verdict(problem.has_affine_constraints)
    point = problem.at(jnp.where(status == count(Status.INFEASIBLE), witness(here, ahead), x))
    point = select(point.is_finite, point, anchor.point)
    restarted = ended._replace(
        point=point,
        work=ended.work.plus(Stats.of(splitting=1, f=1)),
        kind=count(StepKind.RESTART),
        memory=old._replace(
            current=attempt.phase,
            newton=NewtonPhase.begin(point, attempt.patience),
            path=PathPhase.begin(problem, point, anchor.scale, gap),
            proximal=ProximalPhase.begin(point, _FIRST_DAMPING),
            anchor=select(attempt.shrink == 0, anchor, Anchor.at(point)),
            tally=tally,
        ),
        status=status,
    )
    return select(old.finishing, resumed, restarted)


def _starts_on_vertex(here: Here) -> Array:
    """Such a start says nothing of the solution, so pivoting throws nothing away."""
    x = here.point.x
    quicker = x.size <= pivoting.QUICKER_SIZE
    return (here.progress.step == 1) & jnp.all(x == pivoting.vertex(here.problem, x)[0]) & quicker


def _shortcut(
    find: Callable[[Here], tuple[Point, Array, Array]],
    kind: StepKind,
    due: Array,
    here: Here,
    memory: _Memory,
    advance: Callable[[], Step],
) -> Step:
    """If `find` finds a point, that is the step, and Newton's method goes on from there."""
    point, found, evals = when(due, lambda: find(here), (here.point, due, count(0)))
    phases = memory.phases
    if isinstance(phases, _Phases):
        anchor = Anchor.at(point)
        phases = phases._replace(current=count(NEWTON), finishing=jnp.array(False), anchor=anchor)
    taken = Step(
        point=point,
        work=Stats.of(newton=kind == StepKind.PIVOTING, splitting=kind == StepKind.SPLITTING),
        gamma=here.scale,
        size=jnp.ones((), point.x.dtype),
        kind=count(kind),
        memory=memory._replace(phases=phases),
        status=count(RUNNING),
        left=point,
        gave_up=jnp.array(False),
    )

    def otherwise() -> Step:
        step = advance()
        return step._replace(left=step.left or step.point, gave_up=jnp.asarray(step.gave_up))

    step = when(~found, otherwise, taken)
    memory = step.memory._replace(tried_shortcut=memory.tried_shortcut | due)
    return step._replace(work=step.work.plus(Stats.of(f=evals)), memory=memory)
