"""A polyline as complementary pairs, for an interior-point method.

A bound is one pair: the distance from it, and the force that it exerts. A segment adds a force
between 0 and its rise, which makes two pairs: that force against how far x is short of the
segment, and the rest of the rise against how far x is past it. Newton's method on
slack · force = target eliminates them all into a diagonal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, reduce_unrolled, safe_divisor, where
from jaxvi.terms.base import Polyline


class Pairs(NamedTuple):
    """Axis 0 is the side, below or above. Axis 1 has the bound, then each segment."""

    slack: Array
    force: Array

    def moved(self, change: "Pairs", size: Array) -> "Pairs":
        return Pairs(self.slack + size * change.slack, self.force + size * change.force)

    def steepest_fall(self, change: "Pairs") -> Array:
        """The reciprocal of the step size at which a slack or a force reaches 0."""
        falls = jnp.maximum(-change.slack / self.slack, -change.force / self.force)
        return jnp.max(_for_each_entry(jnp.maximum, falls))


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
        live = _joined(jnp.isfinite(jnp.stack([lower, upper])), jnp.stack([rise > 0] * 2))
        live &= (lower < upper)[None, None]
        return Barrier(lower, upper, base, start, run, safe_divisor(rise), live)

    @jax.jit
    def centred(self, x: Array, gap: Array, width: Array) -> Pairs:
        """Pairs for an interior x, each with the product `gap`."""
        bounds = jnp.maximum(jnp.stack([x - self.lower, self.upper - x]), epsilon(x) * width[None])
        slack = _joined(bounds, gap / self._shares(x, gap)) if len(self.rise) else bounds[:, None]
        return Pairs(where(self.live, slack, 1), where(self.live, gap / slack, 1))

    @jax.jit
    def total_product(self, pairs: Pairs) -> Array:
        return jnp.sum(_for_each_entry(jnp.add, where(self.live, pairs.slack * pairs.force, 0)))

    @jax.jit
    def force(self, pairs: Pairs) -> Array:
        """The subgradient that the pairs stand for."""
        force = where(self.live, pairs.force, 0)
        return self.base + (force[1, 0] - force[0, 0]) + _summed(force[0, 1:])

    @jax.jit
    def linearised(self, pairs: Pairs, x: Array, target: Array) -> tuple[Array, Array]:
        """The subgradient after a Newton step with Δx = 0, and its slope in Δx."""
        target = jnp.broadcast_to(target, self.live.shape)
        live, (slack, force) = self.live[:, 0], (part[:, 0] for part in pairs)
        pushes, slopes = (where(live, part / slack, 0) for part in (target[:, 0], force))
        push, slope = self.base + (pushes[1] - pushes[0]), slopes[0] + slopes[1]
        if len(self.rise):
            gain, _, stiffness = self._segments(pairs, x, target)
            push += _summed(where(self.live[0, 1:], pairs.force[0, 1:] + gain, 0))
            slope += _summed(stiffness)
        return push, slope

    @jax.jit
    def change(self, pairs: Pairs, x: Array, target: Array, step: Array) -> Pairs:
        """The Newton step of the pairs that goes with x's `step`."""
        (slack, force), target = pairs, jnp.broadcast_to(target, self.live.shape)
        moves = jnp.stack([step, -step])
        pushes = (target[:, 0] - force[:, 0] * (slack[:, 0] + moves)) / slack[:, 0]
        change = moves[:, None], pushes[:, None]
        if len(self.rise):
            gain, alone, stiffness = self._segments(pairs, x, target)
            gain += stiffness * step[None]
            gains = jnp.stack([gain, -gain])
            shifts = alone - slack[:, 1:] / force[:, 1:] * gains
            change = _joined(moves, shifts), _joined(pushes, gains)
        return Pairs(*(where(self.live, part, 0) for part in change))

    def _segments(self, pairs: Pairs, x: Array, target: Array) -> tuple[Array, Array, Array]:
        """Each force's change if x stays, the slacks' if the forces do, and that force's slope."""
        live, slack, force = self.live[0, 1:], pairs.slack[:, 1:], pairs.force[:, 1:]
        give, alone, lean = slack / force, target[:, 1:] / force - slack, self.run / self.rise
        stiffness = where(live, 1 / (lean + give[0] + give[1]), 0)
        mismatch = x[None] - (self.start + lean * force[0]) + (slack[0] - slack[1])
        return stiffness * (where(live, mismatch, 0) + alone[0] - alone[1]), alone, stiffness

    def _shares(self, x: Array, gap: Array) -> Array:
        """How the two forces of each segment divide its rise."""
        offset = x[None] - self.start - self.run / 2
        blur = 2 * gap / self.rise + self.run / 4
        root = jnp.hypot(offset, blur)
        less = self.rise / 2 * blur / (root + blur) * (1 + blur / (root + jnp.abs(offset)))
        shares = jnp.stack([less, self.rise - less])
        return where(offset[None] < 0, shares, shares[::-1])


def _summed(segments: Array) -> Array:
    return reduce_unrolled(0, jnp.add, segments)[0]


def _for_each_entry(combine: Any, values: Array) -> Array:
    return reduce_unrolled(1, combine, reduce_unrolled(0, combine, values))


def _joined(bounds: Array, segments: Array) -> Array:
    return jnp.concatenate([bounds[:, None], segments], 1)
