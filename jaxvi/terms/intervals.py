"""Terms with at most one kink inside an interval: no term, bounds, and weighted |x|."""

from math import inf
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import where
from jaxvi.terms.base import Landing, Parameter, Polyline, Slope, Term, term_class
from jaxvi.terms.smoothing import clamp, ramp


@term_class
class Zero(Term):
    """q = 0: solve the equation f(x) = 0.

    >>> print(jaxvi.solve(lambda x: x**2 - 4, jaxvi.Zero(), 1.0).x.round(3))
    2.0
    """

    def land(self, x: Array, v: Array, t: Array, smoothing: Array | None = None) -> Landing:
        return Landing(x + v, v, Slope(jnp.ones_like(v)))

    def polyline(self, x: Array) -> Polyline:
        return Polyline.flat(x, -inf, inf)

    def land_on_hull(self, x: Array, v: Array, t: Array) -> Landing:
        return self.land(x, v, t)


@term_class
class NonNegative(Term):
    """The indicator of x ≥ 0: the complementarity problem 0 ≤ x ⊥ f(x) ≥ 0.

    >>> print(jaxvi.NonNegative().prox([-1.0, 2.0], 1.0))
    [0. 2.]
    """

    def land(self, x: Array, v: Array, t: Array, smoothing: Array | None = None) -> Landing:
        point, slope = ramp(x + v, smoothing)
        exact, _ = ramp(x + v, None)
        return Landing(point, where(x + v <= 0, -x, v) + (point - exact), Slope(slope))

    def project(self, x: Array) -> Array:
        return jnp.maximum(x, 0)

    def polyline(self, x: Array) -> Polyline:
        return Polyline.flat(x, 0, inf)

    def land_on_hull(self, x: Array, v: Array, t: Array) -> Landing:
        return Zero().land(x, v, t)


class Bounded(Term):
    """A separable term whose domain is an interval."""

    def bounds(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def project(self, x: Array) -> Array:
        return jnp.clip(x, *self.bounds())

    def inward(self, x: Array) -> Array:
        lower, upper = self.bounds()
        return where(x <= lower, 1, where(x >= upper, -1, super().inward(x)))

    def polyline(self, x: Array) -> Polyline:
        return Polyline.flat(x, *self.bounds())

    def land_on_hull(self, x: Array, v: Array, t: Array) -> Landing:
        lower, upper = self.bounds()
        moves = jnp.broadcast_to(lower < upper, x.shape)
        step = where(moves, v, lower - x)
        return Landing(x + step, step, Slope(moves.astype(x.dtype)))

    def confine(self, x: Array, free: Landing, smoothing: Array | None) -> Landing:
        """Clip to the interval the landing of the same term without its bounds."""
        lower, upper = self.bounds()
        step, slope = clamp(free.step, lower - x, upper - x, smoothing)
        point = where(free.step >= upper - x, upper, free.point)
        point = where(free.step <= lower - x, lower, point)
        return Landing(point, step, Slope(slope * free.slope.diagonal))


def _bound_requirements(lower: Any, upper: Any, xp: Any) -> dict[str, Any]:
    return {
        "lower must not be NaN or +inf": lower < inf,
        "upper must not be NaN or -inf": upper > -inf,
        "bounds are crossed: lower must not exceed upper": xp.less_equal(lower, upper),
    }


@term_class
class Box(Bounded):
    """The indicator of lower ≤ x ≤ upper. Bounds may be infinite or equal.

    At a solution f ≥ 0 on a lower bound, f ≤ 0 on an upper one, and f = 0 between.

    >>> print(jaxvi.solve(lambda x: x - 5, jaxvi.Box(0, 2), 1.0).x)
    2.0
    """

    lower: Parameter = -inf
    upper: Parameter = inf

    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def land(self, x: Array, v: Array, t: Array, smoothing: Array | None = None) -> Landing:
        return self.confine(x, Zero().land(x, v, t), smoothing)

    def requirements(self, xp: Any) -> dict[str, Any]:
        return _bound_requirements(self.lower, self.upper, xp)


@term_class
class L1(Bounded):
    """Σ weight·|x − center| on lower ≤ x ≤ upper: a cost of change, or the lasso.

    >>> print(jaxvi.L1(1.0).prox([-3.0, 0.5, 2.0], 1.0))
    [-2.  0.  1.]
    """

    weight: Parameter
    center: Parameter = 0.0
    lower: Parameter = -inf
    upper: Parameter = inf

    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def land(self, x: Array, v: Array, t: Array, smoothing: Array | None = None) -> Landing:
        reach, to_center = t * self.weight, self.center - x
        offset = v - to_center
        stuck = (jnp.abs(offset) <= reach) & (reach > 0)
        step = where(stuck, to_center, v - where(offset < 0, -reach, reach))
        slope = (~stuck).astype(v.dtype)
        point = where(stuck, self.center, x + step)
        if smoothing is not None:
            pull, pull_slope = clamp(offset, -reach, reach, smoothing)
            step = where(smoothing > 0, v - pull, step)
            slope = where(smoothing > 0, 1 - pull_slope, slope)
        return self.confine(x, Landing(point, step, Slope(slope)), smoothing)

    def polyline(self, x: Array) -> Polyline:
        weight, center = jnp.full_like(x, self.weight), jnp.full_like(x, self.center)[..., None]
        kink = {"start": center, "run": jnp.zeros_like(center), "rise": 2 * weight[..., None]}
        return super().polyline(x)._replace(base=-weight, **kink)

    def requirements(self, xp: Any) -> dict[str, Any]:
        return {
            "weight must be finite and not negative": (self.weight >= 0) & (self.weight < inf),
            "center must be finite": xp.isfinite(self.center),
            **_bound_requirements(self.lower, self.upper, xp),
        }
