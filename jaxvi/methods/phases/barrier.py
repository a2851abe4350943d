"""A polyline as complementary pairs, for an interior-point method.

A bound is one pair: the distance from it, and the force that it exerts. A segment adds a force
between 0 and its rise, which makes two pairs: that force against how far x is short of the
segment, and the rest of the rise against how far x is past it. Newton's method on
slack · force = target eliminates them all into a diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, positive_or_one
from jaxvi.terms.base import Polyline


class Pairs(NamedTuple):
    """Axis 0 is the side, below or above. Axis 1 has the bound, then each segment."""

    slack: Array
    force: Array

    def moved(self, change: "Pairs", size: Array) -> "Pairs":
        return Pairs(self.slack + size * change.slack, self.force + size * change.force)

    def steepest_fall(self, change: "Pairs") -> Array:
        """The reciprocal of the step size at which a slack or a force reaches 0."""
        return jnp.max(jnp.maximum(-change.slack / self.slack, -change.force / self.force))


class Barrier(NamedTuple):
    """The pairs of one block of x. Those of an infinite bound or a flat segment stay at 1."""

    lower: Array
    upper: Array
    base: Array
    start: Array  # these three have the segments on axis 0
    run: Array
    rise: Array
    live: Array  # shaped like the pairs

    @staticmethod
    @jax.jit
    def of(polyline: Polyline) -> "Barrier":
        lower, upper, base = polyline[:3]
        start, run, rise = (jnp.moveaxis(part, -1, 0) for part in polyline[3:])
        bounded = jnp.isfinite(jnp.stack([lower, upper]))
        live = jnp.concatenate([bounded[:, None], jnp.stack([rise > 0] * 2)], 1)
        live &= (lower < upper)[None, None]
        return Barrier(lower, upper, base, start, run, positive_or_one(rise), live)

    @jax.jit
    def centred(self, x: Array, gap: Array, width: Array) -> Pairs:
        """Pairs for an interior x, each with the product `gap`."""
        bounds = jnp.maximum(jnp.stack([x - self.lower, self.upper - x]), epsilon(x) * width)
        offset = x[None] - self.start - self.run / 2
        blur = 2 * gap / self.rise + self.run / 4
        root = jnp.hypot(offset, blur)
        less = self.rise / 2 * blur / (root + blur) * (1 + blur / (root + jnp.abs(offset)))
        shares = jnp.stack([less, self.rise - less])
        shares = jnp.where(offset[None] < 0, shares, shares[::-1])
        slack = jnp.concatenate([bounds[:, None], gap / shares], 1)
        return Pairs(jnp.where(self.live, slack, 1), jnp.where(self.live, gap / slack, 1))

    def products(self, pairs: Pairs) -> Array:
        return jnp.where(self.live, pairs.slack * pairs.force, 0)

    @jax.jit
    def force(self, pairs: Pairs) -> Array:
        """The subgradient that the pairs stand for."""
        force = jnp.where(self.live, pairs.force, 0)
        return self.base + (force[1, 0] - force[0, 0]) + jnp.sum(force[0, 1:], 0)

    def mismatch(self, pairs: Pairs, x: Array) -> Array:
        """For each segment, how far x is from where its slacks and force would put it."""
        along = self.start + self.run / self.rise * pairs.force[0, 1:]
        return jnp.where(
            self.live[0, 1:], x[None] - along + (pairs.slack[0, 1:] - pairs.slack[1, 1:]), 0
        )

    @jax.jit
    def linearised(self, pairs: Pairs, x: Array, target: Array) -> tuple[Array, Array]:
        """The subgradient after a Newton step with Δx = 0, and its slope in Δx."""
        still = self.change(pairs, x, target, jnp.zeros_like(x))
        bounds = jnp.where(self.live[:, 0], pairs.force[:, 0] / pairs.slack[:, 0], 0)
        stiffness = bounds[0] + bounds[1] + jnp.sum(self._stiffness(pairs), 0)
        return self.force(pairs.moved(still, jnp.ones((), x.dtype))), stiffness

    @jax.jit
    def change(self, pairs: Pairs, x: Array, target: Array, step: Array) -> Pairs:
        """The Newton step of the pairs that goes with x's `step`."""
        slack, force = pairs
        wanted = target - slack * force
        bound_slack = jnp.stack([step, -step])
        bound_force = (wanted[:, 0] - force[:, 0] * bound_slack) / slack[:, 0]
        alone = wanted[:, 1:] / force[:, 1:]
        gain = self._stiffness(pairs) * (step[None] + self.mismatch(pairs, x) + alone[0] - alone[1])
        segment_force = jnp.stack([gain, -gain])
        segment_slack = alone - slack[:, 1:] / force[:, 1:] * segment_force
        parts = (bound_slack, segment_slack), (bound_force, segment_force)
        joined = (jnp.concatenate([bound[:, None], segment], 1) for bound, segment in parts)
        return Pairs(*(jnp.where(self.live, part, 0) for part in joined))

    def _stiffness(self, pairs: Pairs) -> Array:
        give = pairs.slack[:, 1:] / pairs.force[:, 1:]
        return jnp.where(self.live[0, 1:], 1 / (self.run / self.rise + give[0] + give[1]), 0)
