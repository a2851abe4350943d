"""Sparse Jacobians from a few coloured products."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxvi._arrays import finite_or_zero, reduce_unrolled, where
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
        self.pattern, self.columns = pattern, pattern.indices
        # Rows cost a VJP each, and the rest cost at least the longest of them in JVPs.
        descending = np.pad(np.sort(lengths)[::-1], (0, 1))
        cutoff = descending[np.argmin(descending + 2 * np.arange(size + 1))]
        self.long_rows = np.flatnonzero(lengths > cutoff).astype(np.int32)
        short = pattern[lengths <= cutoff] if len(self.long_rows) else pattern
        periodic = _color_periodically(short)
        self.is_periodic = periodic is not None and not len(self.long_rows)
        self.colors = _color_greedily(short) if periodic is None else periodic
        self.color_count = int(self.colors.max()) + 1
        self.column_of = np.zeros((self.color_count, size), np.int32)
        short_rows = np.flatnonzero(lengths <= cutoff).repeat(np.diff(short.indptr))
        self.column_of[self.colors[short.indices], short_rows] = short.indices

    @property
    def rows(self) -> np.ndarray:
        return rows_of(self.pattern)

    @property
    def places(self) -> np.ndarray:
        """Of each entry in the products: a row for each colour, then one for each long row."""
        rows, size = self.rows, self.pattern.shape[0]
        places = self.colors[self.columns].astype(int) * size + rows
        is_long = np.isin(rows, self.long_rows)
        long_products = self.color_count + np.searchsorted(self.long_rows, rows[is_long])
        places[is_long] = long_products * size + self.columns[is_long]
        return places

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
        index = jnp.arange(jacobian.point.size, dtype=jnp.int32)
        return EntryPairs(
            entry=entries.products,
            mirror=entries.at(entries.at_columns(index), entries.at_rows(index)),
            diagonal=entries.at(index, index),
            at_ends=lambda v: (entries.at_rows(v), entries.at_columns(v)),
            sum_rows=entries.sum_rows,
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
    """A sparse Jacobian, as the products that hold its entries.

    Everything works in their layout, since a list of indices would be compiled into the program,
    and kept in memory several times over.
    """

    products: Array  # (colours + long rows, n)
    coloring: Coloring

    def row_sums(self, column_weights: Array, measure: Operator) -> Array:
        return self.sum_rows(measure(self.products * self.at_columns(column_weights)))

    def with_row_weights(self, weights: Array) -> "Entries":
        return self._replace(products=self.products * self.at_rows(weights))

    def at_rows(self, v: Array) -> Array:
        """vᵢ in the place of each ∇fᵢⱼ."""
        return self._stack(v[None], v[self.coloring.long_rows, None])

    def at_columns(self, v: Array) -> Array:
        """vⱼ in the place of each ∇fᵢⱼ."""
        return self._stack(_gather(v, self.coloring.column_of), v[None])

    def sum_rows(self, values: Array) -> Array:
        """Over j, of a value in the place of each ∇fᵢⱼ."""
        count, long_rows = self.coloring.color_count, self.coloring.long_rows
        sums = reduce_unrolled(0, jnp.add, values[:count])[0]
        return sums.at[long_rows].set(jnp.sum(values[count:], 1)) if len(long_rows) else sums

    def at(self, rows: Array, columns: Array) -> Array:
        """∇f[rows, columns]."""
        coloring = self.coloring
        place = _gather(coloring.colors, columns), rows
        is_held = _gather(coloring.column_of, place) == columns
        values = where(is_held, _gather(self.products, place), 0)
        if not len(coloring.long_rows):
            return values
        product_of = np.zeros_like(coloring.colors)
        product_of[coloring.long_rows] = range(coloring.color_count, coloring.product_count)
        product = _gather(product_of, rows)
        return where(product > 0, _gather(self.products, (product, columns)), values)

    def _stack(self, short: Array, long: Array) -> Array:
        coloring = self.coloring
        parts = [jnp.broadcast_to(short, coloring.column_of.shape)]
        if len(coloring.long_rows):
            parts.append(jnp.broadcast_to(long, (len(coloring.long_rows), parts[0].shape[1])))
        return jnp.concatenate(parts)


def rows_of(pattern: csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))


def _gather(array: Any, index: Any) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
    row_and_color = rows_of(pattern) * period + pattern.indices % period
    return bool(np.bincount(row_and_color, minlength=1).max() <= 1)
