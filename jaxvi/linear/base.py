"""The Newton system, and what a solver of it provides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, finite_or_zero, probes
from jaxvi.terms.product import BlockSlope

Operator = Callable[[Array], Array]

_PROBE_COUNT = 8
_COLUMN_COUNT = 32


class Jacobian(NamedTuple):
    """∇f at a point, as a product with vectors; also as a matrix when that is small."""

    apply: Operator
    point: Array
    matrix: Array | None = None
    transpose_of: "Jacobian | None" = None

    def transpose(self) -> "Jacobian":
        if self.transpose_of is not None:
            return self.transpose_of
        if self.matrix is not None:
            return Jacobian(self.matrix.T.dot, self.point, self.matrix.T, self)
        pull_back = jax.linear_transpose(self.apply, self.point)
        return Jacobian(lambda v: pull_back(v)[0], self.point, None, self)

    def row_norms(self, column_weights: Array) -> Array:
        """The 2-norm of each row of ∇f·diag(column_weights), estimated if there is no matrix."""
        if self.matrix is not None:
            squares = (self.matrix * column_weights[None]) ** 2
            # Written out, a short sum fuses with its neighbours; as a reduction it does not.
            return jnp.sqrt(sum(squares.T) if len(squares) <= 8 else jnp.sum(squares, 1))
        directions = probes((_PROBE_COUNT, self.point.size), self.point.dtype)
        images = finite_or_zero(jax.vmap(self.apply)(directions * column_weights[None]))
        return jnp.sqrt(jnp.mean(images**2, 0))

    def one_norm(self) -> Array:
        """‖∇f‖₁. Without a matrix, only the columns that mirror the largest rows are summed."""
        if self.matrix is not None:
            return jnp.max(jnp.sum(jnp.abs(self.matrix), 0))
        size = self.point.size
        rows = self.row_norms(jnp.ones_like(self.point))
        _, likely = jax.lax.top_k(rows, min(_COLUMN_COUNT, size))
        columns = jax.vmap(self.apply)(jax.nn.one_hot(likely, size, dtype=rows.dtype))
        return jnp.maximum(jnp.max(jnp.sum(jnp.abs(finite_or_zero(columns)), 1)), jnp.max(rows))


class NewtonSystem(NamedTuple):
    """The matrix I − P + P (∇f + diag(shift)) / γ: the paper's (4.32) with its rows scaled.

    γ is constant on each block that P couples, so the two commute.
    """

    jacobian: Jacobian
    slope: BlockSlope
    gamma: Array
    shift: Array

    def apply(self, v: Array) -> Array:
        return self.combine(v, self.jacobian.apply(v))

    def combine(self, v: Array, image: Array) -> Array:
        """The product with v, given ∇f v."""
        return (v - self.slope.apply(v)) + self.slope.apply((image + self.shift * v) / self.gamma)


class Unknowns(NamedTuple):
    """What a solver may ask about the problem, once, before any number is known.

    The flat vector holds x's `primal_size` entries, then the multipliers. The functions take
    the flat vector and a pytree like `parameters`.
    """

    vector: jax.ShapeDtypeStruct
    primal_size: int
    parameters: Any
    f: Callable[[Array, Any], Array]
    constraint_part: Callable[[Array, Any], Array]  # what the constraints add to f
    opaque_prox: Callable[[Array, Any], Array] | None  # the blocks whose slope is an operator
    on_flat: Callable[[Callable[[Any], Any]], Operator]  # lifts a map of x's structure


class LinearSolver:
    """Immutable settings for solving the Newton system."""

    def prepare(self, unknowns: Unknowns) -> "LinearSolver":
        """Check that the problem fits, and return the solver specialised to it."""
        return self

    def working_numbers(self, size: int) -> int:
        """Roughly how many numbers one instance holds during a step."""
        return 100 * size

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        return Jacobian(jax.linearize(f, x)[1], x)

    def solve(self, system: NewtonSystem, rhs: Array, accuracy: Array | float) -> Array:
        """A solution, or non-finite values. Only an iterative solver stops at `accuracy`."""
        raise NotImplementedError

    def solve_tame(self, system: NewtonSystem, rhs: Array, accuracy: float) -> Array:
        """As `solve`, for a system that is probably well conditioned."""
        return self.solve(system, rhs, accuracy)

    def memory(self, like: Array) -> Any:
        """What `solve_next` starts from."""
        return None

    def solve_next(
        self, system: NewtonSystem, rhs: Array, accuracy: Array, memory: Any
    ) -> tuple[Array, Any]:
        """Roughly solve the next of a sequence of systems, using what the last one left."""
        return self.solve(system, rhs, accuracy), memory

    def solve_fully(self, system: NewtonSystem, rhs: Array) -> Array:
        """As `solve`, for a derivative: nothing downstream will correct an error."""
        return self.solve(system, rhs, epsilon(rhs) ** 0.75)

    def solve_transposed(self, system: NewtonSystem, rhs: Array) -> Array:
        """`solve_fully` with the transposed matrix, through the Newton system of ∇fᵀ.

        With s = P w / γ, the equation Mᵀw = b says w = b + γs − (∇fᵀ + shift)s. Multiplying
        that by P / γ leaves a Newton system for s.
        """
        flipped = system._replace(jacobian=system.jacobian.transpose())
        s = self.solve_fully(flipped, system.slope.apply(rhs / system.gamma))
        return (rhs - flipped.jacobian.apply(s) - system.shift * s) + system.gamma * s
