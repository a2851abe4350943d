"""The solver for `linear_solver=None`, from the structure of ∇f."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxvi._backend.control_flow import when
from jaxvi._jaxpr.sparsity import NotSparseError
from jaxvi.linear.banded import Band, Banded
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve, Structure
from jaxvi.linear.coloring import Coloring
from jaxvi.linear.dense import MAX_SIZE, Dense
from jaxvi.linear.krylov import Krylov, try_briefly
from jaxvi.linear.sparse import OnHost

_TOO_SMALL_TO_LOOK = 128
_HOST_SIZE = 250  # below this, a dense LU costs no more than a trip to the host
_ALWAYS_DENSE = 3000  # if there is no pattern, or if the host is another device
_MOST_PER_ROW = 100
_WIDEST_BAND = 64
_GRID_SIZES = range(8_000, 150_000)  # where products with a stencil beat the host's solvers


def default_solver(structure: Structure) -> LinearSolver:
    size = structure.vector.size
    if size > _TOO_SMALL_TO_LOOK and (solver := _from_pattern(structure)):
        return solver
    data = sum(leaf.size for leaf in structure.parameters)
    dense = size <= _ALWAYS_DENSE or (size <= MAX_SIZE and 4 * data >= size**2)
    return (Dense() if dense else Krylov()).prepare(structure)


def _from_pattern(structure: Structure) -> LinearSolver | None:
    size = structure.vector.size
    most = min(size**2 // 8, max(_MOST_PER_ROW * size, 2**22))
    try:
        pattern = structure.pattern(structure.f, max(most, 2**16))
    except NotSparseError:
        return None
    if pattern.nnz > most:
        return None
    band = None
    if structure.is_separable and np.diff(pattern.indptr).max() <= _WIDEST_BAND:
        band = Band.around(pattern)
    banded = band is not None and band.width <= min(_WIDEST_BAND, size // 8)
    if not banded and size <= (_HOST_SIZE if jax.default_backend() == "cpu" else _ALWAYS_DENSE):
        return None
    coloring = Coloring(pattern)
    if not coloring.can_read(structure):
        return None
    if band is not None and banded:
        return Banded(coloring, band)
    try:
        host = OnHost(coloring, structure, trusted=True, multigrid=structure.is_separable)
    except ValueError:  # the prox has no sparse pattern
        return None
    on_grid = coloring.is_periodic and size == structure.primal_size and size in _GRID_SIZES
    return _KrylovFirst(host) if on_grid else host


@dataclasses.dataclass(frozen=True, eq=False)
class _KrylovFirst(LinearSolver):
    """A bounded number of products on the device, and the host if those fall short."""

    fallback: OnHost

    is_exact = False

    def describe(self) -> str:
        return f"Krylov iteration, and where that falls short: {self.fallback.describe()}"

    def factorise(self, system: NewtonSystem) -> Solve:
        attempt = try_briefly(system)

        def solve(rhs: Array, accuracy: Array | float) -> Array:
            guess, done = attempt(rhs, accuracy)
            return when(~done, lambda: self.fallback.solve(system, rhs, accuracy), guess)

        return solve
