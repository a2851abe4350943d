"""Matching equations with the unknowns that are left over.

That changes no solution. But `Auto`'s fallback phases rely on f being monotone, which a KKT system
is only if each constraint stands in the row of its own multiplier. They find its sign themselves.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxvi.pyomo._expressions import Reader
from jaxvi.pyomo._graph import generic_number
from jaxvi.pyomo._program import compile_rows
from jaxvi.pyomo._square import SquareSystem

_ROUNDS = 8  # each reaches the neighbours of the last; a KKT system needs two or three
_TIE = 1 - 1e-6  # which allows for the error of finite differences


def order_of_rows(reader: Reader, system: SquareSystem) -> np.ndarray:
    """For each unknown, its row. From generic values, since another order would compile again."""
    graph, size, count = reader.graph, len(system.rows), len(reader.parameters)
    if system.pair_count == size:
        return np.arange(size)
    rows, unknowns = ([part.node for part in parts] for parts in (system.rows, system.unknowns))
    program, used = compile_rows(graph, rows, reader.parameters, unknowns)
    constants = np.array([graph.generic_values[node] for node in used])
    columns = np.where(np.arange(size) < system.pair_count, np.arange(size), -1)
    columns[list(system.partners)] = list(system.partners.values())
    with np.errstate(all="ignore"):
        jacobian = program.rough_jacobian(
            constants, *np.split(generic_number(np.arange(count + size)), [count])
        )
        return np.argsort(_match_equations(jacobian, columns))


def _match_equations(jacobian: csr_array, columns: np.ndarray) -> np.ndarray:
    """For each row, its column. `columns` has those that are settled, and −1 for the rest."""
    columns, jacobian = columns.copy(), abs(jacobian)
    for _ in range(_ROUNDS):
        rows, free = _unmatched(columns)
        if not _match(columns, rows, free, _best(_symmetry(jacobian, columns, rows, free))):
            break
    # For the rest: a large entry on the diagonal, or else any entry, or else any column.
    for edges in _best, csr_array:
        rows, free = _unmatched(columns)
        _match(columns, rows, free, edges(_unit_rows(jacobian[rows])[:, free]))
    rows, free = _unmatched(columns)
    columns[rows] = free
    return columns


def _unmatched(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.flatnonzero(columns < 0), np.setdiff1d(np.arange(len(columns)), columns)


def _symmetry(
    jacobian: csr_array, columns: np.ndarray, rows: np.ndarray, free: np.ndarray
) -> csr_array:
    """The cosine between each of these rows and each free column, within the matched part."""
    matched = np.flatnonzero(columns >= 0)
    across = _unit_rows(jacobian[rows][:, columns[matched]])
    down = _unit_rows(csr_array(jacobian[matched][:, free].T))
    return csr_array(across @ down.T)


def _unit_rows(matrix: csr_array) -> csr_array:
    norms = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return csr_array(diags_array(1 / np.where(norms > 0, norms, 1)) @ matrix)


def _best(scores: csr_array) -> csr_array:
    """The entries that are the largest in both their row and their column."""
    entries = scores.tocoo()
    is_best = entries.data > 0
    for index, size in zip(entries.coords, entries.shape, strict=True):
        largest = np.zeros(size)
        np.fmax.at(largest, index, entries.data)
        is_best &= entries.data >= _TIE * largest[index]
    return csr_array((is_best[is_best], (entries.row[is_best], entries.col[is_best])), scores.shape)


def _match(columns: np.ndarray, rows: np.ndarray, free: np.ndarray, edges: csr_array) -> bool:
    """Adds a maximum matching to `columns`, and tells whether there was any edge."""
    if edges.nnz:
        found = maximum_bipartite_matching(edges, perm_type="column")
        columns[rows[found >= 0]] = free[found[found >= 0]]
    return bool(edges.nnz)
