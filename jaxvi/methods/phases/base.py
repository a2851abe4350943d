"""What the phases share: the place where a step begins, and the relaxed problem that it solves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, finite_or_zero, i32, tiny, where
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Status
from jaxvi.linear.base import Jacobian, NewtonSystem
from jaxvi.methods.base import RUNNING, LoopInfo, has_diverged
from jaxvi.terms.separable_sum import BlockProxJacobian, FlatProxResult

_PROGRESS = 0.7  # a measure must fall by this factor to count as progress
_FAR = 1e4  # times the reach


class Here(NamedTuple):
    """Where a step begins."""

    problem: Problem
    point: Point
    jacobian: Jacobian
    scale: Array  # d, which equilibrates ∇f
    progress: LoopInfo

    def length(self, v: Array) -> Array:
        """The size of a change in x, in the units that d gives."""
        return jnp.sqrt(jnp.sum(self.scale / v.size * v * v))

    def curvature(self, there: Point) -> Array:
        """f's mean slope from here to there, relative to d. Never negative for monotone f."""
        step = there.x - self.point.x
        rounding = 64 * epsilon(step) * (jnp.abs(there.fx) + self.scale * jnp.abs(there.x))
        rise = jnp.mean(step * (there.fx - self.point.fx) + jnp.abs(step) * rounding)
        return finite_or_zero(rise / self.length(step) ** 2)

    def can_blame_f(self, direction: Array) -> Array:
        """For a trial that is not finite. The other cause is a singular matrix."""
        return jnp.all(jnp.isfinite(direction)) & (not self.problem.is_affine)

    def relative(self, length: Array) -> Array:
        return length / jnp.maximum(self.length(self.point.x), tiny(length))


class Relaxation(NamedTuple):
    """The model 0 ∈ force + (∇f + diag(stiffness)) Δx + ∂q(x + Δx), and γ for its prox."""

    force: Array
    stiffness: Array
    gamma: Array

    def prox_with_jacobian(self, here: Here) -> FlatProxResult:
        return here.problem.prox_step(here.point._replace(fx=self.force), self.gamma)

    def system(self, here: Here, slope: BlockProxJacobian) -> NewtonSystem:
        return NewtonSystem(here.jacobian, slope, self.gamma, self.stiffness)


class Move(NamedTuple):
    """Where a phase went, and in `status` why it gives up, if it does."""

    point: Point
    size: Array
    trials: Array
    status: Array

    @classmethod
    def none(cls, point: Point) -> "Move":
        return cls(point, jnp.zeros((), point.x.dtype), i32(0), i32(RUNNING))


class Patience(NamedTuple):
    """Counts the steps since any of a few measures last fell."""

    marks: Array
    idle: Array

    @classmethod
    def fresh(cls, like: Array) -> "Patience":
        return cls(jnp.full(2, jnp.inf, like.dtype), i32(0))

    def note(self, first: Array, second: Array, factor: Array | float = _PROGRESS) -> "Patience":
        measures = jnp.stack([first, second])
        better = measures < factor * self.marks
        idle = where(jnp.any(better), 0, self.idle + 1)
        return Patience(where(better, measures, self.marks), idle)


def ending(here: Here, x: Array, exhausted: Array, blocked: Array) -> Array:
    """The status of a phase that is at x. `blocked` says that its last step met non-finite f."""
    reach = here.progress.reach
    reason = where(blocked, i32(Status.NONFINITE), i32(Status.STALLED))
    reason = where(jnp.max(jnp.abs(x)) > _FAR * reach, i32(Status.DIVERGED), reason)
    return where(exhausted | has_diverged(x, reach), reason, RUNNING)
