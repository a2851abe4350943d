"""Negative entropy, whose gradient is a logarithm."""

from math import inf
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import safe_divisor, tiny, where
from jaxvi.terms.base import (
    Parameter,
    PiecewiseSmooth,
    Polyline,
    ProxJacobian,
    ProxResult,
    term_class,
)

_NEWTON_STEPS = 6  # these reach rounding error from a log y that is at most 1 too large


@term_class
class Entropy(PiecewiseSmooth):
    """Σ weight·(x log x − x) on x ≥ 0, so that f(x) + weight·log x = 0 at a solution.

    That is chemical equilibrium, logit choice, or entropic transport. Each entry is found to its
    own relative accuracy, down to 1e-270 in float64 and 1e-24 in float32. A smaller one may be 0.

    >>> sol = jaxvi.solve(lambda x: jnp.array([0.0, 50.0]), jaxvi.Entropy(), jnp.ones(2))
    >>> print(jnp.log(sol.x).round(3) + 0)
    [  0. -50.]
    """

    weight: Parameter = 1.0
    resolves_small_entries = True
    has_smooth_part = True

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        a = t * self.weight
        a += where(a < tiny(x), tiny(x), 0)  # a sum, so that a weight of 0 keeps its derivative
        y = _root(x + v, a, smoothing)
        log_y, barrier, slope = _derivatives(y, a, smoothing)
        # Where y is large, the equation gives y − x more accurately than the subtraction does.
        accurate = (1 - slope) * (y - x) + slope * (v - a * log_y + barrier)
        residual = lax.stop_gradient(accurate) + ((y - x) - lax.stop_gradient(y - x))
        return ProxResult(where(slope > 0.5, x + residual, y), residual, ProxJacobian(slope))

    def project(self, x: Array) -> Array:
        return jnp.maximum(x, 0)

    def polyline(self, x: Array) -> Polyline:
        return Polyline.flat(x, 0, inf)

    def smooth_part(self, x: Array) -> tuple[Array, Array]:
        return self.weight * jnp.log(safe_divisor(x)), where(x > 0, self.weight / x, 0)

    def parameter_checks(self, xp: ModuleType) -> dict[str, Any]:
        return {"weight must be finite and not negative": (self.weight >= 0) & (self.weight < inf)}


@jax.custom_jvp
def _root(z: Array, a: Array, s: Array | None) -> Array:
    """The y > 0 with y + a·log y − s²/y = z. For s = 0, a scaled Wright omega function of z.

    If y solves this for z, then s²/y does for 2a·log s − z. So it is enough to find a y ≥ s, where
    the left side is convex in log y, and Newton's method converges from above.
    """
    log_s, lowest = -inf if s is None else jnp.log(s), 4 * jnp.log(jnp.asarray(tiny(z), z.dtype))
    is_reflected = z < a * log_s
    z = where(is_reflected, 2 * a * log_s - z, z)

    def newton_step(_: Array, log_y: Array) -> Array:
        y, barrier = jnp.exp(log_y), 0 if s is None else jnp.exp(2 * log_s - log_y)
        return jnp.maximum(log_y - (y + a * log_y - barrier - z) / (y + a + barrier), lowest)

    # Since s²/y ≤ s, and ω(c) ≤ log(1 + exp(c)), the first guess is too large.
    upper_z = z if s is None else z + s
    excess = upper_z - a * jnp.log(a)
    softplus = jnp.maximum(excess, 0) + a * jnp.log1p(jnp.exp(-jnp.abs(excess) / a))
    guess = where(excess < -a, upper_z / a, jnp.log(softplus))
    log_y = lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.maximum(guess, lowest))
    return jnp.exp(where(is_reflected, 2 * log_s - log_y, log_y))


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, a, s), (d_z, d_a, d_s), y = primals, tangents, _root(*primals)
    log_y, _, slope = _derivatives(y, a, s)
    change = d_z - log_y * d_a
    return y, slope * (change if s is None else change + 2 * s / safe_divisor(y) * d_s)


def _derivatives(y: Array, a: Array, s: Array | None) -> tuple[Array, Array | float, Array]:
    """log y, s²/y and dy/dz, all finite where y has underflowed."""
    barrier = 0.0 if s is None else s * (s / safe_divisor(y))
    return jnp.log(safe_divisor(y)), barrier, y / (y + a + barrier)
