"""Sparse factorisations and multigrid, for a Jacobian found by coloured JVPs."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csr_array

from jaxvi._arrays import epsilon, finite_or_zero, norm, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._backend.host_callback import HostCallback
from jaxvi._jaxpr.sparsity import NotSparseError, pattern_from
from jaxvi._solution.info import SolverKind
from jaxvi.linear import thresholds
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve, SymbolicProblem
from jaxvi.linear.coloring import Coloring, Entries
from jaxvi.linear.jacobian import Jacobian
from jaxvi.linear.krylov.gmres import gmres
from jaxvi.linear.sparse.assembly import BorderedAssembler, CooIndices, DiagonalAssembler
from jaxvi.terms.separable_sum import BlockProxJacobian

_REPAIR_PRODUCTS = 40


@dataclasses.dataclass(frozen=True)
class Sparse(LinearSolver):
    """Sparse factorisation, on the host, of a Jacobian found by coloured JVPs.

    Args:
        pattern: Where ∇f can be nonzero, for the flattened x: a SciPy sparse matrix, a JAX
            `BCOO` or `BCSR`, or a boolean matrix. With None it is detected from f's program.
    """

    pattern: Any = dataclasses.field(default=None, compare=False)
    _digest: bytes = dataclasses.field(default=b"", init=False, repr=False)

    def __post_init__(self) -> None:
        if self.pattern is not None:
            pattern = _read_pattern(self.pattern).tocoo()
            indices = np.concatenate([pattern.shape, pattern.row, pattern.col])
            object.__setattr__(self, "pattern", pattern)
            object.__setattr__(self, "_digest", hashlib.sha256(indices.tobytes()).digest())

    def prepare(self, symbolic: SymbolicProblem) -> LinearSolver:
        size, primal = symbolic.vector.size, symbolic.primal_size
        if self.pattern is None:
            coloring = Coloring(_detect(symbolic.f, symbolic, "f"))
            return HostSparseSolver(coloring, symbolic, pattern_verified=True)
        if self.pattern.shape != (primal, primal):
            raise ValueError(
                f"linear_solver: Sparse's pattern has shape {self.pattern.shape}, but x has "
                f"{primal} entries."
            )
        pattern = pattern_from(self.pattern.row, self.pattern.col, (size, size))
        if size > primal:
            pattern += _detect(symbolic.constraint_part, symbolic, "a constraint")
        return HostSparseSolver(Coloring(pattern), symbolic, pattern_verified=False)


def _detect(fn: Any, symbolic: SymbolicProblem, name: str) -> csr_array:
    try:
        max_entries = max(
            thresholds.MAX_FULL_PATTERN_SIZE**2,
            thresholds.MAX_REQUESTED_ENTRIES_PER_ROW * symbolic.vector.size,
        )
        return symbolic.pattern(fn, max_entries)
    except NotSparseError as error:
        raise ValueError(
            f"linear_solver: the Jacobian of {name} is not sparse, or cannot be shown to be: "
            f"{error}. Give Sparse(pattern=...), or use Krylov(), which needs no pattern."
        ) from None


def _read_pattern(given: Any) -> csr_array:
    if scipy.sparse.issparse(given):
        stored = given.tocoo()
        return pattern_from(stored.row, stored.col, stored.shape)
    if hasattr(given, "nse"):
        indices = np.asarray((given.to_bcoo() if hasattr(given, "indptr") else given).indices)
        rows, columns = indices[(indices < given.shape).all(1)].T  # BCOO pads out of range
        return pattern_from(rows, columns, given.shape)
    if np.ndim(given) != 2:
        raise ValueError(f"Sparse's pattern must be a matrix, not of shape {np.shape(given)}.")
    rows, columns = np.nonzero(given)
    return pattern_from(rows, columns, np.shape(given))


class HostSparseSolver(LinearSolver):
    """`Sparse` for one problem. Unless `pattern_verified`, each solve is checked."""

    def __init__(
        self,
        coloring: Coloring,
        symbolic: SymbolicProblem,
        *,
        pattern_verified: bool,
        multigrid: bool = False,
    ) -> None:
        self._coloring, self._pattern_verified = coloring, pattern_verified
        self._uses_multigrid = multigrid and symbolic.vector.size >= thresholds.MIN_MULTIGRID_SIZE
        self.is_direct = not self._uses_multigrid
        self.kind = SolverKind.MULTIGRID if self._uses_multigrid else SolverKind.SPARSE
        self._hosts: dict[tuple[bool, bool], HostCallback] = {}
        self._prox_coloring = None
        if symbolic.prox_pattern_fn is not None:
            self._prox_coloring = Coloring(_detect(symbolic.prox_pattern_fn, symbolic, "q's prox"))

    def describe(self) -> str:
        entries = (
            f"{self._coloring.pattern.nnz:,} entries from {self._coloring.product_count} products"
        )
        if self._uses_multigrid:
            return f"multigrid if elliptic, else sparse factorisation, on the host; {entries}"
        return f"sparse factorisation on the host; {entries}"

    @property
    def format(self) -> Coloring:
        return self._coloring

    def factorise(self, system: NewtonSystem) -> Solve:
        coloring, prox_jac = self._coloring, system.prox_jacobian
        transposed = system.jacobian.transpose_of is not None
        jacobian = system.jacobian.transpose() if transposed else system.jacobian
        entries = coloring.entries(jacobian) if jacobian.entries is None else jacobian.entries
        assert isinstance(entries, Entries)
        arrays = [entries.products]
        if prox_jac.is_diagonal:
            arrays += system.diagonal_form()
            new: Any = functools.partial(
                DiagonalAssembler, coloring, transposed, self._uses_multigrid
            )
        else:
            plain, values = self._plain_entries(prox_jac, system.gamma)
            parts, left, right = _rank_one_entries(prox_jac, system.gamma)
            free = prox_jac.free().astype(values.dtype)
            arrays += [values, left, right, system.gamma, system.shift, free]
            new = functools.partial(BorderedAssembler, coloring, transposed, plain, parts)
        host = self._hosts.setdefault((prox_jac.is_diagonal, transposed), HostCallback(new))
        solve = functools.partial(host.solve, arrays)
        return (
            solve if self._pattern_verified else functools.partial(_gmres_corrected, system, solve)
        )

    def _plain_entries(self, prox_jac: BlockProxJacobian, like: Array) -> tuple[CooIndices, Array]:
        """P without its rank-one parts."""
        index, coloring = np.arange(like.size), self._prox_coloring
        if coloring is None:
            return CooIndices(index, index), prox_jac.diagonal()
        # The pattern covers the matrix-free blocks alone, and no product crosses between blocks.
        matrix_free = np.repeat(
            [b.operator is not None for b in prox_jac.blocks], np.diff(prox_jac.layout.offsets)
        )
        symmetric = Jacobian(prox_jac.apply, like, transpose_of=Jacobian(prox_jac.apply, like))
        entries = coloring.entries(symmetric).products.ravel()[coloring.places]
        values = jnp.concatenate([where(matrix_free, 0, prox_jac.diagonal()), entries])
        return CooIndices(np.r_[index, coloring.rows], np.r_[index, coloring.columns]), values


def _rank_one_entries(prox_jac: BlockProxJacobian, like: Array) -> tuple[CooIndices, Array, Array]:
    """P's rank-one parts as L Rᵀ, with a column of each for each part."""
    lefts, rights = [like[:0]], [like[:0]]
    rows, columns, restart = [np.arange(0)], [np.arange(0)], 0
    for offset, block in zip(prox_jac.layout.offsets, prox_jac.blocks, strict=False):
        for left, right in block.rank_one:
            index = np.arange(right.size)
            lefts.append(left.ravel())
            rights.append(right.ravel())
            rows.append(offset + index)
            columns.append(restart + index // right.shape[-1])
            restart += right.size // right.shape[-1]
    indices = CooIndices(np.concatenate(rows), np.concatenate(columns))
    return indices, jnp.concatenate(lefts), jnp.concatenate(rights)


def _gmres_corrected(system: NewtonSystem, solve: Solve, rhs: Array, rtol: Array | float) -> Array:
    """If the pattern misses entries, its factors still precondition the true system."""

    def precondition(v: Array) -> Array:
        return solve(v, rtol)

    x = precondition(rhs)
    residual = rhs - system.apply(x)
    atol = jnp.maximum(rtol, 64 * epsilon(rhs)) * norm(rhs) + 8 * epsilon(rhs) * norm(x)

    def correct() -> Array:
        restart = min(rhs.size, _REPAIR_PRODUCTS)
        change = gmres(lambda v: system.apply(precondition(v)), residual, atol, restart)
        return x + finite_or_zero(precondition(change))

    return cond_any(norm(residual) > atol, correct, x)
