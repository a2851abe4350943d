"""The simplex."""

from math import inf
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, safe_divisor, where
from jaxvi.terms.base import (
    BlockedStep,
    Parameter,
    PiecewiseSmooth,
    Polyline,
    ProxJacobian,
    ProxResult,
    Shape,
    term_class,
)
from jaxvi.terms.smoothing import smooth_plus

_MAX_THRESHOLD_STEPS = 100


@term_class
class Simplex(PiecewiseSmooth):
    """The indicator of x ≥ 0, Σx = total, on the last axis: mixed strategies, or path flows.

    At a solution f is equal on the entries in use, and no smaller on the others. Entries
    where `mask` is false are 0 whatever f is there, which gives simplices of different lengths.

    >>> print(jaxvi.Simplex().prox([1.0, 0.5, -1.0], 1.0))
    [0.75 0.25 0.  ]
    >>> print(jaxvi.Simplex(mask=[False, True, True]).prox([1.0, 0.5, 0.0], 1.0))
    [0.   0.75 0.25]
    """

    total: Parameter = 1.0
    mask: Parameter = None
    separable = False

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        """max(x + v − t·threshold, 0), at the threshold where that sums to the total."""
        allowed, total = self._allowed(x), self.total[..., None]
        # The projection ignores a constant added to f, and a large one would swamp x.
        scaled = self.apply_mask(v) / t
        v = t * (scaled - lax.stop_gradient(_greatest(scaled, allowed)))

        def at_threshold(
            threshold: Array, x: Array, v: Array, t: Array, smoothing: Any
        ) -> tuple[Array, Array]:
            moved = v - t * threshold
            value, slope = smooth_plus(x + moved, smoothing)
            residual = where(x + moved <= 0, -x, moved) + (value - smooth_plus(x + moved, None)[0])
            return where(allowed, residual, -x), where(allowed, slope, 0)

        sum_defect = total - _sum(x)
        lowest = _greatest((x + v - total) / t, allowed)
        threshold = _solve_threshold(
            at_threshold, *lax.stop_gradient((lowest, sum_defect, (x, v, t, smoothing)))
        )
        # One more Newton step, outside the loop, carries the threshold's derivatives.
        residual, slope = _enforce_sum(*at_threshold(threshold, x, v, t, smoothing), t, sum_defect)
        # A total of 0 can only grow, and the cheapest entry would take all of that.
        cheapest = lax.argmax(where(allowed, v / t, -inf), x.ndim - 1, jnp.int32)[..., None]
        takes = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1) == cheapest
        takes &= allowed & (_sum(slope.diagonal) == 0)
        residual += where(takes, total - lax.stop_gradient(total), 0)
        return ProxResult(where(x + residual < 0, 0, x + residual), residual, slope)

    def project(self, x: Array) -> Array:
        # Sharing out a rounding error would bury an entry that is tiny but matters.
        total, kept = self.total[..., None], self.apply_mask(jnp.maximum(x, 0))
        rounding = 4 * epsilon(x) * total
        inside = (_sum(jnp.abs(kept - x)) <= rounding) & (jnp.abs(_sum(kept) - total) <= rounding)
        nearest = self.prox_with_jacobian(jnp.zeros_like(x), x, jnp.ones_like(x)).point
        near = (_sum(jnp.abs(nearest - x)) <= x.shape[-1] * rounding) & (_sum(kept) > 0)
        rescaled = kept * (total / safe_divisor(_sum(kept)))
        return where(inside, kept, where(near, rescaled, nearest))

    def short_of_bounds(self, step: BlockedStep, margin: Array) -> Array:
        multiplier = _sum(step.f * step.end) / safe_divisor(_sum(step.end))  # of Σx = total
        near_bound = step._replace(f=step.f - multiplier).logarithmic(margin)
        point = where(step.end > 0, step.end, near_bound)
        return point * (self.total[..., None] / safe_divisor(_sum(point)))

    def block_average(self, values: Array) -> Array:
        """This prox takes a step size for each entry."""
        return values

    def share_row_weight(self, values: Array) -> Array:
        return super().block_average(values)

    def polyline(self, x: Array) -> Polyline:
        return Polyline.flat(x, 0, where(self._movable(x), inf, 0))

    def project_affine_hull(self, x: Array, v: Array, t: Array) -> ProxResult:
        moves = self._movable(x)
        residual, slope = _enforce_sum(
            where(moves, v, -x), moves.astype(x.dtype), t, self.total[..., None] - _sum(x)
        )
        return ProxResult(x + residual, residual, slope)

    def apply_mask(self, values: Array) -> Array:
        return values if self.mask is None else where(self._allowed(values), values, 0)

    def field_shapes(self, shape: Shape) -> dict[str, Shape]:
        return {"total": shape[:-1]} | ({} if self.mask is None else {"mask": shape})

    def parameter_checks(self, xp: ModuleType) -> dict[str, Any]:
        rules = {"total must be finite and not negative": (self.total >= 0) & (self.total < inf)}
        if self.mask is not None:
            some = xp.any(xp.atleast_1d(self.mask) != 0, -1)
            rules["mask must leave an entry wherever total is positive"] = some | (self.total == 0)
        return rules

    def _allowed(self, like: Array) -> Array:
        return jnp.broadcast_to(True if self.mask is None else self.mask != 0, like.shape)

    def _movable(self, like: Array) -> Array:
        return self._allowed(like) & (self.total[..., None] > 0)


def _sum(values: Array) -> Array:
    return jnp.sum(values, -1, keepdims=True)


def _greatest(values: Array, allowed: Array) -> Array:
    greatest = jnp.max(where(allowed, values, -inf), -1, keepdims=True)
    return where(greatest == -inf, 0, greatest)


def _enforce_sum(
    residual: Array, slopes: Array, t: Array, sum_defect: Array
) -> tuple[Array, ProxJacobian]:
    """Move the threshold, to first order, so that the step sums to `sum_defect`."""
    shares = slopes * t / safe_divisor(_sum(slopes * t))
    return residual - shares * (_sum(residual) - sum_defect), ProxJacobian(
        slopes, ((-shares, slopes),)
    )


def _solve_threshold(at_threshold: Any, lowest: Array, sum_defect: Array, arrays: Any) -> Array:
    """Newton's method from below. The sum is convex in the threshold, so it never overshoots."""
    t = arrays[2]

    def refine(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        threshold, _, steps = carry
        residual, slopes = at_threshold(threshold, *arrays)
        increment = (_sum(residual) - sum_defect) / safe_divisor(_sum(slopes * t))
        return (
            threshold + increment,
            jnp.any(increment > 4 * epsilon(t) * jnp.abs(threshold)),
            steps + 1,
        )

    return lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_THRESHOLD_STEPS),
        refine,
        (lowest, jnp.array(True), 0),
    )[0]
