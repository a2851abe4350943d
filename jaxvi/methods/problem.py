"""The problem as the methods see it: on flat vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, largest, norm
from jaxvi.linear.base import Jacobian, LinearSolver, Operator
from jaxvi.terms.product import FlatLanding, Product

_RUNAWAY = 1e14  # times the size of the start


class Point(NamedTuple):
    x: Array
    fx: Array


class Problem(NamedTuple):
    """0 ∈ f(x) + ∂q(x), with the solver for its Newton systems."""

    f: Operator
    q: Product
    linear: LinearSolver

    def at(self, x: Array) -> Point:
        return Point(x, self.f(x))

    def prox_step(
        self, point: Point, gamma: Array | float, smoothing: Array | None = None
    ) -> FlatLanding:
        """The approximation step (4.15): `step` is u_γ(x), and NaN wherever f is not finite."""
        t = 1 / jnp.asarray(gamma, point.x.dtype)
        landing = self.q.land(point.x, -t * point.fx, t, smoothing)
        return landing._replace(step=jnp.where(jnp.isfinite(point.fx), landing.step, jnp.nan))

    def residual(self, point: Point, gamma: Array | float = 1.0) -> Array:
        """‖u_γ(x)‖; with γ = 1, the natural residual."""
        return norm(self.prox_step(point, gamma).step)

    def inside(self, x: Array, distance: Array | float) -> Array:
        return x + distance * jnp.maximum(jnp.abs(x), 1) * self.q.inward(x)

    def smooth_point(self, x: Array) -> Array:
        """Where to differentiate f: just off the edge of dom q, where √x has no slope."""
        return self.inside(x, epsilon(x) ** 0.8)

    def jacobian(self, x: Array) -> Jacobian:
        return self.linear.linearize(self.f, self.smooth_point(x))


def has_run_away(x: Array, start: Array) -> Array:
    return largest(x) > _RUNAWAY * (1 + largest(start))
