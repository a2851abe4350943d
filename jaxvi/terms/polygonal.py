"""The paper's term (6.48): the graph of each ∂qᵢ is a monotone polyline."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import i32, safe_divisor, where
from jaxvi.terms.base import Parameter, Polyline, ProxJacobian, ProxResult, Shape, term_class
from jaxvi.terms.intervals import Bounded
from jaxvi.terms.smoothing import chks_correction


@term_class
class Polygonal(Bounded):
    """A separable, convex, piecewise linear-quadratic q, given by the graph of ∂q (6.48).

    The graph of ∂qᵢ joins the points (xi[i, j], eta[i, j]) and goes on vertically at both
    ends, so dom qᵢ = [xi[i, 0], xi[i, -1]]. Neither may decrease along j. Rows may be lists of
    different lengths, or be padded by repeating the last point. One row serves every i.

    >>> cost_of_change = jaxvi.Polygonal(xi=[0, 2, 2, 5], eta=[-1, -1, 1, 1])
    >>> print(cost_of_change.prox([-4.0, 2.5, 4.0], 1.0))
    [0. 2. 3.]
    """

    xi: Parameter
    eta: Parameter

    def __post_init__(self) -> None:
        if _is_rows(self.xi) and _is_rows(self.eta):
            lengths = [len(row) for row in self.xi], [len(row) for row in self.eta]
            if lengths[0] != lengths[1] or 0 in lengths[0]:
                raise ValueError(
                    "Polygonal's xi and eta need matching, non-empty rows, but their lengths "
                    f"are {lengths[0]} and {lengths[1]}."
                )
        for name, rows in vars(self).items():
            if _is_rows(rows):
                width = max(len(row) for row in rows)
                padded = [[*row, *[row[-1]] * (width - len(row))] for row in rows]
                object.__setattr__(self, name, padded)
        super().__post_init__()

    def bounds(self) -> tuple[Array, Array]:
        return self.xi[..., 0], self.xi[..., -1]

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        shape = self.parameter_shape(x.shape)
        xi, eta = jnp.broadcast_to(self.xi, shape), jnp.broadcast_to(self.eta, shape)

        def beyond(xi_j: Array, eta_j: Array) -> Array:
            """How far v overshoots the value that the prox would take to breakpoint j."""
            return v - (xi_j - x) - t * eta_j

        overshoot = jax.vmap(beyond, in_axes=-1, out_axes=-1)(xi, eta)
        xi_a, xi_b, eta_a, eta_b = _segment(xi, eta, overshoot > 0)
        slope = _segment_slope(xi_a, xi_b, t * (eta_b - eta_a))
        near = where(x == 0, slope * v, x)
        xi_c, eta_c = _reference_point(near, xi_a, xi_b, eta_a, eta_b, self._at_zero())
        residual = (1 - slope) * (xi_c - x) + slope * (v - t * eta_c)
        point = where(slope == 0, xi_a, jnp.clip(x + residual, xi_a, xi_b))
        if smoothing is not None:
            slopes = _segment_slope(xi[..., :-1], xi[..., 1:], t[..., None] * jnp.diff(eta))
            bends = jnp.diff(slopes, prepend=0, append=0)
            d_value, d_slope = chks_correction(overshoot, overshoot > 0, smoothing[..., None])
            residual += jnp.sum(bends * d_value, -1)
            slope = jnp.clip(slope + jnp.sum(bends * d_slope, -1), 0, 1)
        return ProxResult(point, residual, ProxJacobian(slope))

    def polyline(self, x: Array) -> Polyline:
        shape = self.parameter_shape(x.shape)
        xi, eta = jnp.broadcast_to(self.xi, shape), jnp.broadcast_to(self.eta, shape)
        # A fused multiply-add can make the difference of equal products slightly negative.
        dx, dy = jnp.maximum(jnp.diff(xi), 0), jnp.maximum(jnp.diff(eta), 0)
        return Polyline(
            lower=xi[..., 0], upper=xi[..., -1], y0=eta[..., 0], start=xi[..., :-1], dx=dx, dy=dy
        )

    def parameter_shape(self, shape: Shape) -> Shape:
        return (*shape, np.shape(self.xi)[-1])

    def check_shape(self, shape: Shape, against: str) -> None:
        xi, eta = np.shape(self.xi), np.shape(self.eta)
        if not xi or xi[-1:] != eta[-1:] or xi[-1] == 0:
            raise ValueError(
                "q: Polygonal's xi and eta need the same, positive number of breakpoints on "
                f"their last axis, but have shapes {xi} and {eta}."
            )
        super().check_shape(shape, against)

    def parameter_checks(self, xp: ModuleType) -> dict[str, Any]:
        # Compare, never subtract: a fused multiply-add can make equal products differ.
        return {
            "xi must be finite": xp.isfinite(self.xi),
            "eta must be finite": xp.isfinite(self.eta),
            "polyline is not monotone: xi must not decrease": self.xi[..., 1:] >= self.xi[..., :-1],
            "polyline is not monotone: eta must not decrease": self.eta[..., 1:]
            >= self.eta[..., :-1],
        }

    def canonicalise(self, x: Any) -> Any:
        term = super().canonicalise(x)
        return _PreparedPolygonal(term.xi, term.eta, term._at_zero())

    def _at_zero(self) -> Array:
        return _intercept(*jnp.broadcast_arrays(self.xi, self.eta))


@term_class
class _PreparedPolygonal(Polygonal):
    """With what every prox needs worked out once."""

    intercept: Parameter

    def _at_zero(self) -> Array:
        return self.intercept


def _segment(xi: Array, eta: Array, passed: Array) -> list[Array]:
    """ξ and η at both ends of the segment after the `passed` breakpoints.

    Before the first breakpoint and past the last, both ends are the same point.
    """
    number, width = jnp.sum(passed, -1, dtype=jnp.int32), xi.shape[-1]
    # Indices into the flat arrays, from which XLA gathers twice as fast as along an axis.
    rows = jnp.arange(0, xi.size, width, dtype=jnp.int32)[None]
    ends = rows + jnp.clip(number.reshape(1, -1) + i32(np.array([[-1], [0]])), 0, width - 1)
    pairs = (
        values.ravel().at[ends].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for values in (xi, eta)
    )
    return [end.reshape(number.shape) for pair in pairs for end in pair]


def _segment_slope(left: Array, right: Array, dy: Array) -> Array:
    """P on a segment. The prox says which segment; x does not, as it does in (6.49)."""
    sloped, dx = right > left, right - left
    return where(sloped, dx / where(sloped, dx + dy, 1), 0)


def _reference_point(
    x: Array, xi_a: Array, xi_b: Array, eta_a: Array, eta_b: Array, intercept: Array
) -> tuple[Array, Array]:
    """The point of a segment from which to measure x: the nearest of its ends and ξ = 0.

    Measured from a far end, a small x and its subgradient would be lost to cancellation.
    """
    second = jnp.abs(x - xi_b) < jnp.abs(x - xi_a)
    xi, eta = where(second, xi_b, xi_a), where(second, eta_b, eta_a)
    central = (xi_a < 0) & (xi_b > 0) & (jnp.abs(x) < jnp.abs(x - xi))
    return where(central, 0, xi), where(central, intercept, eta)


@jax.jit
def _intercept(xi: Array, eta: Array) -> Array:
    """η where a sloped segment crosses ξ = 0, if one does."""
    xi_a, xi_b, eta_a, eta_b = _segment(xi, eta, xi < 0)
    dx, info = safe_divisor(xi_b - xi_a), jnp.finfo(xi.dtype)
    power_of_two = lax.stop_gradient(lax.reduce_precision(dx, info.nexp, 0))
    cross = _difference_of_products(eta_a, xi_b / power_of_two, eta_b, xi_a / power_of_two)
    return cross / (dx / power_of_two)


def _difference_of_products(a: Array, b: Array, c: Array, d: Array) -> Array:
    """ab − cd, from halves whose products are exact (Dekker)."""

    def halves(value: Array) -> tuple[Array, Array]:
        info = jnp.finfo(value.dtype)
        high = lax.stop_gradient(lax.reduce_precision(value, info.nexp, (info.nmant - 1) // 2))
        return high, value - high

    (a, a_low), (b, b_low), (c, c_low), (d, d_low) = map(halves, (a, b, c, d))
    middle = (a * b_low - c * d_low) + (a_low * b - c_low * d)
    return (a * b - c * d) + middle + (a_low * b_low - c_low * d_low)


def _is_rows(value: Any) -> bool:
    def is_row(row: Any) -> bool:
        return isinstance(row, list | tuple) or np.ndim(row) == 1

    return isinstance(value, list | tuple) and bool(value) and all(map(is_row, value))
