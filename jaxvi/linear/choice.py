"""The solver for `linear_solver=None`, from the structure of ∇f."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxvi._backend.control_flow import cond_any
from jaxvi._jaxpr.sparsity import NotSparseError
from jaxvi._solution.info import SolverKind
from jaxvi.linear import thresholds
from jaxvi.linear.banded import Band, Banded
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve, SymbolicProblem
from jaxvi.linear.coloring import Coloring
from jaxvi.linear.dense import Dense
from jaxvi.linear.krylov import Krylov, capped_krylov
from jaxvi.linear.sparse import HostSparseSolver


def default_solver(symbolic: SymbolicProblem) -> LinearSolver:
    size = symbolic.vector.size
    if (
        size > thresholds.MAX_SIZE_WITHOUT_DETECTION
        and (solver := _from_pattern(symbolic)) is not None
    ):
        return solver
    data = sum(leaf.size for leaf in symbolic.parameters)
    dense = size <= thresholds.MAX_DEFAULT_DENSE_SIZE or (
        size <= thresholds.MAX_DENSE_SIZE and 4 * data >= size**2
    )
    return (Dense() if dense else Krylov()).prepare(symbolic)


def _from_pattern(symbolic: SymbolicProblem) -> LinearSolver | None:
    size = symbolic.vector.size
    max_entries = min(size**2 // 8, max(thresholds.MAX_ENTRIES_PER_ROW * size, 2**22))
    try:
        pattern = symbolic.pattern(symbolic.f, max(max_entries, 2**16))
    except NotSparseError:
        return None
    if pattern.nnz > max_entries:
        return None
    band = None
    if symbolic.is_separable and np.diff(pattern.indptr).max() <= thresholds.MAX_BANDWIDTH:
        band = Band.around(pattern)
    banded = band is not None and band.bandwidth <= min(thresholds.MAX_BANDWIDTH, size // 8)
    if not banded and size <= (
        thresholds.MAX_SIZE_WITHOUT_HOST
        if jax.default_backend() == "cpu"
        else thresholds.MAX_DEFAULT_DENSE_SIZE
    ):
        return None
    coloring = Coloring(pattern)
    if not coloring.can_read(symbolic):
        return None
    if band is not None and banded:
        return Banded(coloring, band)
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

    def factorise(self, system: NewtonSystem) -> Solve:
        attempt = capped_krylov(system)

        def solve(rhs: Array, rtol: Array | float) -> Array:
            guess, done = attempt(rhs, rtol)
            return cond_any(~done, lambda: self.fallback.solve(system, rhs, rtol), guess)

        return solve
