"""The default method: three phases that share one factorisation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tune import T

from jaxvi._arrays import count, epsilon, noise, select, when
from jaxvi._solution import Stats, Status, StepKind
from jaxvi.methods.base import NEEDS_RESCUE, RUNNING, Method, Progress, Step
from jaxvi.methods.phases.base import Here, Move
from jaxvi.methods.phases.infeasibility import shows_infeasibility
from jaxvi.methods.phases.newton import NewtonPhase
from jaxvi.methods.phases.path import PathPhase, inside
from jaxvi.methods.phases.proximal import ProximalPhase
from jaxvi.methods.phases.search import search
from jaxvi.methods.problem import Point, Problem
from jaxvi.methods.scaling import equilibrate

_NEWTON, _PATH, _PROXIMAL = StepKind.NEWTON, StepKind.SMOOTHED, StepKind.PROXIMAL


class _Attempt(NamedTuple):
    phase: StepKind
    shrink: float = 1.0  # it begins at x0 times this,
    scatter: float = 0.0  # with each entry moved by up to this many powers of ten


_ATTEMPTS = (
    _Attempt(_NEWTON),
    _Attempt(_PATH),
    _Attempt(_PROXIMAL),
    _Attempt(_NEWTON),
    _Attempt(_PROXIMAL, shrink=0.1),
    _Attempt(_PATH, shrink=0.3, scatter=1),
    _Attempt(_PROXIMAL, shrink=0.03, scatter=0.3),
)
_FIRST_PATIENCE, _LATER_PATIENCE, _PROXIMAL_PATIENCE = 2, 12, 30
_WIDEN = -3
_NEARLY_SOLVED = 1e-5  # a relative residual
_MOST_ROUNDED = 3  # attempts that end within rounding error: the tolerance is out of reach


class _Anchor(NamedTuple):
    """Where the next phase begins: x0, or the best point that is nearly solved."""

    point: Point
    scale: Array
    energy: Array  # of the Newton step from there, for each entry
    error: Array


class _Tally(NamedTuple):
    """How the attempts ended."""

    attempts: Array
    diverged: Array
    blocked: Array
    rounded: Array
    infeasible: Array
    widenings: Array


class _Memory(NamedTuple):
    phase: Array
    finishing: Array  # whether Newton's method has taken over from the path, which can resume
    newton: NewtonPhase
    path: PathPhase
    proximal: ProximalPhase
    anchor: _Anchor
    tally: _Tally


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: Newton steps; if they stall, path following; then proximal steps.

    f is evaluated only in dom q.

    Args:
        gamma: A fixed scale for the approximation step; None equilibrates ∇f at each point.
    """

    default_max_steps = 1000
    stays_in_domain = True
    recovers = True

    def first_stage(self) -> Method:
        return _NewtonAlone(gamma=self.gamma)

    def init(self, problem: Problem, start: Point) -> tuple[_Memory, Array | None, Any]:
        zero, ones = jnp.zeros((), start.x.dtype), jnp.ones_like(start.x)
        path = jax.eval_shape(lambda: PathPhase.begin(problem, start, ones, zero))
        memory = _Memory(
            phase=count(_NEWTON),
            finishing=jnp.array(False),
            newton=NewtonPhase.begin(start, _FIRST_PATIENCE),
            path=jax.tree.map(jnp.ones_like, path),
            proximal=ProximalPhase.begin(start, 1),
            anchor=_Anchor(start, ones, zero, zero + _NEARLY_SOLVED),
            tally=_Tally(*[count(0)] * 6),
        )
        # Degenerate problems, which these kinds often are, need exact steps along the path.
        exact = problem.is_affine or problem.primal_size < start.x.size
        kept = None if exact else problem.linear.memory(start.x)
        return memory, _fixed_scale(self, problem, start), kept

    def step(self, problem: Problem, point: Point, memory: Any, progress: Progress) -> Step:
        old, fixed_scale, kept = memory
        newton, following = old.phase == count(_NEWTON), old.phase == count(_PATH)
        here = _survey(problem, point, progress, fixed_scale, jnp.where(newton, 1, T("sw", 3)))
        error = here.length(problem.prox_step(point, here.scale).step)

        relaxed = select(newton, old.newton.relax(here, error), old.proximal.relax(here))
        relaxed = when(following, lambda: old.path.relax(here), relaxed)
        landing = _either(following, old.path.land(here, relaxed), relaxed.land(here))
        system = relaxed.system(here, landing.slope)
        solve, kept = problem.linear.factorise_next(system, landing.step, kept)
        direction = solve(landing.step, progress.accuracy)

        def descend() -> tuple[Move, _Memory]:
            merit = here.length(landing.step)
            reference = jnp.where(newton, jnp.maximum(merit, old.newton.last_merit), merit)
            failures = jnp.where(newton & (old.tally.attempts < 2), 3, 10)
            found = search(here, direction, relaxed, ~newton, merit, reference, failures, old.newton.margin)
            move, stepped = old.newton.conclude(here, relaxed, merit, found)
            other, damped = old.proximal.conclude(here, found, T("ppat", _PROXIMAL_PATIENCE))
            return select(newton, move, other), old._replace(newton=stepped, proximal=damped)

        def follow() -> tuple[Move, _Memory]:
            move, path, corrected, ripe = old.path.advance(here, direction, solve)
            widen = path.began_too_narrow & (old.tally.widenings < T("widenings", 3))
            move = move._replace(status=jnp.where(widen, _WIDEN, move.status))
            if problem.primal_size < point.x.size:
                infeasible = shows_infeasibility(here, point.x + corrected)
                move = move._replace(status=jnp.where(infeasible, Status.INFEASIBLE, move.status))
            ripe &= move.status == RUNNING
            return move, old._replace(
                phase=jnp.where(ripe, count(_NEWTON), old.phase),
                finishing=ripe,
                newton=NewtonPhase.begin(point, 1),
                path=path,
            )

        move, new = when(following, follow, when(~following, descend, (Move.none(point), old)))
        new = new._replace(anchor=_anchor(old.anchor, here, error, landing.step, direction, newton))
        recentred = ~newton & ~following & new.proximal.has_recentred(old.proximal)
        work = Stats.of(newton=1, splitting=recentred, f=move.trials)
        step = Step(move.point, work, here.scale, move.size, old.phase, new, move.status)
        ended = (move.status != RUNNING) & progress.live
        step = when(ended, lambda: _go_on(here, step, here.relative(error)), step)
        return step._replace(
            memory=(step.memory, fixed_scale, kept), left=move.point, gave_up=ended
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _NewtonAlone(Auto):
    """`Auto`'s first phase, which is all that most problems need compiled."""

    def first_stage(self) -> None:  # type: ignore[override]
        return None

    def init(self, problem: Problem, start: Point) -> Any:
        return NewtonPhase.begin(start, _FIRST_PATIENCE), _fixed_scale(self, problem, start)

    def step(self, problem: Problem, point: Point, memory: Any, progress: Progress) -> Step:
        phase, fixed_scale = memory
        here = _survey(problem, point, progress, fixed_scale, 1)
        landing = problem.prox_step(point, here.scale)
        merit = here.length(landing.step)
        relaxed = phase.relax(here, merit)
        system = relaxed.system(here, landing.slope)
        direction = problem.linear.solve(system, landing.step, progress.accuracy)
        reference = jnp.maximum(merit, phase.last_merit)
        found = search(here, direction, relaxed, False, merit, reference, 3, phase.margin)
        move, phase = phase.conclude(here, relaxed, merit, found)
        status = jnp.where(move.status == RUNNING, RUNNING, count(NEEDS_RESCUE))
        work = Stats.of(newton=1, f=move.trials)
        return Step(move.point, work, here.scale, move.size, _NEWTON, (phase, fixed_scale), status)


def _fixed_scale(method: Auto, problem: Problem, start: Point) -> Array | None:
    if method.gamma is not None:
        return jnp.full_like(start.x, method.gamma)
    if problem.fixed_jacobian is None:
        return None
    return equilibrate(problem.fixed_jacobian, problem.q, T("sweeps", 10), jnp.ones_like(start.x))


def _survey(
    problem: Problem, point: Point, progress: Progress, scale: Array | None, sweeps: Array | int
) -> Here:
    jacobian = problem.jacobian(point.x)
    if scale is None:
        scale = equilibrate(jacobian, problem.q, sweeps, jnp.ones_like(point.x))
    return Here(problem, point, jacobian, scale, progress)


def _either(condition: Array, first: Any, second: Any) -> Any:
    """`select` between landings, whose slopes may hold functions."""

    def choose(a: Any, b: Any) -> Any:
        return (
            (lambda v: jnp.where(condition, a(v), b(v))) if callable(a) else select(condition, a, b)
        )

    blocks = jax.tree.map(choose, list(first.slope.blocks), list(second.slope.blocks))
    point, step = select(condition, first[:2], second[:2])
    return first._replace(point=point, step=step, slope=first.slope._replace(blocks=blocks))


def _anchor(
    old: _Anchor, here: Here, error: Array, residual: Array, direction: Array, newton: Array
) -> _Anchor:
    x = here.point.x
    step = here.problem.q.project(x + direction) - x
    regular = newton & (here.length(direction) < T("reg", 1e8) * error)
    energy = jnp.where(regular, jnp.mean(jnp.abs(here.scale * residual * step)), 0)
    new = _Anchor(here.point, here.scale, energy, jnp.minimum(here.relative(error), old.error))
    return select((here.progress.step == 1) | (new.error < old.error), new, old)


def _go_on(here: Here, ended: Step, error: Array) -> Step:
    """Resume the path, or begin the next attempt, or stop with the likeliest reason."""
    problem, memory, dtype = here.problem, ended.memory, error.dtype
    resumed = ended._replace(
        point=memory.path.point,
        memory=memory._replace(phase=count(_PATH), finishing=jnp.array(False)),
        status=count(RUNNING),
    )
    rounded = error <= 64 * epsilon(error)
    reasons = Status.DIVERGED, Status.NONFINITE, None, Status.INFEASIBLE
    counts = [rounded if r is None else ended.status == count(r) for r in reasons]
    widen = ended.status == _WIDEN
    tally = _Tally(*(a + count(b) for a, b in zip(memory.tally, [~widen, *counts, widen], strict=True)))
    table = jnp.array(np.array(_ATTEMPTS), dtype)
    table = jnp.array([[T(f"a{i}{j}", float(v)) for j, v in enumerate(a)] for i, a in enumerate(_ATTEMPTS)], dtype)
    phase, shrink, scatter = table[jnp.minimum(tally.attempts, len(table) - 1)]

    anchor, start = memory.anchor, here.progress.start.x
    jitter = scatter * noise(start.shape, dtype, tally.attempts)
    elsewhere = problem.q.project(jnp.where(start == 0, jitter, shrink * start * 10**jitter))
    interior, gap = inside(problem, anchor.point, anchor.scale, anchor.energy, jnp.where(widen, T("widen", 1e4) * memory.path.gap, 0))
    nearby = jnp.where(phase == _PATH, interior, anchor.point.x)
    shifted = jnp.where(phase == _PATH, elsewhere + (interior - anchor.point.x), elsewhere)
    point = problem.at(jnp.where(shrink == 1, nearby, problem.q.project(shifted)))
    point = select(point.is_finite, point, anchor.point)

    restarted = ended._replace(
        point=point,
        work=ended.work.plus(Stats.of(splitting=1, f=1)),
        kind=count(StepKind.RESTART),
        memory=memory._replace(
            phase=count(phase),
            newton=NewtonPhase.begin(point, _LATER_PATIENCE),
            path=PathPhase.begin(problem, point, anchor.scale, gap),
            proximal=ProximalPhase.begin(point, T("damp", 0.1)),
            tally=tally,
        ),
        status=_verdict(tally, problem.has_affine_constraints),
    )
    return select(memory.finishing, resumed, restarted)


def _verdict(tally: _Tally, affine_constraints: bool) -> Array:
    """`RUNNING` while another attempt is worth making."""
    reason = jnp.where(
        tally.diverged > tally.rounded, count(Status.DIVERGED), count(Status.STALLED)
    )
    reason = jnp.where(2 * tally.blocked >= len(_ATTEMPTS), count(Status.NONFINITE), reason)
    going = (tally.attempts < len(_ATTEMPTS)) & (tally.rounded < _MOST_ROUNDED)
    # Constraints that are not convex can look infeasible from one place only.
    infeasible = tally.infeasible >= (1 if affine_constraints else 2)
    return jnp.where(infeasible, count(Status.INFEASIBLE), jnp.where(going, RUNNING, reason))
