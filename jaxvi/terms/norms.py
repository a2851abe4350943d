"""Terms of the Euclidean norm on the last axis, whose proxes only rescale."""

from math import inf
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import where
from jaxvi.terms.base import Landing, Parameter, Slope, Term, coupled_landing, term_class
from jaxvi.terms.smoothing import clamp, polar, stretch


def _ball_projection(z: Array, radius: Array, smoothing: Array | None) -> tuple[Array, Slope]:
    length, direction = polar(z)
    smoothing = None if smoothing is None else smoothing[..., :1]
    image, along = clamp(length, -radius, radius, smoothing)
    across = stretch(image, length, along, smoothing)
    slope = Slope(jnp.broadcast_to(across, z.shape), (((along - across) * direction, direction),))
    return where(along == 0, image * direction, across * z), slope


@term_class
class Ball(Term):
    """The indicator of ‖x‖₂ ≤ radius, on the last axis.

    >>> print(jaxvi.Ball(5.0).prox([6.0, 8.0], 1.0))
    [3. 4.]
    """

    radius: Parameter
    separable = False
    curved = True

    def land(self, x: Array, v: Array, t: Array, smoothing: Array | None = None) -> Landing:
        return coupled_landing(x, v, *_ball_projection(x + v, self.radius[..., None], smoothing))

    def project(self, x: Array) -> Array:
        return _ball_projection(x, self.radius[..., None], None)[0]

    def requirements(self, xp: Any) -> dict[str, Any]:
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

    def land(self, x: Array, v: Array, t: Array, smoothing: Array | None = None) -> Landing:
        # Moreau's decomposition: the prox removes the projection on the dual ball.
        pull, dual = _ball_projection(x + v, t[..., :1] * self.weight[..., None], smoothing)
        ((left, right),) = dual.rank_one
        slope = Slope(1 - dual.diagonal, ((-left, right),))
        stuck = ~jnp.any(slope.free(), -1, keepdims=True)
        return Landing(where(stuck, 0, slope.diagonal * (x + v)), where(stuck, -x, v - pull), slope)

    def requirements(self, xp: Any) -> dict[str, Any]:
        return {"weight must be finite and not negative": (self.weight >= 0) & (self.weight < inf)}
