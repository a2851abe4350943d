"""The simplex."""

from math import inf
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon
from jaxvi.terms.base import Landing, Parameter, Slope, Term, coupled_landing, term_class
from jaxvi.terms.kinks import ramp

_MAX_LEVEL_STEPS = 100


@term_class
class Simplex(Term):
    """The indicator of x ≥ 0, Σx = total, on the last axis: mixed strategies, or path flows.

    At a solution f is equal on the entries in use, and no smaller on the others.

    >>> print(jaxvi.Simplex().prox([1.0, 0.5, -1.0], 1.0))
    [0.75 0.25 0.  ]
    """

    total: Parameter = 1.0
    separable = False

    def land(self, x: Array, v: Array, t: Array, smoothing: Array | None = None) -> Landing:
        # The projection ignores a common shift, and a large one would swamp x.
        v = v - lax.stop_gradient(jnp.max(v, -1, keepdims=True))
        return coupled_landing(x, v, *self._projection(x + v, smoothing))

    def project(self, x: Array) -> Array:
        return self._projection(x, None)[0]

    def _projection(self, z: Array, smoothing: Array | None) -> tuple[Array, Slope]:
        """max(z - level, 0), at the level where that sums to the total."""
        total = self.total[..., None]
        z = z - lax.stop_gradient(jnp.max(z, -1, keepdims=True))
        level = _find_level(*lax.stop_gradient((z, total, smoothing)))
        # One more Newton step, in the open, carries the level's derivatives.
        values, slopes = ramp(z - level, smoothing)
        used = _sum(slopes)
        share = 1 / jnp.where(used > 0, used, 1)
        point = values - slopes * share * (_sum(values) - total)
        return jnp.where(point < 0, 0, point), Slope(slopes, ((-share, slopes),))

    def requirements(self, xp: Any) -> dict[str, Any]:
        return {"total must be finite and not negative": (self.total >= 0) & (self.total < inf)}


def _sum(values: Array) -> Array:
    return jnp.sum(values, -1, keepdims=True)


def _find_level(z: Array, total: Array, smoothing: Array | None) -> Array:
    """Newton's method from below. The sum is convex in the level, so it never overshoots."""

    def refine(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        level, _, steps = carry
        values, slopes = ramp(z - level, smoothing)
        used = _sum(slopes)
        rise = (_sum(values) - total) / jnp.where(used > 0, used, 1)
        return level + rise, jnp.any(rise > 4 * epsilon(z) * jnp.abs(level)), steps + 1

    start = jnp.zeros_like(z[..., :1]) - total
    return lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_LEVEL_STEPS), refine, (start, jnp.array(True), 0)
    )[0]
