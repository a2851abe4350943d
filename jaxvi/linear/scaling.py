"""Choosing γ, the metric of the prox, for a step: cheaply, and with x still far from a solution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import any_of, i32, largest, safe_divisor, sums, where
from jaxvi._backend.control_flow import cond_any
from jaxvi.linear.jacobian import Jacobian
from jaxvi.terms.separable_sum import SeparableSum

_ESTIMATE_SPREAD = 8.0
_EVEN_SPREAD = 2.0  # further sweeps would change little


def equilibrate(
    jacobian: Jacobian,
    q: SeparableSum,
    sweeps: int,
    col_scale: Array | None = None,
    flat_scale: Array | float = 1.0,
) -> Array:
    """Positive γ for which the rows of ∇f / √(γᵢγⱼ) have norms near 1.

    The first sweep measures x in `col_scale`, or in q's `units`; with ones it gives the row norms.
    Each further sweep also evens out the columns. If ∇f is 0, γ is `flat_scale`.
    """
    units = q.units(jacobian.point)
    col_scale = units if col_scale is None else col_scale

    def shared(rows: Array) -> Array:
        return q.block_average(rows * units**2) / units**2

    def measure(previous: Array) -> Array:
        rows = _row_sizes(jacobian, previous) / previous
        known = (rows > 0) & jnp.isfinite(rows)
        summed = where(known, rows if jacobian.is_explicit else jnp.log(rows), 0)
        total, known_count = sums(summed, known.astype(rows.dtype))
        typical = total / jnp.maximum(known_count, 1)
        if not jacobian.is_explicit:
            # These are estimates, and a small difference between them is only noise.
            typical = jnp.exp(typical)
            known &= (rows > typical * _ESTIMATE_SPREAD) | (rows < typical / _ESTIMATE_SPREAD)
        return where(known, rows, safe_divisor(where(typical > 0, typical, flat_scale)))

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = measure(carry[0])
        greatest, inverse_of_least = largest(rows, 1 / rows)
        even = greatest * inverse_of_least <= _EVEN_SPREAD
        return lax.rsqrt(shared(rows)), where(even, 0, carry[1] - 1)

    if sweeps == 1:
        return shared(measure(col_scale))
    return lax.while_loop(lambda carry: carry[1] > 0, sweep, (col_scale, i32(sweeps)))[0] ** -2


def _row_sizes(jacobian: Jacobian, col_scale: Array) -> Array:
    """The 2-norms, or the 1-norms where squares overflow, as for log x at a tiny x."""
    norms = jacobian.row_norms(col_scale)
    if not jacobian.is_explicit:
        return norms
    overflows = norms == jnp.inf
    return cond_any(
        any_of(overflows), lambda: where(overflows, jacobian.row_sums(col_scale), norms), norms
    )
