"""One damped Newton step on a relaxed problem: the step of `Auto` and `ProximalNewton`.

The relaxed problem is 0 ∈ f(x) + μ d (x − c) + ∂q_ε(x). The scale d comes from ∇f, the
damping μ pulls x towards a centre c, and the smoothing ε rounds the kinks of q's prox. With
μ = ε = 0 this is the paper's Newton step. Every trial point is projected on dom q.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import count, epsilon, norm, select
from jaxvi._solution import Stats, Status, StepKind
from jaxvi.linear.base import NewtonSystem
from jaxvi.methods.base import RUNNING, Progress, Search, Step, backtrack
from jaxvi.methods.problem import Point, Problem, has_run_away
from jaxvi.methods.scaling import equilibrate
from jaxvi.terms.product import FlatLanding

_ARMIJO = 1e-4
_PROGRESS = 0.7  # a measure must fall by this factor to count as progress
_SMOOTHING_RATE = 0.2
_RETREAT = 5.0  # how much μ or ε grows after a failed step
_MAX_INNER_STEPS = 10
_SOFTNESS_MARGIN = 100.0


class Strategy(NamedTuple):
    """How to relax the problem, and when to give up. At most one of μ and ε is used."""

    damping: Array | float = 0.0  # the first μ
    smoothing: Array | float = 0.0  # the first ε, relative to the residual
    closeness: Array | float = 1.0  # ε's weight in the merit: small keeps x near the smooth path
    softens: Array | float = False  # whether d follows the slope along the last direction
    sweeps: Array | float = 3  # of equilibration
    relative: Array | float = False  # whether x is measured relative to its own size
    leniency: Array | float = 1.0  # the factor by which a step may undo the one before
    shortest: Array | float = 1e-3  # step size
    retries: Array | float = 0  # failed line searches to allow
    patience: Array | float = 10  # steps without progress to allow


class Relaxation(NamedTuple):
    centre: Point
    damping: Array
    smoothing: Array
    first_smoothing: Array  # negative until the first step has measured the residual
    softness: Array
    last_merit: Array
    marks: Array  # the residual and the relaxed measure when each last made progress
    inner_steps: Array
    idle_steps: Array
    failures: Array
    at_rounding: Array  # whether the last step began within rounding error of a solution

    @classmethod
    def at(cls, start: Point, strategy: Strategy) -> "Relaxation":
        zero = jnp.zeros((), start.x.dtype)
        return cls(
            centre=start,
            damping=zero + strategy.damping,
            smoothing=zero,
            first_smoothing=zero - 1,
            softness=zero + 1,
            last_merit=zero,
            marks=jnp.full(2, jnp.inf, zero.dtype),
            inner_steps=zero,
            idle_steps=zero,
            failures=zero,
            at_rounding=jnp.array(False),
        )


class _Subproblem(NamedTuple):
    problem: Problem
    scale: Array
    damping: Array
    centre: Array

    @property
    def gamma_factor(self) -> Array:
        return jnp.where(self.damping > 0, jnp.sqrt(self.damping) + self.damping, 1)

    def prox_step(self, point: Point, smoothing: Array | None) -> FlatLanding:
        pulled = point._replace(fx=point.fx + self.damping * self.scale * (point.x - self.centre))
        widths = None if smoothing is None else smoothing * jax.lax.rsqrt(self.scale)
        return self.problem.prox_step(pulled, self.gamma_factor * self.scale, widths)

    def length(self, v: Array) -> Array:
        return norm(jnp.sqrt(self.scale / v.size) * v)


def relaxed_step(
    problem: Problem,
    point: Point,
    state: Relaxation,
    progress: Progress,
    strategy: Strategy,
    *,
    gamma: float | None,
    smooths: bool,
    solver_memory: Any = None,
) -> tuple[Step, Any]:
    """A step, whose status says why to give up this strategy, and the solver's new memory."""
    jacobian = problem.jacobian(point.x)
    if gamma is None:
        units = _units(problem, point.x, strategy)
        scale = equilibrate(jacobian, problem.q, count(strategy.sweeps), units)
    else:
        scale = jnp.full_like(point.x, gamma)
    # A shift the size of rounding error lets a singular but consistent system through.
    shift = (state.damping + 8 * epsilon(scale)) * scale
    unrelaxed = _Subproblem(problem, scale, state.damping, state.centre.x)
    sub = unrelaxed._replace(scale=state.softness * scale)

    def merit_of(step: Array, smoothing: Array) -> Array:
        return jnp.sqrt(sub.length(step) ** 2 + (strategy.closeness * smoothing) ** 2)

    if smooths:
        distance = unrelaxed.length(unrelaxed.prox_step(point, None).step)
        state = _begin_smoothing(state, strategy.smoothing * distance)
    landing = sub.prox_step(point, state.smoothing if smooths else None)
    merit = merit_of(landing.step, state.smoothing)
    rhs, change = landing.step, jnp.zeros_like(merit)
    if smooths:
        # ε is an unknown too, which the step takes towards a target.
        change = _smoothing_target(state, merit / strategy.closeness) - state.smoothing
        _, drift = jax.jvp(lambda e: sub.prox_step(point, e).step, (state.smoothing,), (change,))
        rhs += jnp.where(change == 0, 0, drift)

    system = NewtonSystem(jacobian, landing.slope, sub.gamma_factor * sub.scale, shift)
    direction, solver_memory = problem.linear.solve_next(
        system, rhs, progress.accuracy, solver_memory
    )

    if smooths:
        softness = jnp.sqrt(state.softness * _softness(distance, unrelaxed.length(direction)))
        state = state._replace(softness=jnp.where(strategy.softens != 0, softness, 1))

    def trial(size: Array) -> tuple[Point, Array]:
        new = problem.at(problem.q.project(point.x + size * direction))
        smoothing = state.smoothing + size * change
        return new, merit_of(sub.prox_step(new, smoothing if smooths else None).step, smoothing)

    reference = jnp.clip(state.last_merit, merit, strategy.leniency * merit)
    shortest = jnp.where(progress.live, strategy.shortest, jnp.inf)
    search = backtrack(point, trial, lambda size: reference - _ARMIJO * size * merit, shortest)
    smoothed, damped = state.smoothing > 0, state.damping > 0
    wider = jnp.maximum(_RETREAT * state.smoothing, strategy.smoothing * sub.length(landing.step))
    state = state._replace(
        smoothing=jnp.where(search.found, state.smoothing + search.size * change, wider),
        last_merit=jnp.where(search.found, merit, 0),
        failures=jnp.where(search.found, state.failures, state.failures + 1),
        at_rounding=~damped & (merit <= 64 * epsilon(merit) * sub.length(point.x)),
    )
    new, state, recentred = _update_centre(sub, search, state)
    measure = jnp.where(search.found, search.merit, jnp.inf)
    measure = jnp.where(damped, state.damping, jnp.where(smoothed, state.smoothing, measure))
    state = _note_progress(state, jnp.stack([progress.residual, measure]))

    # On a fine grid a free boundary has far to travel, and the residual falls slowly meanwhile.
    patience = strategy.patience * max(1, math.log10(scale.size) - 2)
    exhausted = (state.idle_steps >= patience) | (state.failures > strategy.retries)
    reason = jnp.where(search.found, count(Status.STALLED), search.failure())
    status = jnp.where(exhausted, reason, RUNNING)
    kind = jnp.where(smoothed, count(StepKind.SMOOTHED), count(StepKind.NEWTON))
    return Step(
        point=new,
        work=Stats.of(newton=1, splitting=recentred, f=search.trials),
        size=search.size,
        kind=jnp.where(damped, count(StepKind.PROXIMAL), kind),
        memory=state,
        status=jnp.where(has_run_away(new.x, progress.start.x), count(Status.DIVERGED), status),
    ), solver_memory


def _units(problem: Problem, x: Array, strategy: Strategy) -> Array:
    size = problem.q.pool(jnp.abs(x))
    size = jnp.where(size > 0, size, jnp.mean(size))
    return jnp.where((size > 0) & (strategy.relative != 0), size, 1)


def _begin_smoothing(state: Relaxation, first: Array) -> Relaxation:
    begun = state._replace(smoothing=first, first_smoothing=first)
    return select(state.first_smoothing < 0, begun, state)


def _softness(residual: Array, direction: Array) -> Array:
    """The factor that brings d down to ∇f's slope along the Newton direction.

    On a fine grid that slope is far below ‖∇f‖. With γ near ‖∇f‖ the merit would then see
    only how far a step overshoots a bound, and none of what it gains.
    """
    ratio = jnp.nan_to_num(_SOFTNESS_MARGIN * residual / direction, nan=1)
    return jnp.clip(ratio, epsilon(ratio) ** 0.6, 1)


def _smoothing_target(state: Relaxation, distance: Array) -> Array:
    """A fixed share of the distance to a solution, and in the end its square."""
    share = _SMOOTHING_RATE * jnp.minimum(1, 1000 * distance / jnp.abs(state.first_smoothing))
    return jnp.where(state.smoothing > 0, share * distance, 0)


def _update_centre(
    sub: _Subproblem, search: Search, state: Relaxation
) -> tuple[Point, Relaxation, Array]:
    """Move the centre and relax μ once the subproblem is nearly solved; retreat if it is not."""
    damped, inner_steps = state.damping > 0, state.inner_steps + 1
    pull = state.damping * sub.length(search.point.x - state.centre.x)
    solved = damped & search.found & (sub.gamma_factor * search.merit <= pull / 2)
    retreat = damped & ~solved & (~search.found | (inner_steps >= _MAX_INNER_STEPS))
    relief = jnp.where(inner_steps <= 3, 0.2, jnp.where(inner_steps <= 6, 0.55, 1))
    new_state = state._replace(
        centre=select(solved, search.point, state.centre),
        damping=state.damping * jnp.where(solved, relief, jnp.where(retreat, _RETREAT, 1)),
        inner_steps=jnp.where(solved | retreat, 0, inner_steps),
    )
    return select(retreat, state.centre, search.point), new_state, solved


def _note_progress(state: Relaxation, measures: Array) -> Relaxation:
    better = measures < _PROGRESS * state.marks
    return state._replace(
        marks=jnp.where(better, measures, state.marks),
        idle_steps=jnp.where(jnp.any(better), 0, state.idle_steps + 1),
    )
