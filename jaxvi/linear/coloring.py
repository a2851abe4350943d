"""Sparse Jacobians from a few coloured products."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxvi._arrays import finite_or_zero, reduce_unrolled
from jaxvi.linear.base import SymbolicProblem
from jaxvi.linear.jacobian import EntryPairs, Jacobian, JacobianFormat, Operator

_PRODUCTS_AT_ONCE = 32
_SAMPLED_ROWS = 2000


class Coloring(JacobianFormat):
    """A plan for reading a pattern's entries off products with the Jacobian.

    Columns that share no row are found by one JVP. A long row, such as a constraint on a
    sum, would put every column in a group of its own, so it is found by a VJP instead.
    """

    def __init__(self, pattern: csr_array) -> None:
        pattern.sum_duplicates()
        size, lengths = pattern.shape[0], np.diff(pattern.indptr)
        self.pattern = pattern
        self.rows, self.columns = np.arange(size, dtype=np.int32).repeat(lengths), pattern.indices
        # Rows cost a VJP each, and the rest cost at least the longest of them in JVPs.
        descending = np.pad(np.sort(lengths)[::-1], (0, 1))
        cutoff = descending[np.argmin(descending + 2 * np.arange(size + 1))]
        self.long_rows = np.flatnonzero(lengths > cutoff).astype(np.int32)
        short = pattern[lengths <= cutoff] if len(self.long_rows) else pattern
        periodic = _color_periodically(short)
        self.is_periodic = periodic is not None and not len(self.long_rows)
        self.colors = _color_greedily(short) if periodic is None else periodic
        self.color_count = int(self.colors.max()) + 1
        # Each entry's place in the products: a row for each colour, then one for each long row.
        is_long = lengths[self.rows] > cutoff
        long_places = (
            self.color_count + np.searchsorted(self.long_rows, self.rows[is_long])
        ) * size
        self.places = self.colors[self.columns].astype(int) * size + self.rows
        self.places[is_long] = long_places + self.columns[is_long]
        self.column_of = np.zeros((self.color_count, size), np.int32)
        self.column_of.ravel()[self.places[~is_long]] = self.columns[~is_long]

    @property
    def product_count(self) -> int:
        return self.color_count + len(self.long_rows)

    def entries(self, jacobian: Jacobian) -> "Entries":
        dtype = jacobian.point.dtype

        def products(apply: Operator, labels: Any, wanted: np.ndarray) -> Array:
            def one(label: Any) -> Array:
                return apply((labels == label).astype(dtype))

            if len(wanted) <= 2 * _PRODUCTS_AT_ONCE:
                return jax.vmap(one)(wanted)
            whole = np.resize(wanted, -(-len(wanted) // _PRODUCTS_AT_ONCE) * _PRODUCTS_AT_ONCE)
            return jax.lax.map(one, whole, batch_size=_PRODUCTS_AT_ONCE)[: len(wanted)]

        values = products(jacobian.apply, self.colors, np.arange(self.color_count, dtype=np.int32))
        if len(self.long_rows):
            every_row = jnp.arange(jacobian.point.size, dtype=jnp.int32)
            long = products(jacobian.transpose().apply, every_row, self.long_rows)
            values = jnp.concatenate([values, long])
        return Entries(finite_or_zero(values), self)

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        jacobian = super().linearize(f, x)
        return jacobian._replace(entries=self.entries(jacobian))

    def entry_pairs(self, jacobian: Jacobian) -> EntryPairs:
        entries = self.entries(jacobian) if jacobian.entries is None else jacobian.entries
        assert isinstance(entries, Entries)
        values, size = jnp.append(0, entries.products.ravel()), self.pattern.shape[0]
        places = csr_array((self.places + 1, self.columns, self.pattern.indptr), (size, size))
        both = (places + 1j * places.T).tocoo()  # a missing entry gets place 0, whose value is 0
        # Without the barrier, each use would put its own copy of the indices in the program.
        indices = (*both.coords, both.data.real, both.data.imag, places.diagonal())
        rows, columns, entry, mirror, diagonal = jax.lax.optimization_barrier(
            [index.astype(np.int32) for index in indices]
        )

        def gather(v: Array, index: Array) -> Array:
            return v.at[index].get(mode="promise_in_bounds")

        return EntryPairs(
            entry=gather(values, entry),
            mirror=gather(values, mirror),
            diagonal=gather(values, diagonal),
            at_ends=lambda v: (gather(v, rows), gather(v, columns)),
            sum_rows=lambda v: jax.ops.segment_sum(v, rows, size, indices_are_sorted=True),
        )

    def can_read(self, symbolic: SymbolicProblem) -> bool:
        """False if a long row needs the VJP of an f that has none, as with a `while_loop`."""

        def products(x: Array, parameters: Any) -> Array:
            _, apply = jax.linearize(lambda x: symbolic.f(x, parameters), x)
            return self.entries(Jacobian(apply, x)).products

        try:
            if len(self.long_rows):
                jax.eval_shape(products, symbolic.vector, symbolic.parameters)
        except (ValueError, NotImplementedError):
            return False
        return True


class Entries(NamedTuple):
    """A sparse Jacobian, as the products that hold its entries."""

    products: Array
    coloring: Coloring

    def row_sums(self, column_weights: Array, measure: Operator) -> Array:
        coloring = self.coloring
        weights = column_weights.at[coloring.column_of].get(mode="promise_in_bounds")
        sums = reduce_unrolled(
            0, jnp.add, measure(self.products[: coloring.color_count] * weights)
        )[0]
        if not len(coloring.long_rows):
            return sums
        long = measure(self.products[coloring.color_count :] * column_weights[None])
        return sums.at[coloring.long_rows].set(jnp.sum(long, 1))

    def with_row_weights(self, weights: Array) -> "Entries":
        short, long = jnp.split(self.products, [self.coloring.color_count])
        parts = short * weights[None], long * weights[self.coloring.long_rows, None]
        return self._replace(products=jnp.concatenate(parts))


def _color_periodically(pattern: csr_array) -> np.ndarray | None:
    """Bands and grids repeat, so counting round and round colours them at no cost."""
    longest, size = max(np.diff(pattern.indptr).max(initial=0), 1), pattern.shape[1]
    sample = pattern[:: max(1, pattern.shape[0] // _SAMPLED_ROWS)]
    for period in range(longest, min(3 * longest + 4, 2 * _PRODUCTS_AT_ONCE)):
        if _is_distinct(sample, period) and _is_distinct(pattern, period):
            return np.arange(size, dtype=np.int32) % np.int32(min(period, size))
    return None


def _color_greedily(pattern: csr_array) -> np.ndarray:
    """A colour for each column, such that no row has two of one colour."""
    by_column, colors = pattern.tocsc(), np.zeros(pattern.shape[1], np.int32)
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    taken = [0] * pattern.shape[0]  # for each row, a bit for each colour in it
    for column in np.argsort(-np.diff(starts), kind="stable").tolist():
        own, forbidden = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            forbidden |= taken[row]
        bit = ~forbidden & (forbidden + 1)
        colors[column] = bit.bit_length() - 1
        for row in own:
            taken[row] |= bit
    return colors


def _is_distinct(pattern: csr_array, period: int) -> bool:
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    return bool(np.bincount(rows * period + pattern.indices % period, minlength=1).max() <= 1)
