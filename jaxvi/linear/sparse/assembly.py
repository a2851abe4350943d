"""Assembling a sparse Newton matrix on the host, and choosing its factorisation."""

import copy
import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from jaxvi._backend.host_callback import HostSolve
from jaxvi.linear import thresholds
from jaxvi.linear.coloring import Coloring, rows_of
from jaxvi.linear.sparse.direct import PivotedLU, SymmetricLDL
from jaxvi.linear.sparse.multigrid import Multigrid, is_near_m_matrix


class DiagonalAssembler:
    """For a diagonal P: the matrix diag(a) + diag(b) ∇f, solved in the similar form with √b on
    both sides of ∇f. That is symmetric if ∇f is, and an active entry drops out of it."""

    def __init__(self, coloring: Coloring, transposed: bool, uses_multigrid: bool) -> None:
        size = coloring.pattern.shape[0]
        numbered = csr_array(
            (coloring.places + 2, coloring.columns, coloring.pattern.indptr), (size, size)
        )
        numbered = numbered.T.tocsr() if transposed else numbered
        whole = coloring.pattern + coloring.pattern.T + scipy.sparse.eye_array(size, dtype=bool)
        self._pattern = numbered.maximum(whole.astype(int))
        self._pattern.sort_indices()
        self._pattern.indices = self._pattern.indices.astype(np.int32)
        self._pattern.indptr = self._pattern.indptr.astype(np.int32)
        index_type = np.min_scalar_type(-coloring.product_count * size)  # these arrays are long
        self._pattern.data = (self._pattern.data - 2).astype(index_type)
        self._places = self._pattern.data  # −1 for an entry that only makes it symmetric
        self._added = np.flatnonzero(self._places < 0)
        self._lengths = np.diff(self._pattern.indptr)
        self._diagonal = np.flatnonzero(rows_of(self._pattern) == self._pattern.indices)
        self._mirror = self._matrix(np.arange(self._pattern.nnz, dtype=np.int32)).T.tocsr().data
        self._signs = np.ones(size)
        self._flips = np.ones(self._pattern.nnz, np.int8)  # the product of each entry's two signs
        self._lu, self._multigrid = PivotedLU(), Multigrid() if uses_multigrid else None

    def factorise(self, products: np.ndarray, a: np.ndarray, b: np.ndarray) -> HostSolve:
        values = products.take(self._places)
        values[self._added] = 0
        jacobian, roots = self._matrix(values), np.sqrt(np.maximum(b, 0))
        scaled = self._matrix(
            values * roots.repeat(self._lengths) * roots.take(self._pattern.indices)
        )
        scaled.data[self._diagonal] += a
        free, signs = roots > 0, self._find_signs(scaled.data)
        iterate = None
        if self._multigrid is not None and is_near_m_matrix(jacobian):
            symmetric = signs is not None and bool((signs > 0).all())
            iterate = self._multigrid.factorise(jacobian, scaled, roots, symmetric)
        ldl = functools.cache(lambda: self._ldl.factorise(scaled, np.asarray(signs)))
        lu = functools.cache(lambda: self._lu.factorise(scaled, free))

        def solve(rhs: np.ndarray, rtol: float) -> np.ndarray:
            active_part = np.where(free, 0, rhs / a)
            coupling = roots * (jacobian @ active_part) if active_part.any() else 0
            reduced = np.where(free, rhs / roots - coupling, 0)
            if not reduced.any():
                return active_part
            found = None if iterate is None else iterate(reduced, rtol)
            if found is None and signs is not None:
                found = ldl()(reduced)
            return active_part + roots * (lu()(reduced) if found is None else found)

        return solve

    @functools.cached_property
    def _ldl(self) -> SymmetricLDL:
        return SymmetricLDL(self._pattern)

    def _matrix(self, values: np.ndarray) -> csr_array:
        matrix = copy.copy(self._pattern)  # SciPy's constructor would check the indices again
        matrix.data = values
        return matrix

    def _find_signs(self, values: np.ndarray) -> np.ndarray | None:
        """Signs for the rows that make the matrix symmetric, as those of a KKT system do."""
        mirrored = values[self._mirror]
        tolerance = 1e-6 * abs(values) + 1e-14

        def signs_fit() -> bool:
            return bool((abs(mirrored * self._flips - values) <= tolerance).all())

        if signs_fit():
            return self._signs
        if (abs(abs(values) - abs(mirrored)) > tolerance).any():
            return None
        # Node i stands for a plus in row i, and node n + i for a minus.
        size, linked = len(self._signs), abs(values) > tolerance
        rows, columns = rows_of(self._pattern), self._pattern.indices
        flip = size * (values * mirrored < 0)[linked]
        tails, heads = rows[linked], columns[linked]
        edges = np.r_[tails, tails + size], np.r_[heads + flip, heads + size - flip]
        graph = csr_array((np.ones(2 * len(tails)), edges), (2 * size, 2 * size))
        _, labels = connected_components(graph, directed=False)
        self._signs = np.where(labels[:size] <= labels[size:], 1.0, -1.0)
        self._flips = (self._signs[rows] * self._signs[columns]).astype(np.int8)
        return self._signs if signs_fit() else None


class CooIndices(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray


class BorderedAssembler:
    """For any P: `plain` entries, plus rank-one parts L Rᵀ whose factors share a pattern."""

    def __init__(
        self, coloring: Coloring, transposed: bool, plain: CooIndices, parts: CooIndices
    ) -> None:
        self._jacobian = (
            (coloring.columns, coloring.rows) if transposed else (coloring.rows, coloring.columns)
        )
        self._places, self._plain = coloring.places, plain
        # A rank-one part fills its whole block, so a long one borders the matrix instead.
        self._parts, self._short = parts, np.bincount(parts.columns) <= thresholds.MAX_FILLED_BLOCK
        self._lu, self._max_nnz = PivotedLU(), 0

    def factorise(self, *arrays: np.ndarray) -> HostSolve:
        products, plain_values, left_values, right_values, gamma, shift, free = arrays
        size, short, diagonal = len(gamma), self._short, scipy.sparse.diags_array
        jacobian = csr_array((products[self._places], self._jacobian), (size, size))
        left, right = (
            csr_array((values, self._parts), (size, len(short)))
            for values in (left_values, right_values)
        )
        prox_jac = csr_array((plain_values, self._plain), (size, size))
        prox_jac += left[:, short] @ right[:, short].T
        identity = scipy.sparse.eye_array(size, format="csr")
        scaled = diagonal(1 / gamma) @ (jacobian + diagonal(shift))
        border = [[(identity - prox_jac) + prox_jac @ scaled, left[:, ~short]]]
        border += [
            [right[:, ~short].T @ (scaled - identity), -scipy.sparse.eye_array((~short).sum())]
        ]
        matrix = scipy.sparse.block_array(border, format="csr")
        if matrix.nnz > self._max_nnz:  # an order for a thinner pattern may fill this one in
            self._lu, self._max_nnz = PivotedLU(), matrix.nnz
        unknown = np.concatenate([free != 0, np.ones((~short).sum(), bool)])
        solve_free = self._lu.factorise(matrix, unknown)

        def solve(rhs: np.ndarray, rtol: float) -> np.ndarray:
            rhs = np.concatenate([rhs, np.zeros(len(unknown) - size)])
            active_part = np.where(unknown, 0, rhs)
            free_part = solve_free(np.where(unknown, rhs - matrix @ active_part, 0))
            return (active_part + free_part)[:size]

        return solve
