"""Sparse factorisations on the host, each of which analyses its pattern once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg
from scipy.sparse import csr_array

from jaxvi.linear import thresholds
from jaxvi.linear.coloring import rows_of
from jaxvi.linear.sparse.multifrontal import Multifrontal, work_with_minimum_degree
from jaxvi.linear.sparse.superlu import SuperLU

_PIVOT_FLOOR = 1e-9  # for a matrix whose rows have norms near 1
_GOOD_RESIDUAL = 1e-13
_FAIR_RESIDUAL = 1e-7
_MAX_REFINEMENTS = 8


class PivotedLU:
    """SuperLU on the rows and columns that are `free`."""

    def __init__(self) -> None:
        self._orders: dict[bool, np.ndarray] = {}

    def factorise(self, matrix: csr_array, free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Solves for the free entries, and returns the others as they are. NaN if singular."""
        on_diagonal = _suits_diagonal_pivots(matrix)
        if on_diagonal not in self._orders:
            self._orders[on_diagonal] = _fill_reducing_order(matrix, on_diagonal)
        order = self._orders[on_diagonal]
        order = order[free[order]]
        try:
            factors = SuperLU(
                matrix[order].tocsc()[:, order],
                permc_spec="NATURAL",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": on_diagonal},
            )
        except RuntimeError:  # exactly singular
            return lambda rhs: np.full_like(rhs, np.nan)

        def solve(rhs: np.ndarray) -> np.ndarray:
            solution = rhs.copy()
            solution[order] = factors.solve(rhs[order])
            return solution

        return solve


def _suits_diagonal_pivots(matrix: csr_array) -> bool:
    """Minimum degree on A + Aᵀ fills least, but only while pivots stay on the diagonal, and it
    is quadratic in the length of a long column."""
    peaks = np.zeros(matrix.shape[1])
    np.maximum.at(peaks, matrix.indices, abs(matrix.data))
    longest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices, minlength=1).max())
    return bool(longest < 200 and (abs(matrix.diagonal()) >= 0.1 * peaks).all())


def _fill_reducing_order(matrix: csr_array, on_diagonal: bool) -> np.ndarray:
    """SciPy gives an ordering only with factors, so this factorises a harmless matrix roughly."""
    size = matrix.shape[0]
    dummy_matrix = csr_array(
        (np.full(matrix.nnz, 1e-9), matrix.indices, matrix.indptr), matrix.shape
    )
    factors = scipy.sparse.linalg.spilu(
        (dummy_matrix + scipy.sparse.eye_array(size)).tocsc(),
        permc_spec="MMD_AT_PLUS_A" if on_diagonal else "COLAMD",
        options={"SymmetricMode": on_diagonal},
    )
    return np.argsort(factors.perm_c)


class SymmetricLDL:
    """LDLᵀ, for matrices of one symmetric pattern that has its whole diagonal.

    QDLDL is quickest while its minimum-degree order leaves little fill. It does not pivot. That is
    safe for a quasi-definite matrix, such as that of a monotone KKT system, once its diagonal is
    kept off 0. Refinement then removes that change. With much fill, as on a grid of coupled
    blocks, the `Multifrontal` method can be a hundred times as quick.
    """

    def __init__(self, pattern: csr_array) -> None:
        rows = rows_of(pattern)
        self._lower = np.flatnonzero(pattern.indices <= rows)  # by rows: the upper half by columns
        pointers = np.searchsorted(rows[self._lower], np.arange(pattern.shape[0] + 1))
        self._upper = scipy.sparse.csc_matrix(
            (np.ones(len(self._lower)), pattern.indices[self._lower], pointers), pattern.shape
        )
        self._lengths, self._diagonal = np.diff(pointers), pointers[1:] - 1
        self._pivots = work_with_minimum_degree(self._upper) > thresholds.MAX_SIMPLICIAL_WORK
        self._solver: Any = Multifrontal() if self._pivots else None

    def factorise(
        self, matrix: csr_array, signs: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray | None]:
        """For a `matrix` that is symmetric once its rows have `signs`. None if it fell short."""
        self._upper.data = matrix.data.take(self._lower) * signs.repeat(self._lengths)
        if not (self._solver.factorise(self._upper) if self._pivots else self._simplicial(signs)):
            return lambda rhs: None
        solver = self._solver

        def solve(rhs: np.ndarray) -> np.ndarray | None:
            solution, residual, error = np.zeros_like(rhs), rhs, np.inf
            size = abs(rhs).max()
            for _ in range(_MAX_REFINEMENTS):
                better = solution + solver.solve(signs * residual)
                residual = rhs - matrix @ better
                before, error = error, abs(residual).max() / size
                solution = better if error < before else solution
                if not _GOOD_RESIDUAL < error < before / 4:
                    break
            # An LU would improve only on a factorisation that has not pivoted.
            limit = np.inf if self._pivots else _FAIR_RESIDUAL
            return solution if min(error, before) < limit else None

        return solve

    def _simplicial(self, signs: np.ndarray) -> bool:
        import qdldl

        self._upper.data[self._diagonal] += _PIVOT_FLOOR * signs
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return False
        return True
