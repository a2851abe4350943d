"""Entries that no solver can find to their own relative accuracy.

An entry may be small by cancellation, as where a solution changes sign, or lie far down a tail. It
is then measured against something larger, but only against what f couples to it.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import finite_or_zero, largest, probe_vectors, where
from jaxvi._flat_problem import Problem
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi.linear.jacobian import Jacobian


def size_needed(jacobian: Jacobian, error: Array, sizes: Array, terms: Array) -> Array:
    """For each row, how large an entry must be coupled to it, for `error` to be negligible.

    An entry that is 0 but for its error needs none, if that error is negligible beside the `terms`
    of each row that it is in.
    """
    is_zero = sizes <= error
    change, slopes = jacobian.row_sums_for(where(is_zero, error, 0), is_zero.astype(error.dtype))
    matters = change > Accuracy.negligible * terms
    of_rows = where(matters, finite_or_zero(change / slopes), 0)
    return jnp.maximum(of_rows, where(is_zero & ~matters, 0, error)) / Accuracy.negligible


def is_coupled(
    problem: Problem,
    jacobian: Jacobian,
    needed: Array,
    sizes: Array,
    least_slope: Array | float = 0.0,
) -> Array:
    """Whether each row depends, through any chain of slopes, on an entry as large as it needs.

    This is a breadth-first search from the largest entries. Smaller ones join it once the rows
    that need more have been reached.
    """
    signs = probe_vectors(sizes.shape, sizes.dtype)

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reached = carry[0] | (sizes >= carry[1])
        reached |= jnp.abs(jacobian.apply(where(reached, signs, 0))) > least_slope
        reached = problem.q.share_row_weight(reached.astype(sizes.dtype)) > 0
        most_needed, has_grown = largest(where(reached, 0, needed), reached != carry[0])
        return reached, most_needed, has_grown & (most_needed > 0)

    most_needed, is_needed = largest(needed, needed > 0)
    start = jnp.zeros(sizes.shape, bool), most_needed, is_needed
    return lax.while_loop(lambda carry: carry[2], spread, start)[1] == 0
