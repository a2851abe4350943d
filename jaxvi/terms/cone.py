"""The second-order (friction) cone."""

from math import inf
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import where
from jaxvi.terms.base import (
    Parameter,
    ProxJacobian,
    ProxResult,
    Shape,
    Term,
    compensated_prox_result,
    term_class,
)
from jaxvi.terms.smoothing import polar, radial_ratio, smooth_plus


@term_class
class SecondOrderCone(Term):
    """The indicator of ‖x[1:]‖₂ ≤ mu·x[0] and x[0] ≥ 0, on the last axis.

    At a solution f lies in the dual cone and is orthogonal to x. With f a velocity, that is
    the convex relaxation of friction, in which sliding bodies drift apart. `coulomb` is exact.

    >>> print(jaxvi.SecondOrderCone().prox([0.0, 2.0, 0.0], 1.0))
    [1. 1. 0.]
    """

    mu: Parameter = 1.0
    separable = False
    curved = True

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        """The tail may have a step size of its own. In other units it has the head's."""
        head, tail = t[..., :1], t[..., 1:2]
        units = where(_is_head(x) | (head == tail), 1, jnp.sqrt(tail / head))
        return compensated_prox_result(x, v, *self._projection_in(units, x + v, smoothing))

    def project(self, x: Array) -> Array:
        return self._projection_in(self.units(x), x, None)[0]

    def _projection_in(
        self, units: Array, z: Array, smoothing: Array | None
    ) -> tuple[Array, ProxJacobian]:
        scaled = z / units
        point, (diagonal, parts, _) = _projection(scaled, self.mu / units[..., 1], smoothing)
        parts = tuple((left * units, right / units) for left, right in parts)
        point *= units
        # An entry that the projection does not move must not be rounded by the change of units.
        rounding = where(point == scaled * units, z - point, 0)
        return point + lax.stop_gradient(rounding), ProxJacobian(diagonal, parts)

    def units(self, x: Array) -> Array:
        """A wide cone is the standard one with its tail in larger units."""
        return where(_is_head(x), 1, jnp.maximum(self.mu[..., None], 1))

    def interior_direction(self, x: Array) -> Array:
        tail = jnp.minimum(self.mu[..., None] / x.shape[-1], 1)
        return where(x == 0, where(_is_head(x), 1, tail), 0)

    def check_shape(self, shape: Shape, against: str) -> None:
        super().check_shape(shape, against)
        if shape[-1] < 2:
            raise ValueError(
                f"q: SecondOrderCone needs a last axis of 2 or more, but {against} has shape "
                f"{shape}. The cone in one dimension is NonNegative()."
            )

    def parameter_checks(self, xp: ModuleType) -> dict[str, Any]:
        return {"mu must be finite and not negative": (self.mu >= 0) & (self.mu < inf)}


def _is_head(x: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1) == 0


def _projection(z: Array, mu: Array, smoothing: Array | None) -> tuple[Array, ProxJacobian]:
    """In the plane of z and the axis, clip along the cone's edge and along its normal."""
    head, tail = z[..., :1], z[..., 1:]
    mu = jnp.broadcast_to(mu[..., None], head.shape)
    length, direction = polar(tail)
    shrink = 1 / (1 + mu * mu)
    smoothing = None if smoothing is None else smoothing[..., :1]
    # Widths in the ratio mu keep the smoothed map continuous across the axis.
    along, along_slope = smooth_plus(head + mu * length, smoothing)
    depth, depth_slope = smooth_plus(
        mu * head - length, None if smoothing is None else mu * smoothing
    )
    depth_slope = where(mu > 0, depth_slope, 0)
    limit = (mu * mu * along_slope + depth_slope) * shrink
    tangential = radial_ratio((mu * along - depth) * shrink, length, limit, smoothing)
    inside = (along_slope == 1) & (depth_slope == 1)
    tangential = where(inside, 1, tangential)
    new_head = where(inside, head, (along + mu * depth) * shrink)
    edge = jnp.concatenate([jnp.ones_like(mu), mu * direction], -1)
    normal = jnp.concatenate([-mu, direction], -1)
    jacobian = ProxJacobian(
        jnp.broadcast_to(tangential, z.shape),
        (
            ((along_slope - tangential) * shrink * edge, edge),
            ((depth_slope - tangential) * shrink * normal, normal),
        ),
    )
    return jnp.concatenate([new_head, tangential * tail], -1), jacobian
