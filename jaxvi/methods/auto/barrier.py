"""The logarithmic barrier of a term whose ∂q is a polyline, in primal-dual form.

A bound gives one complementary pair: the slack s = x − lower, or upper − x, and its dual z.

A segment that gains dy over dx adds some y in [0, dy] to the subgradient. That gives two pairs,
(s₀, z₀ = y) and (s₁, z₁ = dy − y), whose slacks say how far x is short of it or past it:

    x = start + (dx/dy)·z₀ − s₀ + s₁

Newton's method on s·z = target gives z Δs + s Δz = target − s z. With that, every Δs and Δz is
eliminated, which leaves a diagonal matrix for Δx.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import T, epsilon, i32, reduce_unrolled, safe_divisor, where
from jaxvi.terms.base import PiecewiseQuadratic, Polyline, call_jitted
from jaxvi.terms.separable_sum import SeparableSum


class Pairs(NamedTuple):
    """Each has shape (2, 1 + segments, *x.shape).

    Axis 0 is the side, below or above. Axis 1 has the bound, then each segment.
    """

    slack: Array
    dual: Array

    def moved(self, change: "Pairs", alpha: Array) -> "Pairs":
        return Pairs(self.slack + alpha * change.slack, self.dual + alpha * change.dual)

    def inverse_max_step(self, change: "Pairs") -> Array:
        """1/α for the α at which the first slack or dual reaches 0."""
        rates = jnp.maximum(-change.slack / self.slack, -change.dual / self.dual)
        return jnp.max(_over_pairs(jnp.maximum, rates))


BlockPairs = list[Pairs | None]  # for each block of x; None if its term has no barrier


class Barrier(NamedTuple):
    """For one block of x. The pairs of an infinite bound or a flat segment stay at 1."""

    lower: Array  # these three have x's shape
    upper: Array
    y0: Array
    start: Array  # these three have shape (segments, *x.shape)
    dx: Array
    dy: Array
    exists: Array  # shaped like the pairs

    @staticmethod
    @jax.jit
    def of(polyline: Polyline) -> "Barrier":
        lower, upper, y0 = polyline[:3]
        start, dx, dy = (jnp.moveaxis(part, -1, 0) for part in polyline[3:])
        exists = _joined(jnp.isfinite(jnp.stack([lower, upper])), jnp.stack([dy > 0] * 2))
        exists &= (lower < upper)[None, None]
        return Barrier(
            lower=lower, upper=upper, y0=y0, start=start, dx=dx, dy=safe_divisor(dy), exists=exists
        )

    @jax.jit
    def centred(self, x: Array, mu: Array, distance: Array) -> Pairs:
        """Pairs with s·z = μ, for an x that is about `distance` inside its bounds."""
        slack = jnp.stack([x - self.lower, self.upper - x])
        slack = jnp.maximum(slack, epsilon(x) * distance[None])
        slack = _joined(slack, mu / self._centred_duals(x, mu)) if len(self.dy) else slack[:, None]
        return Pairs(where(self.exists, slack, 1), where(self.exists, mu / slack, 1))

    @jax.jit
    def complementarity(self, pairs: Pairs) -> Array:
        """Σ s·z"""
        return jnp.sum(_over_pairs(jnp.add, where(self.exists, pairs.slack * pairs.dual, 0)))

    @jax.jit
    def subgradient(self, pairs: Pairs) -> Array:
        """y₀ − z_lower + z_upper + Σ y"""
        dual = where(self.exists, pairs.dual, 0)
        return self.y0 + (dual[1, 0] - dual[0, 0]) + _over_segments(dual[0, 1:])

    @jax.jit
    def linearise(self, pairs: Pairs, x: Array, target: Array) -> tuple[Array, Array]:
        """g and H such that the subgradient after a Newton step is g + H·Δx.

        For a bound, z + Δz = target/s − (z/s) Δs, with Δs = ±Δx.
        """
        target = jnp.broadcast_to(target, self.exists.shape)
        exists, (slack, dual) = self.exists[:, 0], (part[:, 0] for part in pairs)
        new_dual, ratio = (where(exists, part / slack, 0) for part in (target[:, 0], dual))
        gradient, hessian = self.y0 + (new_dual[1] - new_dual[0]), ratio[0] + ratio[1]
        if len(self.dy):
            d_y, _, segment_hessian = self._eliminate_segments(pairs, x, target)
            gradient += _over_segments(where(self.exists[0, 1:], pairs.dual[0, 1:] + d_y, 0))
            hessian += _over_segments(segment_hessian)
        return gradient, hessian

    @jax.jit
    def back_substitute(self, pairs: Pairs, x: Array, target: Array, d_x: Array) -> Pairs:
        """The Δs and Δz that go with Δx."""
        (slack, dual), target = pairs, jnp.broadcast_to(target, self.exists.shape)
        d_slack = jnp.stack([d_x, -d_x])
        d_dual = (target[:, 0] - dual[:, 0] * (slack[:, 0] + d_slack)) / slack[:, 0]
        change = d_slack[:, None], d_dual[:, None]
        if len(self.dy):
            d_y, e, hessian = self._eliminate_segments(pairs, x, target)
            d_y += hessian * d_x[None]
            d_z = jnp.stack([d_y, -d_y])
            d_s = e - slack[:, 1:] / dual[:, 1:] * d_z
            change = _joined(d_slack, d_s), _joined(d_dual, d_z)
        return Pairs(*(where(self.exists, part, 0) for part in change))

    def _eliminate_segments(
        self, pairs: Pairs, x: Array, target: Array
    ) -> tuple[Array, Array, Array]:
        """Δy at Δx = 0, and e and H, in

        Δs = e − (s/z) Δz,              e = target/z − s
        Δy = H (Δx + r + e₀ − e₁),      H = 1 / (dx/dy + s₀/z₀ + s₁/z₁)

        r is the residual of the segment's equation for x.
        """
        exists, s, z = self.exists[0, 1:], pairs.slack[:, 1:], pairs.dual[:, 1:]
        s_over_z, e, dx_over_dy = s / z, target[:, 1:] / z - s, self.dx / self.dy
        hessian = where(exists, 1 / (dx_over_dy + s_over_z[0] + s_over_z[1]), 0)
        r = x[None] - (self.start + dx_over_dy * z[0]) + (s[0] - s[1])
        return hessian * (where(exists, r, 0) + e[0] - e[1]), e, hessian

    def _centred_duals(self, x: Array, mu: Array) -> Array:
        """z₀ and z₁ of each segment near the central path; exact for a vertical one.

        With o the offset of x from its middle, and w = 2μ/dy + dx/4,

            min(z₀, z₁) = dy/2 · (1 − |o| / (√(o² + w²) + w)),

        here written without cancellation.
        """
        offset = x[None] - self.start - self.dx / 2
        w = 2 * mu / self.dy + self.dx / 4
        root = jnp.hypot(offset, w)
        smaller = self.dy / 2 * w / (root + w) * (1 + w / (root + jnp.abs(offset)))
        duals = jnp.stack([smaller, self.dy - smaller])
        return where(offset[None] < 0, duals, duals[::-1])


def _over_segments(values: Array) -> Array:
    return reduce_unrolled(0, jnp.add, values)[0]


def _over_pairs(combine: Callable[..., Array], values: Array) -> Array:
    return reduce_unrolled(1, combine, reduce_unrolled(0, combine, values))


def _joined(bounds: Array, segments: Array) -> Array:
    return jnp.concatenate([bounds[:, None], segments], 1)


class Barriers(NamedTuple):
    """The same on flat vectors: a barrier for each block of x, or None if its term has none."""

    each: list[Barrier | None]
    pair_count: Array

    @classmethod
    def of(cls, q: SeparableSum, like: Array) -> "Barriers":
        each = [
            Barrier.of(call_jitted(term, "polyline", x))
            if isinstance(term, PiecewiseQuadratic)
            else None
            for term, x in zip(q.terms, q.layout.split(like), strict=True)
        ]
        counts = (jnp.sum(b.exists, dtype=jnp.int32) for b in each if b is not None)
        return cls(each, sum(counts, i32(0)).astype(like.dtype))

    def map(self, fn: Callable[..., T], *per_block: Sequence[Any]) -> list[T | None]:
        """`fn(barrier, ...)` for each block that has a barrier."""
        blocks = zip(self.each, *per_block, strict=True)
        return [None if barrier is None else fn(barrier, *rest) for barrier, *rest in blocks]

    def mu(self, pairs: BlockPairs) -> Array:
        """The mean of s·z."""
        sums = [total for total in self.map(Barrier.complementarity, pairs) if total is not None]
        return sum(sums) / jnp.maximum(self.pair_count, 1)

    def moved(self, pairs: BlockPairs, changes: BlockPairs, alpha: Array) -> BlockPairs:
        return self.map(lambda _, own, change: own.moved(change, alpha), pairs, changes)
