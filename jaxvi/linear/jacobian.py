"""∇f at a point, and the formats in which a solver can ask for it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, finite_or_zero, norm, probe_vectors, reduce_unrolled, where
from jaxvi._backend.precision import dot
from jaxvi._jaxpr.columns import columns_of
from jaxvi.linear import thresholds

Operator = Callable[[Array], Array]

_PROBE_COUNT = 8  # products from which the rows of a matrix-free Jacobian are estimated
_COLUMN_COUNT = 32  # columns from which its 1-norm is


class JacobianEntries(Protocol):
    """A Jacobian with many zeros, in the form in which its solver stores the other entries."""

    def row_sums(self, column_weights: Array, measure: Operator) -> Array: ...

    def with_row_weights(self, weights: Array) -> "JacobianEntries": ...


class EntryPairs(NamedTuple):
    """Each entry ∇fᵢⱼ with ∇fⱼᵢ, in two arrays of one layout. A zero entry may be left out."""

    entry: Array
    mirror: Array
    diagonal: Array  # (n,)
    at_ends: Callable[[Array], tuple[Array, Array]]  # vᵢ and vⱼ of a vector, for each pair
    sum_rows: Operator  # over j, of a value for each pair

    @classmethod
    def of_matrix(cls, matrix: Array) -> "EntryPairs":
        ones = jnp.ones(len(matrix), matrix.dtype)

        def sum_rows(values: Array) -> Array:
            return weighted_row_sums(values, ones, jnp.positive)

        diagonal = sum_rows(where(jnp.eye(len(matrix), dtype=bool), matrix, 0))
        return cls(matrix, matrix.T, diagonal, lambda v: (v[:, None], v[None]), sum_rows)


def weighted_row_sums(matrix: Array, column_weights: Array, measure: Operator) -> Array:
    """A product with ones is quicker than a long sum, which XLA would transpose the matrix for."""
    if measure is jnp.abs and max(matrix.shape) > thresholds.MAX_SINGLE_KERNEL_SIZE:
        return dot(jnp.abs(column_weights), jnp.abs(matrix).T)  # so that sums share one matrix
    terms = measure(matrix * column_weights[None])
    if max(matrix.shape) <= thresholds.MAX_SINGLE_KERNEL_SIZE:
        return reduce_unrolled(1, jnp.add, terms)[:, 0]
    return dot(jnp.ones_like(column_weights), terms.T)


class Jacobian(NamedTuple):
    """∇f at a point, as a product with vectors; also by its entries, if a solver found those."""

    apply: Operator
    point: Array  # (n,)
    matrix: Array | None = None  # (n, n)
    entries: JacobianEntries | None = None
    transpose_of: "Jacobian | None" = None

    @classmethod
    def dense(cls, f: Operator, x: Array) -> "Jacobian":
        # By columns, as JVPs give it and LAPACK takes it, or each branch would transpose it.
        columns = finite_or_zero(columns_of(lambda v: jax.jvp(f, (x,), (v,))[1], x))
        return cls(lambda v: dot(v, columns), x, columns.T)

    @property
    def is_explicit(self) -> bool:
        return self.matrix is not None or self.entries is not None

    def transpose(self) -> "Jacobian":
        if self.transpose_of is not None:
            return self.transpose_of
        if self.matrix is not None:
            matrix = self.matrix.T
            return Jacobian(lambda v: dot(matrix, v), self.point, matrix, transpose_of=self)
        pull_back = jax.linear_transpose(self.apply, self.point)
        return Jacobian(lambda v: pull_back(v)[0], self.point, transpose_of=self)

    def with_row_weights(self, weights: Array) -> "Jacobian":
        """diag(weights)·∇f."""
        return Jacobian(
            lambda v: weights * self.apply(v),
            self.point,
            None if self.matrix is None else weights[:, None] * self.matrix,
            None if self.entries is None else self.entries.with_row_weights(weights),
        )

    def row_norms(self, column_weights: Array) -> Array:
        """The 2-norm of each row of ∇f·diag(column_weights), estimated if it is not explicit."""
        return jnp.sqrt(self.row_sums(column_weights, jnp.square))

    def row_sums(self, column_weights: Array, measure: Operator = jnp.abs) -> Array:
        """Σⱼ measure(∇fᵢⱼ·column_weightsⱼ), estimated if ∇f is not explicit."""
        if self.entries is not None:
            return self.entries.row_sums(column_weights, measure)
        if self.matrix is not None:
            return weighted_row_sums(self.matrix, column_weights, measure)
        directions = probe_vectors((_PROBE_COUNT, self.point.size), self.point.dtype)
        images = finite_or_zero(jax.vmap(self.apply)(directions * column_weights[None]))
        return jnp.mean(measure(images), 0)

    def row_sums_for(self, *column_weights: Array) -> list[Array]:
        """`row_sums` for several weights, with one copy of ∇f's product in the program."""
        if not self.is_explicit:
            return list(jax.lax.map(self.row_sums, jnp.stack(column_weights)))
        if self.entries is None and self.point.size > thresholds.MAX_SINGLE_KERNEL_SIZE:
            return list(jax.vmap(self.row_sums)(jnp.stack(column_weights)))
        return list(map(self.row_sums, column_weights))

    def is_symmetric(self, directions: Array) -> Array:
        """As far as two directions can tell; shape (2, n)."""
        a, b = directions
        forth, back = a * self.apply(b), b * self.apply(a)
        return jnp.abs(jnp.sum(forth - back)) <= epsilon(a) ** 0.6 * (norm(forth) + norm(back))

    def one_norm(self) -> Array:
        """‖∇f‖₁. Without a matrix, only the columns that mirror the largest rows are summed."""
        if self.matrix is not None:
            return jnp.max(jnp.sum(jnp.abs(self.matrix), 0))
        size = self.point.size
        rows = self.row_norms(jnp.ones_like(self.point))
        _, likely = jax.lax.top_k(rows, min(_COLUMN_COUNT, size))
        columns = jax.vmap(self.apply)(jax.nn.one_hot(likely, size, dtype=rows.dtype))
        return jnp.maximum(jnp.max(jnp.sum(jnp.abs(finite_or_zero(columns)), 1)), jnp.max(rows))


class JacobianFormat:
    """Products with vectors, and no entries. The other formats add those."""

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        return Jacobian(jax.linearize(f, x)[1], x)

    def linearize_constant(self, f: Operator, x: Array) -> Jacobian:
        """For an affine f, whose Jacobian will serve every step."""
        return self.linearize(f, x)

    def entry_pairs(self, jacobian: Jacobian) -> EntryPairs | None:
        """The entries of a Jacobian in this format, if they can be found."""
        return None if jacobian.matrix is None else EntryPairs.of_matrix(jacobian.matrix)
