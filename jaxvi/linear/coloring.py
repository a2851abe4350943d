"""Sparse Jacobians from a few coloured products."""

import importlib
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array

from jaxvi._arrays import finite_or_zero
from jaxvi.linear.base import Jacobian, Operator, Unknowns

_SMALL_SIZE = 2048  # even a full pattern is affordable up to here
_PRODUCTS_AT_ONCE = 32


def require_asdex() -> Any:
    # asdex 0.5 imports ClosedJaxpr from a private module that no longer has it in JAX 0.12, so
    # the public class is lent to that module for the length of the import.
    private = vars(sys.modules["jax._src.core"])
    lent = "ClosedJaxpr" not in private
    if lent:
        private["ClosedJaxpr"] = importlib.import_module("jax.extend.core").ClosedJaxpr
    try:
        return importlib.import_module("asdex")
    except ModuleNotFoundError as error:
        raise ImportError(
            'jaxvi.Sparse needs the "sparse" extra: pip install "jaxvi[sparse]", '
            'or pip install ".[sparse]" in a clone.'
        ) from error
    finally:
        if lent:
            del private["ClosedJaxpr"]


def pattern_from(rows: Any, columns: Any, shape: tuple[int, int]) -> coo_array:
    """A pattern in row order, without duplicates."""
    return coo_array((np.ones(len(rows), bool), (rows, columns)), shape=shape).tocsr().tocoo()


def detect_pattern(fn: Callable[[Array, Any], Array], unknowns: Unknowns, name: str) -> coo_array:
    """The entries of fn's Jacobian that can be nonzero, whatever x and the parameters are."""
    asdex, size = require_asdex(), unknowns.vector.size
    remedy = "Give Sparse(pattern=...), or use Krylov()."
    if size > _SMALL_SIZE:
        _refuse_full_pattern(fn, unknowns, name)
    try:
        with jax.core.eval_context():
            examples = jax.tree.map(jnp.zeros_like, (unknowns.vector, unknowns.parameters))
            found = asdex.jacobian_sparsity(fn, *examples)
    except NotImplementedError as error:
        raise ValueError(f"linear_solver: cannot detect {name}'s pattern. {remedy}") from error
    return pattern_from(found.rows, found.cols, (size, size))


def _refuse_full_pattern(fn: Callable[[Array, Any], Array], unknowns: Unknowns, name: str) -> None:
    """Detection would exhaust memory on a full pattern, so look for one cheaply first."""
    size = unknowns.vector.size
    leaves = jax.tree.leaves(unknowns.parameters)
    if any(jnp.issubdtype(leaf.dtype, jnp.integer) and leaf.size > 8 for leaf in leaves):
        raise ValueError(
            f"linear_solver: {name}'s pattern may depend on an integer array that is traced or "
            "batched. Close over it as a constant, give Sparse(pattern=...), or use Krylov()."
        )

    @jax.jit
    def reach(column: Array) -> Array:
        ones = jax.tree.map(_filled, unknowns.parameters)
        x = jnp.ones(size, unknowns.vector.dtype)
        return jnp.sum(jnp.isnan(fn(x.at[column].set(jnp.nan), ones)) & ~jnp.isnan(fn(x, ones)))

    with jax.core.eval_context():
        reached = [int(reach(unknowns.primal_size * k // 7)) for k in (1, 3, 6)]
    if min(reached) > size // 4:
        raise ValueError(
            f"linear_solver: the Jacobian of {name} is not sparse (one unknown reaches "
            f"{min(reached):,} of {size:,} entries). Use Krylov(), which needs no pattern."
        )


def _filled(like: jax.ShapeDtypeStruct) -> Array:
    return jnp.ones_like(like) if jnp.issubdtype(like.dtype, jnp.inexact) else jnp.zeros_like(like)


class Coloring:
    """A plan for reading a pattern's entries off products with the Jacobian.

    Columns that share no row are found by one JVP. A long row, such as a constraint on a
    sum, would put every column in a group of its own, so it is found by a VJP instead.
    """

    def __init__(self, pattern: coo_array) -> None:
        size = pattern.shape[0]
        row_lengths = np.bincount(pattern.row, minlength=size)
        # Rows cost a VJP each, and the rest cost at least the longest of them in JVPs.
        descending = np.append(np.sort(row_lengths)[::-1], 0)
        cutoff = descending[np.argmin(descending + 4 * np.arange(size + 1))]
        self.long_rows = np.flatnonzero(row_lengths > cutoff)
        is_long = row_lengths[pattern.row] > cutoff
        self.short = pattern.row[~is_long], pattern.col[~is_long]
        self.long = np.searchsorted(self.long_rows, pattern.row[is_long]), pattern.col[is_long]
        self.rows = np.concatenate([self.short[0], pattern.row[is_long]])
        self.columns = np.concatenate([self.short[1], self.long[1]])
        asdex = require_asdex()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", asdex.DenseColoringWarning)
            self.colors, self.color_count = asdex.color_cols(
                asdex.SparsityPattern.from_coo(*self.short, (size, size))
            )

    def entries(self, jacobian: Jacobian) -> Array:
        """The Jacobian's values at (`rows`, `columns`)."""
        dtype = jacobian.point.dtype

        def products(apply: Operator, labels: np.ndarray, wanted: np.ndarray) -> Array:
            return jax.lax.map(
                lambda label: apply((labels.astype(np.int32) == label).astype(dtype)),
                wanted.astype(np.int32),
                batch_size=_PRODUCTS_AT_ONCE,
            )

        by_color = products(jacobian.apply, self.colors, np.arange(max(self.color_count, 1)))
        parts = [by_color[self.colors[self.short[1]], self.short[0]]]
        if len(self.long_rows):
            every_row = np.arange(jacobian.point.size)
            parts.append(products(jacobian.transpose().apply, every_row, self.long_rows)[self.long])
        return finite_or_zero(jnp.concatenate(parts))
