"""The logarithmic barriers of a term whose ∂q is a polyline, in primal-dual form.

Each has complementary pairs of a slack s and a dual z. Newton's method on s·z = target gives

    z Δs + s Δz = target − s z.

With that, every Δs and Δz is eliminated, which leaves a diagonal matrix for Δx.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import (
    T,
    epsilon,
    i32,
    largest,
    reduce_unrolled,
    safe_divisor,
    sum_of,
    sums,
    where,
)
from jaxvi.terms.base import PiecewiseSmooth, Polyline, call_jitted
from jaxvi.terms.separable_sum import Layout, SeparableSum


class Pairs(NamedTuple):
    """Each has shape (2, ..., *x.shape). Axis 0 is the side, below or above.

    A pair that does not exist, such as that of an infinite bound, stays at 1.
    """

    slack: Array
    dual: Array

    def moved(self, change: "Pairs", alpha: Array) -> "Pairs":
        return Pairs(self.slack + alpha * change.slack, self.dual + alpha * change.dual)

    def inverse_max_step(self, change: "Pairs") -> Array:
        """1/α for the α at which the first slack or dual reaches 0."""
        slack_first = change.slack * self.dual < change.dual * self.slack  # spares a division
        rates = -where(slack_first, *change) / where(slack_first, *self)
        return largest(_over_short_axes(jnp.maximum, rates))[0]

    def only(self, exists: Array, otherwise: float) -> "Pairs":
        return Pairs(where(exists, self.slack, otherwise), where(exists, self.dual, otherwise))


class Bounds(NamedTuple):
    """The slacks are x − lower and upper − x, and the subgradient is y₀ − z_lower + z_upper."""

    lower: Array  # these three have x's shape
    upper: Array
    y0: Array
    exists: Array  # (2, *x.shape)

    @jax.jit
    def centred(self, x: Array, mu: Array, distance: Array) -> Pairs:
        """Pairs with s·z = μ, for an x that is about `distance` inside its bounds."""
        slack = jnp.stack([x - self.lower, self.upper - x])
        slack = jnp.maximum(slack, epsilon(x) * distance[None])
        return Pairs(slack, mu / slack).only(self.exists, 1)

    @jax.jit
    def subgradient(self, pairs: Pairs) -> Array:
        dual = where(self.exists, pairs.dual, 0)
        return self.y0 + (dual[1] - dual[0])

    @jax.jit
    def linearise(self, pairs: Pairs, x: Array, target: Array) -> tuple[Array, Array]:
        """g and H such that the subgradient after a Newton step is g + H·Δx.

        z + Δz = target/s − (z/s) Δs,    Δs = ±Δx
        """
        ratio = where(self.exists, pairs.dual / pairs.slack, 0)
        return self.subgradient(pairs._replace(dual=target / pairs.slack)), ratio[0] + ratio[1]

    @jax.jit
    def back_substitute(self, pairs: Pairs, x: Array, target: Array, d_x: Array) -> Pairs:
        """The Δs and Δz that go with Δx."""
        (s, z), d_s = pairs, _and_its_negative(d_x)
        return Pairs(d_s, (target - z * (s + d_s)) / s).only(self.exists, 0)


class Segments(NamedTuple):
    """A segment that gains dy over dx adds some y in [0, dy] to the subgradient.

    Its pairs are (s₀, z₀ = y) and (s₁, z₁ = dy − y). The slacks say how far x is short of it, or
    past it:

        x = start + (dx/dy)·z₀ − s₀ + s₁

    The methods are those of `Bounds`.
    """

    start: Array  # these three have shape (segments, *x.shape)
    dx_over_dy: Array
    dy: Array
    exists: Array  # (2, segments, *x.shape)

    @jax.jit
    def centred(self, x: Array, mu: Array, distance: Array) -> Pairs:
        """Near the central path, and on it for a vertical segment.

        With o the offset of x from the segment's middle, and w = 2μ/dy + dx/4,

            min(z₀, z₁) = dy/2 · (1 − |o| / (√(o² + w²) + w)),

        here written without cancellation.
        """
        dx = self.dx_over_dy * self.dy
        offset, w = x[None] - self.start - dx / 2, 2 * mu / self.dy + dx / 4
        root = jnp.hypot(offset, w)
        smaller = self.dy / 2 * w / (root + w) * (1 + w / (root + jnp.abs(offset)))
        dual = jnp.stack([smaller, self.dy - smaller])
        dual = where(offset[None] < 0, dual, dual[::-1])
        return Pairs(mu / dual, dual).only(self.exists, 1)

    @jax.jit
    def subgradient(self, pairs: Pairs) -> Array:
        return self._total(pairs.dual[0])

    @jax.jit
    def linearise(self, pairs: Pairs, x: Array, target: Array) -> tuple[Array, Array]:
        d_y, _, hessian = self._eliminate(pairs, x, target)
        return self._total(pairs.dual[0] + d_y), self._total(hessian)

    @jax.jit
    def back_substitute(self, pairs: Pairs, x: Array, target: Array, d_x: Array) -> Pairs:
        d_y, e, hessian = self._eliminate(pairs, x, target)
        d_z = _and_its_negative(d_y + hessian * d_x[None])
        return Pairs(e - pairs.slack / pairs.dual * d_z, d_z).only(self.exists, 0)

    def _eliminate(self, pairs: Pairs, x: Array, target: Array) -> tuple[Array, Array, Array]:
        """Δy at Δx = 0, and e and H, in

        Δs = e − (s/z) Δz,              e = target/z − s
        Δy = H (Δx + r + e₀ − e₁),      H = 1 / (dx/dy + s₀/z₀ + s₁/z₁)

        r is the residual of the segment's equation for x.
        """
        s, z = pairs
        s_over_z, e = s / z, target / z - s
        hessian = 1 / (self.dx_over_dy + s_over_z[0] + s_over_z[1])
        r = x[None] - (self.start + self.dx_over_dy * z[0]) + (s[0] - s[1])
        return hessian * (r + e[0] - e[1]), e, hessian

    def _total(self, values: Array) -> Array:
        return reduce_unrolled(0, jnp.add, where(self.exists[0], values, 0))[0]


Barrier = Bounds | Segments


@jax.jit
def barriers_of(polyline: Polyline) -> list[Barrier]:
    lower, upper, y0 = polyline[:3]
    start, dx, dy = (jnp.moveaxis(part, -1, 0) for part in polyline[3:])
    not_fixed = (lower < upper)[None]
    bounds = Bounds(lower, upper, y0, exists=jnp.isfinite(jnp.stack([lower, upper])) & not_fixed)
    exists, dy = jnp.stack([(dy > 0) & not_fixed] * 2), safe_divisor(dy)
    return [bounds, Segments(start, dx / dy, dy, exists)] if len(dy) else [bounds]


def _and_its_negative(v: Array) -> Array:
    """Stacked. A product vectorises, where a concatenation would not."""
    return jnp.array([1, -1], v.dtype).reshape(2, *[1] * v.ndim) * v[None]


def _over_short_axes(combine: Any, values: Array) -> Array:
    values = reduce_unrolled(0, combine, values)[0]
    return (reduce_unrolled(0, combine, values) if values.ndim > 1 else values).ravel()


class Barriers(NamedTuple):
    """The barriers of all terms. The lists that its methods take have an entry for each barrier."""

    by_block: list[list[Barrier]]  # for each block of x; empty if its prox is smoothed instead
    pair_count: Array

    @classmethod
    def of(cls, q: SeparableSum, like: Array) -> "Barriers":
        blocks = map(q.layout.split, (like, q.step_sizes(jnp.ones_like(like))))
        by_block: list[list[Barrier]] = [
            barriers_of(call_jitted(term, "polyline", x).times(weights))
            if isinstance(term, PiecewiseSmooth)
            else []
            for term, x, weights in zip(q.terms, *blocks, strict=True)
        ]
        counts = (sums(i32(b.exists).ravel())[0] for block in by_block for b in block)
        return cls(by_block, sum(counts, i32(0)).astype(like.dtype))

    def map(self, fn: Callable[..., T], *lists: Sequence[Any]) -> list[T]:
        """`fn(barrier, ...)` for each barrier."""
        each = (barrier for block in self.by_block for barrier in block)
        return [fn(*entries) for entries in zip(each, *lists, strict=True)]

    def split(self, layout: Layout, flat: Array) -> list[Array]:
        """The block of a flat vector that each barrier acts on."""
        blocks = zip(self.by_block, layout.split(flat), strict=True)
        return [block for barriers, block in blocks for _ in barriers]

    def add_up(self, layout: Layout, values: Sequence[Array]) -> Array:
        """As a flat vector, from a block for each barrier."""
        remaining, dtype = iter(values), self.pair_count.dtype
        blocks = [
            sum((next(remaining) for _ in barriers), jnp.zeros(shape, dtype))
            for barriers, shape in zip(self.by_block, layout.shapes, strict=True)
        ]
        return layout.join(blocks)

    def mu(self, pairs: list[Pairs]) -> Array:
        """The mean of s·z."""
        sums = self.map(
            lambda b, p: sum_of(_over_short_axes(jnp.add, where(b.exists, p.slack * p.dual, 0))),
            pairs,
        )
        return sum(sums) / jnp.maximum(self.pair_count, 1)

    def moved(self, pairs: list[Pairs], changes: list[Pairs], alpha: Array) -> list[Pairs]:
        return [own.moved(change, alpha) for own, change in zip(pairs, changes, strict=True)]
