"""The problem as the methods see it: on flat vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import (
    all_of,
    any_of,
    epsilon,
    largest,
    norm,
    norm_inf,
    probe_vectors,
    safe_divisor,
    tiny,
    where,
)
from jaxvi.linear.base import LinearSolver
from jaxvi.linear.jacobian import Jacobian, Operator
from jaxvi.terms.separable_sum import BlockProxJacobian, FlatProxResult, SeparableSum


class Point(NamedTuple):
    x: Array  # (n,)
    fx: Array  # (n,)

    @property
    def is_finite(self) -> Array:
        return all_of(jnp.isfinite(self.fx))


class Linearised(NamedTuple):
    jacobian: Jacobian
    product: Operator  # with ∇f, through f itself: a matrix rounds small terms into large ones


class Problem(NamedTuple):
    """0 ∈ f(x) + ∂q(x), with the solver for its Newton systems.

    x ends with the multipliers of any constraints, and f is then the KKT map.
    """

    f: Operator
    q: SeparableSum
    linear: LinearSolver
    primal_size: int
    is_affine: bool
    has_affine_constraints: bool
    # ∇gᵀλ + ∇hᵀμ at the x of one flat vector, with the multipliers of another; then −g and −h
    constraint_gradient: Callable[[Array, Array], Array] | None = None
    # A random sum of the terms that the parameters add to each constraint, at a flat vector
    constraint_data: Operator | None = None
    may_ignore_rows: bool = False  # a masked entry, or an inequality that is −inf
    has_custom_derivative: bool = False
    fixed_jacobian: Jacobian | None = None
    on_cpu: bool = True

    @property
    def is_constrained(self) -> bool:
        return self.primal_size < self.q.layout.size

    @property
    def is_primal(self) -> Array:
        """Which entries are not multipliers."""
        return jnp.arange(self.q.layout.size) < self.primal_size

    def on_both_sides(self, x: Array, move: Array) -> Array:
        """x ± move in dom q, shape (2, n).

        An entry on a bound, or a block at a cone's apex, may be stopped on one side. It then takes
        a shorter step to the other.
        """
        q = self.q
        sides = jax.vmap(q.project)(jnp.stack([x + move, x - move]))
        distances = jax.vmap(q.block_average)(jnp.abs(sides - x[None]))
        stopped = (distances == 0) & (q.is_separable(x) | q.is_curved(x))[None]
        return where(stopped, x[None] + 0.7 * (sides[::-1] - x[None]), sides)

    def at(self, x: Array) -> Point:
        return Point(x, self.f(x))

    def with_derivative(self, x: Array, direction: Array) -> tuple[Point, Array]:
        """The point and ∇f(x)·direction, from one copy of f.

        A custom rule may give another value than f does, so f is then called apart.
        """
        fx, derivative = jax.jvp(self.f, (x,), (direction,))
        return self.at(x) if self.has_custom_derivative else Point(x, fx), derivative

    def with_slopes(self, x: Array, direction: Array) -> tuple[Point, Array]:
        """The same, where only the product's size counts. A known ∇f then spares a JVP."""
        if self.fixed_jacobian is None or not self.fixed_jacobian.is_explicit:
            return self.with_derivative(x, direction)
        return self.at(x), self.fixed_jacobian.row_sums(direction)

    def prox_step(
        self, point: Point, gamma: Array | float, smoothing: Array | None = None
    ) -> FlatProxResult:
        """The approximation step (4.15): `residual` is u_γ(x), and NaN where f is not finite."""
        t = 1 / jnp.asarray(gamma, point.x.dtype)
        prox = self.q.prox_with_jacobian(point.x, -t * point.fx, t, smoothing)
        return prox._replace(residual=where(jnp.isfinite(point.fx), prox.residual, jnp.nan))

    def residual_norm(self, point: Point, gamma: Array | float = 1.0) -> Array:
        """‖u_γ(x)‖; with γ = 1, the natural residual."""
        return norm(self.prox_step(point, gamma).residual)

    def relative_residual(self, point: Point, gamma: Array) -> Array:
        """u_γ(x) against x, by their largest entries in the units that γ gives them."""
        u, x = (jnp.sqrt(gamma) * v for v in (self.prox_step(point, gamma).residual, point.x))
        of_u, of_x = largest(jnp.abs(u), jnp.abs(x))
        return of_u / safe_divisor(of_x)

    def jacobian(self, x: Array) -> Jacobian:
        """∇f for a step from x."""
        return self.fixed_jacobian or self.linear.format.linearize(self.f, self.off_boundary(x))

    def linearise(self, x: Array) -> Linearised:
        product = jax.linearize(self.f, x)[1]
        return Linearised(self.fixed_jacobian or self.linear.format.linearize(product, x), product)

    def off_boundary(self, x: Array) -> Array:
        """Where to differentiate f for a step: slightly inside dom q, as √x needs at 0."""
        magnitude = where(x == 0, safe_divisor(norm_inf(x[: self.primal_size])), jnp.abs(x))
        return x + epsilon(x) ** 0.8 * magnitude * self.q.interior_direction(x)

    def perturb_inward(self, x: Array) -> Array:
        """Where to differentiate f accurately in any units: barely off the boundary."""
        distance = where(x == 0, tiny(x) ** 0.4, 2 * epsilon(x) * jnp.abs(x))
        return x + distance * self.q.interior_direction(x)

    def has_nonfinite_derivative(self, x: Array, prox_jacobian: BlockProxJacobian) -> Array:
        """Whether ∇f is not finite in a row that the prox leaves free.

        A `Jacobian` holds 0 in such places. That will do for a step, but not for a conclusion.
        """
        signs = probe_vectors(x.shape, x.dtype)
        _, change = jax.jvp(self.f, (self.perturb_inward(x),), (signs,))
        return any_of(prox_jacobian.apply(where(jnp.isfinite(change), 0, signs)) != 0)

    def with_row_weights(self, weights: Array) -> "Problem":
        """0 ∈ W(f + ∂q), which has the same solutions if only equations have negative weights."""
        fixed = self.fixed_jacobian
        return self._replace(
            f=lambda x: weights * self.f(x),
            q=self.q._replace(weights=jnp.abs(weights)),
            fixed_jacobian=None if fixed is None else fixed.with_row_weights(weights),
        )

    def with_fixed_jacobian(self, like: Array) -> "Problem":
        """An affine f is differentiated once, outside the loop."""
        if not self.is_affine:
            return self
        x = self.q.project(jnp.zeros_like(like))
        return self._replace(fixed_jacobian=self.linear.format.linearize_constant(self.f, x))
