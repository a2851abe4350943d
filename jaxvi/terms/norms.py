"""Terms of the Euclidean norm on the last axis, whose proxes only rescale."""

from math import inf
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import where
from jaxvi.terms.base import (
    Parameter,
    ProxJacobian,
    ProxResult,
    Term,
    compensated_prox_result,
    term_class,
)
from jaxvi.terms.smoothing import polar, radial_ratio, smooth_clip


def _ball_projection(
    z: Array, radius: Array, smoothing: Array | None
) -> tuple[Array, ProxJacobian]:
    length, direction = polar(z)
    smoothing = None if smoothing is None else smoothing[..., :1]
    image, radial = smooth_clip(length, -radius, radius, smoothing)
    tangential = radial_ratio(image, length, radial, smoothing)
    jacobian = ProxJacobian(
        jnp.broadcast_to(tangential, z.shape), (((radial - tangential) * direction, direction),)
    )
    return where(radial == 0, image * direction, tangential * z), jacobian


@term_class
class Ball(Term):
    """The indicator of ‖x‖₂ ≤ radius, on the last axis.

    >>> print(jaxvi.Ball(5.0).prox([6.0, 8.0], 1.0))
    [3. 4.]
    """

    radius: Parameter
    separable = False
    curved = True

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        return compensated_prox_result(
            x, v, *_ball_projection(x + v, self.radius[..., None], smoothing)
        )

    def project(self, x: Array) -> Array:
        return _ball_projection(x, self.radius[..., None], None)[0]

    def parameter_checks(self, xp: ModuleType) -> dict[str, Any]:
        return {"radius must not be negative or NaN": self.radius >= 0}


@term_class
class GroupL2(Term):
    """weight·‖x‖₂ on the last axis: Tresca friction, or the group lasso.

    >>> print(jaxvi.GroupL2(5.0).prox([[6.0, 8.0], [1.0, 1.0]], 1.0))
    [[3. 4.]
     [0. 0.]]
    """

    weight: Parameter
    separable = False
    has_smoothed_kinks = True

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        # Moreau's decomposition: the prox removes the projection on the dual ball.
        projection, dual = _ball_projection(x + v, t[..., :1] * self.weight[..., None], smoothing)
        ((left, right),) = dual.rank_one
        jacobian = ProxJacobian(1 - dual.diagonal, ((-left, right),))
        at_zero = ~jnp.any(jacobian.free(), -1, keepdims=True)
        return ProxResult(
            where(at_zero, 0, jacobian.diagonal * (x + v)),
            where(at_zero, -x, v - projection),
            jacobian,
        )

    def parameter_checks(self, xp: ModuleType) -> dict[str, Any]:
        return {"weight must be finite and not negative": (self.weight >= 0) & (self.weight < inf)}
