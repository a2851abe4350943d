"""The default method: a sequence of strategies that share one Newton step."""

import dataclasses
from math import inf
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import count, noise, select, when
from jaxvi._solution import Stats, Status, StepKind
from jaxvi.methods.base import RUNNING, Method, Progress, Step
from jaxvi.methods.problem import Point, Problem
from jaxvi.methods.relaxed import Relaxation, Strategy, relaxed_step


class _Attempt(NamedTuple):
    strategy: Strategy
    shrink: float = 1.0  # it begins at x0 times this,
    scatter: float = 0.0  # with each entry moved by up to this many powers of ten


_PLAIN = Strategy(sweeps=1, leniency=inf, shortest=0.25, patience=2)
_WIDE_SMOOTHING = Strategy(smoothing=5, closeness=0.1, softens=True, leniency=2, retries=2)
_NARROW_SMOOTHING = Strategy(smoothing=1, retries=2, patience=12)
_PROXIMAL = Strategy(damping=0.1, retries=inf, patience=30)

# Smoothing is the quickest on monotone problems, and damping climbs out of local minima of
# the residual. The later attempts vary the scaling and the start.
_ATTEMPTS = (
    _Attempt(_PLAIN),
    _Attempt(_WIDE_SMOOTHING),
    _Attempt(_PROXIMAL),
    _Attempt(_NARROW_SMOOTHING),
    _Attempt(_PROXIMAL._replace(sweeps=1), shrink=0.1),
    _Attempt(_NARROW_SMOOTHING._replace(sweeps=1, relative=True)),
    _Attempt(_WIDE_SMOOTHING._replace(sweeps=1), shrink=0.3, scatter=1),
    _Attempt(_PROXIMAL._replace(sweeps=1), shrink=0.03, scatter=0.3),
    _Attempt(_NARROW_SMOOTHING, shrink=1, scatter=1),
)
_MOST_ROUNDED = 3  # by then the tolerance is out of reach, and not just on one far solution


class _Memory(NamedTuple):
    relaxation: Relaxation
    strategy: Array
    attempt: Array
    diverged: Array  # attempts that ended so
    blocked: Array  # attempts that ended on non-finite values
    rounded: Array  # attempts that ended within rounding error, yet short of the tolerance


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: plain Newton steps, and on a stall smoothing, damping and restarts.

    f is evaluated only in dom q.

    Args:
        gamma: A fixed scale for the approximation step; None equilibrates ∇f at each point.
    """

    default_max_steps = 1000
    stays_in_domain = True
    recovers = True

    def init(self, problem: Problem, start: Point) -> tuple[_Memory, Any]:
        strategy = jnp.array(_PLAIN, start.x.dtype)
        own = _Memory(Relaxation.at(start, _PLAIN), strategy, *[count(0)] * 4)
        return own, problem.linear.memory(start.x)

    def step(
        self, problem: Problem, point: Point, memory: tuple[_Memory, Any], progress: Progress
    ) -> Step:
        own, solver_memory = memory
        strategy, smooths = Strategy(*own.strategy), problem.q.smoothable
        taken, solver_memory = relaxed_step(
            problem,
            point,
            own.relaxation,
            progress,
            strategy,
            gamma=self.gamma,
            smooths=smooths,
            solver_memory=solver_memory,
        )
        taken = taken._replace(memory=own._replace(relaxation=taken.memory))
        ended = (taken.status != RUNNING) & progress.live
        step = when(ended, lambda: _restart(problem, taken, progress.start), taken)
        return step._replace(memory=(step.memory, solver_memory))


def _restart(problem: Problem, ended: Step, start: Point) -> Step:
    """Begin the next attempt, or stop with the likeliest reason if there is none."""
    dtype, memory = start.x.dtype, ended.memory
    table = jnp.array(np.array([[*a.strategy, a.shrink, a.scatter] for a in _ATTEMPTS]), dtype)
    attempt = memory.attempt + 1
    row = table[jnp.minimum(attempt, len(table) - 1)]
    strategy, (shrink, scatter) = row[:-2], row[-2:]

    jitter = scatter * noise(start.x.shape, dtype, attempt)
    x = jnp.where(start.x == 0, jitter, shrink * start.x * 10**jitter)
    point = problem.at(problem.q.project(x))
    point = select(jnp.all(jnp.isfinite(point.fx)), point, start)

    diverged = memory.diverged + count(ended.status == count(Status.DIVERGED))
    blocked = memory.blocked + count(ended.status == count(Status.NONFINITE))
    rounded = memory.rounded + count(memory.relaxation.at_rounding & (diverged == memory.diverged))
    going = (attempt < len(table)) & (rounded < _MOST_ROUNDED)
    reason = jnp.where(diverged > rounded, count(Status.DIVERGED), count(Status.STALLED))
    reason = jnp.where(2 * blocked >= len(table), count(Status.NONFINITE), reason)
    relaxation = Relaxation.at(point, Strategy(*strategy))
    return ended._replace(
        point=point,
        work=ended.work.plus(Stats.of(splitting=1, f=1)),
        kind=count(StepKind.RESTART),
        memory=_Memory(relaxation, strategy, attempt, diverged, blocked, rounded),
        status=jnp.where(going, RUNNING, reason),
    )
