"""LU with partial pivoting for a band, on the device."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxvi._arrays import where
from jaxvi._solution.info import SolverKind
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve
from jaxvi.linear.coloring import Coloring, Entries
from jaxvi.linear.dense.lu import in_turn_on_a_cpu
from jaxvi.linear.jacobian import Operator


class Band(NamedTuple):
    """The diagonals that a pattern fills once its unknowns are put in `order`."""

    below: int
    above: int
    order: np.ndarray | None  # None for the given order

    @property
    def bandwidth(self) -> int:
        return self.below + 1 + self.above

    @classmethod
    def around(cls, pattern: csr_array) -> "Band":
        """The narrower of the given order and the reverse Cuthill-McKee order."""
        rows, columns = pattern.nonzero()

        def measure(offsets: np.ndarray, order: np.ndarray | None) -> "Band":
            return cls(-int(offsets.min(initial=-1)), int(offsets.max(initial=1)), order)

        given = measure(columns - rows, None)
        order = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), symmetric_mode=True)
        place = np.argsort(order)
        reordered = measure(place[columns] - place[rows], order.astype(np.int32))
        return reordered if reordered.bandwidth < 0.75 * given.bandwidth else given


@dataclasses.dataclass(frozen=True, eq=False)
class Banded(LinearSolver):
    """For a term that acts on each entry alone, whose P keeps the band."""

    coloring: Coloring
    band: Band

    kind = SolverKind.BANDED

    def describe(self) -> str:
        reordered = "" if self.band.order is None else " after reordering"
        return f"banded LU, {self.band.bandwidth} diagonals{reordered}"

    @property
    def format(self) -> Coloring:
        return self.coloring

    def factorise(self, system: NewtonSystem) -> Solve:
        order, original = self.band.order, system.jacobian.transpose_of
        below = self.band.below if original is None else self.band.above

        def ordered(v: Array, order: np.ndarray | None = order) -> Array:
            return v if order is None else v.at[order].get(mode="promise_in_bounds")

        entries = (system.jacobian if original is None else original).entries
        assert isinstance(entries, Entries)
        products = entries.products.ravel()
        places = self._places(below, transposed=original is not None)
        rows = products.at[places].get(mode="fill", fill_value=0)
        diagonal, row_factor = (ordered(v)[:, None] for v in system.diagonal_form())
        on_diagonal = np.arange(self.band.bandwidth)[None] == below
        rows = row_factor * rows + where(on_diagonal, diagonal, 0)
        units = lax.rsqrt(system.gamma) if system.units is None else system.units
        solve = _solver_for(rows, below, ordered(units))
        back = None if order is None else np.argsort(order).astype(np.int32)
        return lambda rhs, rtol: ordered(solve(ordered(rhs)), back)

    def _places(self, below: int, transposed: bool) -> np.ndarray:
        """Where each entry of the band lies among the products; past their end if it is 0."""
        coloring, order = self.coloring, self.band.order
        size = coloring.pattern.shape[0]
        place = np.arange(size) if order is None else np.argsort(order)
        rows, columns = (
            (coloring.columns, coloring.rows) if transposed else (coloring.rows, coloring.columns)
        )
        places = np.full((size, self.band.bandwidth), coloring.product_count * size, np.int32)
        places[place[rows], place[columns] - place[rows] + below] = coloring.places
        return places


def _solver_for(rows: Array, below: int, units: Array) -> Operator:
    if rows.shape[1] == 3:
        return functools.partial(_solve_tridiagonal, units, *rows.T)
    return functools.partial(_substitute, _factor(rows, below))


def _library_solve(units: Array, lower: Array, middle: Array, upper: Array, rhs: Array) -> Array:
    """LAPACK factorises and solves in less time than `_substitute` takes alone."""
    return lax.linalg.tridiagonal_solve(lower, middle, upper, rhs[:, None])[:, 0]


def _solve_in_units(units: Array, lower: Array, middle: Array, upper: Array, rhs: Array) -> Array:
    """For a batch on a GPU, whose usual routine does not pivot. This one does.

    It also raises any pivot to ε of the largest entry, so all entries must be in the same units.
    """
    lower, upper = lower * jnp.roll(units, 1) / units, upper * jnp.roll(units, -1) / units
    rhs = (rhs / units)[:, None]
    return (
        units * lax.linalg.tridiagonal_solve(lower, middle, upper, rhs, perturb_singular=True)[:, 0]
    )


_solve_tridiagonal = custom_vmap(_library_solve)


@_solve_tridiagonal.def_vmap
def _solve_tridiagonal_batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    stacked = (jnp.broadcast_to(array, (size, array.shape[-1])) for array in arrays)
    return in_turn_on_a_cpu(_solve_in_units, _solve_tridiagonal, *stacked), True


class _Factors(NamedTuple):
    upper: Array  # row k of U, from its diagonal on
    multiples: Array  # of that row, taken from the rows below it
    pivots: Array  # which of the waiting rows became row k


def _factor(rows: Array, below: int) -> _Factors:
    """rows[i] holds the matrix's row i from column i − below on."""

    def eliminate(active_rows: Array, row: Array) -> tuple[Array, _Factors]:
        active_rows = jnp.concatenate([active_rows, row[None]])
        pivot = lax.argmax(jnp.abs(active_rows[:, 0]), 0, jnp.int32)
        chosen, others = _exchange(active_rows, pivot)
        multiples = others[:, 0] / chosen[0]
        cleared = others[:, 1:] - multiples[:, None] * chosen[None, 1:]
        return jnp.pad(cleared, ((0, 0), (0, 1))), _Factors(chosen, multiples, pivot)

    row, column = np.indices((below, rows.shape[1]), np.int32)
    first = rows[row, (column + below - row) % rows.shape[1]]
    return lax.scan(eliminate, first, jnp.pad(rows[below:], ((0, below), (0, 0))))[1]


def _substitute(factors: _Factors, rhs: Array) -> Array:
    below, bandwidth = factors.multiples.shape[1], factors.upper.shape[1]

    def forward(active_rows: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        multiples, pivot, entry = row
        chosen, others = _exchange(jnp.append(active_rows, entry), pivot)
        return others - multiples * chosen, chosen

    def backward(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, entry = row
        x = (entry - jnp.sum(upper[1:] * known)) / upper[0]
        return jnp.append(x, known[:-1]), x

    rest = jnp.pad(rhs[below:], (0, below))
    _, cleared = lax.scan(forward, rhs[:below], (factors.multiples, factors.pivots, rest))
    nothing = jnp.zeros(bandwidth - 1, rhs.dtype)
    return lax.scan(backward, nothing, (factors.upper, cleared), reverse=True)[1]


def _exchange(rows: Array, pivot: Array) -> tuple[Array, Array]:
    """The pivot's row, and the others with the first in its place."""
    moved = lax.broadcasted_iota(jnp.int32, rows[1:].shape, 0) + 1 == pivot
    return lax.dynamic_index_in_dim(rows, pivot, 0, False), where(moved, rows[:1], rows[1:])
