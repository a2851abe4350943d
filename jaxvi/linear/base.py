"""The Newton system, and what a solver of it provides."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxvi._arrays import (
    PyTree,
    epsilon,
    finite_or_zero,
    norm,
    probe_vectors,
    reduce_unrolled,
    where,
)
from jaxvi._jaxpr.columns import columns_of
from jaxvi._jaxpr.sparsity import detect_pattern
from jaxvi._solution.info import SolverKind
from jaxvi.linear import thresholds
from jaxvi.terms.separable_sum import BlockProxJacobian

Operator = Callable[[Array], Array]
# Of the right-hand side and a relative residual, at which only an iterative solver stops.
Solve = Callable[[Array, Array | float], Array]

_PROBE_COUNT = 8  # products from which the rows of a matrix-free Jacobian are estimated
_COLUMN_COUNT = 32  # columns from which its 1-norm is


class JacobianEntries(Protocol):
    """A Jacobian with many zeros, in the form in which its solver stores the other entries."""

    def row_sums(self, column_weights: Array, measure: Operator) -> Array: ...

    def with_row_weights(self, weights: Array) -> "JacobianEntries": ...


class EntryPairs(NamedTuple):
    """Each entry ∇fᵢⱼ with ∇fⱼᵢ, as two matrices or as two lists."""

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
        return jnp.abs(column_weights) @ jnp.abs(matrix).T  # so that many sums share one matrix
    terms = measure(matrix * column_weights[None])
    if max(matrix.shape) <= thresholds.MAX_SINGLE_KERNEL_SIZE:
        return reduce_unrolled(1, jnp.add, terms)[:, 0]
    return jnp.ones_like(column_weights) @ terms.T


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
        if x.size <= thresholds.MAX_JACFWD_SIZE:
            columns = finite_or_zero(jax.jacfwd(f)(x).T)
        else:
            columns = finite_or_zero(columns_of(lambda v: jax.jvp(f, (x,), (v,))[1], x))
        return cls(lambda v: v @ columns, x, columns.T)

    @property
    def is_explicit(self) -> bool:
        return self.matrix is not None or self.entries is not None

    def transpose(self) -> "Jacobian":
        if self.transpose_of is not None:
            return self.transpose_of
        if self.matrix is not None:
            return Jacobian(self.matrix.T.dot, self.point, self.matrix.T, transpose_of=self)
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


class NewtonSystem(NamedTuple):
    """The matrix I − P + P (∇f + diag(shift)) / γ: the paper's (4.32) with its rows scaled.

    P is the Jacobian of the prox with step sizes 1/γ, so P/γ is symmetric.
    """

    jacobian: Jacobian
    prox_jacobian: BlockProxJacobian
    gamma: Array  # (n,)
    shift: Array  # (n,): regularisation, and the Hessian of a barrier or a proximal term
    units: Array | None = None  # (n,): of its rows, in which a dense LU then chooses its pivots

    def apply(self, v: Array) -> Array:
        return self.combine(v, finite_or_zero(self.jacobian.apply(v)))

    def combine(self, v: Array, image: Array) -> Array:
        """The product with v, given ∇f v."""
        return (v - self.prox_jacobian.apply(v)) + self.prox_jacobian.apply(
            (image + self.shift * v) / self.gamma
        )

    def matrix(self) -> Array:
        assert self.jacobian.matrix is not None
        identity = jnp.eye(self.gamma.size, dtype=self.gamma.dtype)
        return jax.vmap(self.combine, 1, 1)(identity, self.jacobian.matrix)

    def solver_by(self, factorise: Callable[[Array], Operator]) -> Solve:
        """A solver from a factorisation of the dense matrix, with its rows in their `units`."""
        if (units := self.units) is None:
            solve = factorise(self.matrix())
            return lambda rhs, rtol: solve(rhs)
        solve = factorise(self.matrix() / units[:, None])
        return lambda rhs, rtol: solve(rhs / units)

    def diagonal_form(self) -> tuple[Array, Array]:
        """For a diagonal P, the a and b with which the matrix is diag(a) + diag(b) ∇f."""
        p = self.prox_jacobian.diagonal()
        return (1 - p) + p * (self.shift / self.gamma), p / self.gamma


def static_regularisation(gamma: Array) -> Array:
    """A shift just above rounding error, which lets a singular but consistent system through."""
    return max(4 * epsilon(gamma), 1e-13) * gamma


class SymbolicProblem(NamedTuple):
    """What a solver may ask about the problem, once, before any real number is known.

    The flat vector holds x's `primal_size` entries, then the multipliers. The functions take
    the flat vector and a list of arrays like `parameters`.
    """

    vector: jax.ShapeDtypeStruct
    primal_size: int
    parameters: list[jax.ShapeDtypeStruct]
    indices: Callable[[int], np.ndarray | None]  # an integer parameter's value, unless traced
    f: Callable[[Array, PyTree], Array]
    constraint_part: Callable[[Array, PyTree], Array]  # what the constraints add to f
    prox_pattern_fn: Callable[[Array, PyTree], Array] | None  # the blocks whose P is matrix-free
    is_separable: bool
    eliminable_count: int  # the inequalities, if ∇f has the form of a `KKTMatrix`; otherwise 0

    def pattern(self, fn: Callable[[Array, PyTree], Array], max_entries: int) -> csr_array:
        """Where the Jacobian of one of these functions can be nonzero."""
        return detect_pattern(fn, self.vector, self.parameters, self.indices, max_entries)


class LinearSolver:
    """Immutable settings for solving the Newton system."""

    kind = SolverKind.UNKNOWN
    is_direct = True  # False: it stops at the `rtol` that it is given

    def prepare(self, symbolic: SymbolicProblem) -> "LinearSolver":
        """Check that the problem fits, and return the solver specialised to it."""
        return self

    def describe(self) -> str:
        """For `verbose=True`."""
        return str(self.kind)

    def workspace_size(self, size: int) -> int:
        """Roughly how many numbers one instance holds during a step."""
        return 100 * size

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        return Jacobian(jax.linearize(f, x)[1], x)

    def linearize_constant(self, f: Operator, x: Array) -> Jacobian:
        """For an affine f, whose Jacobian will serve every step."""
        return self.linearize(f, x)

    def entry_pairs(self, jacobian: Jacobian) -> EntryPairs | None:
        """The entries of a Jacobian from `linearize`, if this solver can find them."""
        return None if jacobian.matrix is None else EntryPairs.of_matrix(jacobian.matrix)

    def factorise(self, system: NewtonSystem) -> Solve:
        """Do the work that right-hand sides can share. A failure shows as non-finite solutions."""
        raise NotImplementedError

    def solve(self, system: NewtonSystem, rhs: Array, rtol: Array | float) -> Array:
        """For a single right-hand side, which some solvers can do for less."""
        return self.factorise(system)(rhs, rtol)

    def solve_well_conditioned(self, system: NewtonSystem, rhs: Array, rtol: float) -> Array:
        """As `solve`, for a system that is probably well conditioned."""
        return self.solve(system, rhs, rtol)

    def init_lagged(self, like: Array) -> PyTree:
        """The cache that `solve_lagged` starts from."""
        return None

    def solve_lagged(
        self, system: NewtonSystem, rhs: Array, rtol: Array, cache: PyTree, may_lag: Array
    ) -> tuple[Array, Solve, PyTree]:
        """For one of a sequence of systems: its solution, a solver for others, and the new cache.

        If it `may_lag`, a solver may work inexactly from an earlier Jacobian.
        """
        solve = self.factorise(system)
        return solve(rhs, rtol), solve, cache
