"""The solver for `linear_solver=None`, from the structure of ∇f."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxvi._backend.control_flow import cond_any
from jaxvi._jaxpr.sparsity import NotSparseError
from jaxvi.linear.banded import Band, Banded
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve, SymbolicProblem
from jaxvi.linear.coloring import Coloring
from jaxvi.linear.dense import MAX_SIZE, Dense
from jaxvi.linear.krylov import Krylov, try_briefly
from jaxvi.linear.sparse import HostSparseSolver

_TOO_SMALL_TO_LOOK = 128
_HOST_SIZE = 250  # below this, a dense LU costs no more than a trip to the host
_ALWAYS_DENSE = 3000  # if there is no pattern, or if the host is another device
_MAX_PER_ROW = 100
_WIDEST_BAND = 64
_GRID_SIZES = range(8_000, 150_000)  # where products with a stencil beat the host's solvers


def default_solver(symbolic: SymbolicProblem) -> LinearSolver:
    size = symbolic.vector.size
    if size > _TOO_SMALL_TO_LOOK and (solver := _from_pattern(symbolic)):
        return solver
    data = sum(leaf.size for leaf in symbolic.parameters)
    dense = size <= _ALWAYS_DENSE or (size <= MAX_SIZE and 4 * data >= size**2)
    return (Dense() if dense else Krylov()).prepare(symbolic)


def _from_pattern(symbolic: SymbolicProblem) -> LinearSolver | None:
    size = symbolic.vector.size
    most = min(size**2 // 8, max(_MAX_PER_ROW * size, 2**22))
    try:
        pattern = symbolic.pattern(symbolic.f, max(most, 2**16))
    except NotSparseError:
        return None
    if pattern.nnz > most:
        return None
    band = None
    if symbolic.is_separable and np.diff(pattern.indptr).max() <= _WIDEST_BAND:
        band = Band.around(pattern)
    banded = band is not None and band.bandwidth <= min(_WIDEST_BAND, size // 8)
    if not banded and size <= (_HOST_SIZE if jax.default_backend() == "cpu" else _ALWAYS_DENSE):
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
    on_grid = coloring.is_periodic and size == symbolic.primal_size and size in _GRID_SIZES
    return _KrylovFirst(host) if on_grid else host


@dataclasses.dataclass(frozen=True, eq=False)
class _KrylovFirst(LinearSolver):
    """A bounded number of products on the device, and the host if those fall short."""

    fallback: HostSparseSolver

    is_direct = False

    def describe(self) -> str:
        return f"Krylov iteration, and where that falls short: {self.fallback.describe()}"

    def factorise(self, system: NewtonSystem) -> Solve:
        attempt = try_briefly(system)

        def solve(rhs: Array, rtol: Array | float) -> Array:
            guess, done = attempt(rhs, rtol)
            return cond_any(~done, lambda: self.fallback.solve(system, rhs, rtol), guess)

        return solve
