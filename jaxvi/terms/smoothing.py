"""Scalar building blocks of the proxes, exact or smoothed.

They select with `where`: JAX would give `clip` the derivative 1/2 on a bound, and `norm`
the derivative NaN at 0.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import reduce_unrolled, where


def chks_correction(distance: Array, past: Array, smoothing: Array) -> tuple[Array, Array]:
    """What smoothing adds to max(distance, 0), and to its slope.

    The smooth version is (d + √(d² + 4ε²))/2, the prox of a logarithmic barrier, after Chen,
    Harker, Kanzow and Smale. `past` says which side of the kink the exact slope was read from.
    """
    info = jnp.finfo(distance.dtype)
    magnitude = jnp.minimum(jnp.abs(distance), float(info.max) ** 0.5 / 4)  # of an infinite bound
    square = magnitude * magnitude + 4 * smoothing * smoothing
    root = jnp.sqrt(jnp.maximum(square, float(info.tiny)))
    d_value = 2 * smoothing * (smoothing / (root + magnitude))
    return d_value, where(past, -d_value, d_value) / root


def smooth_plus(v: Array, smoothing: Array | None) -> tuple[Array, Array]:
    """max(v, 0) and its slope."""
    value, slope = where(v <= 0, 0, v), (v > 0).astype(v.dtype)
    if smoothing is None:
        return value, slope
    d_value, d_slope = chks_correction(v, v > 0, smoothing)
    return value + d_value, slope + d_slope


def smooth_clip(
    v: Array, lower: Array, upper: Array, smoothing: Array | None
) -> tuple[Array, Array]:
    """clip(v, lower, upper) and its slope, which is 0 on a bound."""
    below, above = v <= lower, v >= upper
    value = where(below, lower, where(above, upper, v))
    slope = (~below & ~above).astype(v.dtype)
    if smoothing is None:
        return value, slope
    d_value, d_slope = chks_correction(v - lower, ~below, smoothing)
    upper_d_value, upper_d_slope = chks_correction(v - upper, above & ~(below & above), smoothing)
    return value + (d_value - upper_d_value), slope + (d_slope - upper_d_slope)


def polar(z: Array) -> tuple[Array, Array]:
    """Length and direction along the last axis. The direction of 0 is the first axis."""
    peak = lax.stop_gradient(reduce_unrolled(-1, jnp.maximum, jnp.abs(z)))
    zero = peak == 0
    z = z / where(zero, 1, peak)  # or its squares could overflow or vanish
    length = jnp.sqrt(where(zero, 1, reduce_unrolled(-1, jnp.add, z * z)))
    first_axis = (lax.broadcasted_iota(jnp.int32, z.shape, z.ndim - 1) == 0).astype(z.dtype)
    return peak * length, where(zero, first_axis, z / length)


def radial_ratio(image: Array, length: Array, limit: Array, smoothing: Array | None) -> Array:
    """image / length for a radial map, or its `limit` where that quotient is all rounding."""
    cutoff = 0 if smoothing is None else float(jnp.finfo(length.dtype).eps) ** 0.5 * smoothing
    central = length <= cutoff
    return where(central, limit, image / where(central, 1, length))
