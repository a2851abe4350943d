"""The solver for `linear_solver=None`, from the structure of ∇f."""

import dataclasses

import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxvi._backend.control_flow import cond_any
from jaxvi._jaxpr.sparsity import NotSparseError
from jaxvi._solution.info import SolverKind
from jaxvi.linear import thresholds
from jaxvi.linear.banded import Band, Banded
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve, SymbolicProblem
from jaxvi.linear.coloring import Coloring
from jaxvi.linear.dense import Dense
from jaxvi.linear.jacobian import EntryPairs, Jacobian, JacobianFormat
from jaxvi.linear.krylov import Krylov, capped_krylov
from jaxvi.linear.sparse import HostSparseSolver


def default_solver(symbolic: SymbolicProblem, on_cpu: bool) -> LinearSolver:
    if on_cpu:
        max_bandwidth, max_dense_size = thresholds.MAX_BANDWIDTH, thresholds.MAX_SIZE_WITHOUT_HOST
    else:
        max_bandwidth = thresholds.MAX_ACCELERATOR_BANDWIDTH
        max_dense_size = thresholds.MAX_DEFAULT_DENSE_SIZE
    solver = _from_a_pattern(symbolic, max_bandwidth, max_dense_size)
    return _without_a_pattern(symbolic) if solver is None else solver


def _from_a_pattern(
    symbolic: SymbolicProblem, max_bandwidth: int, max_dense_size: int
) -> LinearSolver | None:
    if (pattern := _sparse_pattern(symbolic)) is None:
        return None
    band = _narrow_band(pattern, symbolic, max_bandwidth)
    if band is None and symbolic.vector.size <= max_dense_size:
        return None
    coloring = Coloring(pattern)
    if not coloring.can_read(symbolic):
        return None
    return _on_the_host(coloring, symbolic) if band is None else Banded(coloring, band)


def _without_a_pattern(symbolic: SymbolicProblem) -> LinearSolver:
    size, data = symbolic.vector.size, sum(leaf.size for leaf in symbolic.parameters)
    dense = size <= thresholds.MAX_DEFAULT_DENSE_SIZE or (
        size <= thresholds.MAX_DENSE_SIZE and 4 * data >= size**2
    )
    return (Dense() if dense else Krylov()).prepare(symbolic)


def _sparse_pattern(symbolic: SymbolicProblem) -> csr_array | None:
    size, eliminable = symbolic.vector.size, symbolic.eliminable_count
    condensed = size <= thresholds.MAX_CONDENSED_SIZE_WITHOUT_DETECTION
    condensed &= thresholds.is_worth_condensing(size, eliminable)
    if (size - eliminable if condensed else size) <= thresholds.MAX_SIZE_WITHOUT_DETECTION:
        return None
    max_entries = min(size**2 // 8, max(thresholds.MAX_ENTRIES_PER_ROW * size, 2**22))
    try:
        pattern = symbolic.pattern(symbolic.f, max(max_entries, 2**16))
    except NotSparseError:
        return None
    return pattern if pattern.nnz <= max_entries else None


def _narrow_band(pattern: csr_array, symbolic: SymbolicProblem, max_bandwidth: int) -> Band | None:
    if not symbolic.is_separable or np.diff(pattern.indptr).max() > max_bandwidth:
        return None
    band = Band.around(pattern)
    return band if band.bandwidth <= min(max_bandwidth, symbolic.vector.size // 8) else None


def _on_the_host(coloring: Coloring, symbolic: SymbolicProblem) -> LinearSolver | None:
    size = symbolic.vector.size
    try:
        host = HostSparseSolver(
            coloring, symbolic, pattern_verified=True, multigrid=symbolic.is_separable
        )
    except ValueError:  # the prox has no sparse pattern
        return None
    on_grid = (
        coloring.is_periodic
        and size == symbolic.primal_size
        and size in thresholds.KRYLOV_FIRST_SIZES
    )
    return KrylovWithFallback(host) if on_grid else host


@dataclasses.dataclass(frozen=True, eq=False)
class KrylovWithFallback(LinearSolver):
    """A bounded number of products on the device, and the host if those fall short."""

    fallback: HostSparseSolver

    kind = SolverKind.KRYLOV_FIRST
    is_direct = False

    def describe(self) -> str:
        return f"Krylov iteration, and where that falls short: {self.fallback.describe()}"

    @property
    def format(self) -> JacobianFormat:
        return _ProductsWithPattern(self.fallback.format)

    def factorise(self, system: NewtonSystem) -> Solve:
        attempt = capped_krylov(system)

        def solve(rhs: Array, rtol: Array | float) -> Array:
            guess, done = attempt(rhs, rtol)
            return cond_any(~done, lambda: self.fallback.solve(system, rhs, rtol), guess)

        return solve


@dataclasses.dataclass(frozen=True)
class _ProductsWithPattern(JacobianFormat):
    """The entries are found only when they are asked for."""

    coloring: Coloring

    def entry_pairs(self, jacobian: Jacobian) -> EntryPairs:
        return self.coloring.entry_pairs(jacobian)
