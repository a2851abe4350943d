"""Dense LU that stays quick and safe under `vmap`.

On a CPU, two batched LAPACK calls running at once can deadlock jaxlib 0.10's thread pool. So
LAPACK is only ever given one matrix here, however the solve is transformed. On a GPU, jaxlib
batches only square matrices, so nothing is appended to them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxvi._arrays import dynamic_index
from jaxvi.linear import thresholds
from jaxvi.linear.dense.elimination import batched_gauss


class Factors(NamedTuple):
    columns: Array  # LU's. That is how LAPACK stores it, so a loop can pass it on without a copy
    order: Array  # of the rows

    @classmethod
    def of(cls, columns: Array, swaps: Array) -> "Factors":
        """On a CPU, JAX would turn the swaps into an order with several kernels for each row."""
        library = functools.partial(
            lax.linalg.lu_pivots_to_permutation, permutation_size=len(swaps)
        )
        return cls(columns, lax.platform_dependent(swaps, cpu=_order_after, default=library))

    def solve(self, rhs: Array) -> Array:
        """A singular matrix gives huge or non-finite values."""
        ordered = rhs.at[self.order].get(mode="promise_in_bounds")
        return _substitute(self.columns.T, ordered[:, None])[:, 0]


def factor(matrix: Array) -> tuple[Array, Array]:
    """LU's columns, and the row that was swapped with each."""
    lu, swaps = _factor(matrix)
    return lu.T, swaps


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    if len(matrix) <= thresholds.MAX_BATCHED_ELIMINATION_SIZE:
        return lambda rhs: _solve_tiny(matrix, rhs)
    return Factors.of(*factor(matrix)).solve


def in_turn_on_a_cpu(library: Callable[..., Any], safe: Callable[..., Any], *stacked: Array) -> Any:
    return lax.platform_dependent(
        *stacked,
        cpu=lambda *stacked: lax.map(lambda one: safe(*one), stacked),
        default=jax.vmap(library),
    )


def _library_factor(matrix: Array) -> tuple[Array, Array]:
    factors, swaps, _ = lax.linalg.lu(matrix)
    return factors, swaps


def _order_after(swaps: Array) -> Array:
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def swap(row: Array, order: Array) -> Array:
        other = dynamic_index(swaps, row)
        return put(put(order, dynamic_index(order, other), row), dynamic_index(order, row), other)

    rows = jnp.arange(len(swaps), dtype=swaps.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(swaps)), swap, rows)


def _library_substitute(lu: Array, columns: Array) -> Array:
    forward = lax.linalg.triangular_solve(
        lu, columns, left_side=True, lower=True, unit_diagonal=True
    )
    return lax.linalg.triangular_solve(lu, forward, left_side=True)


_factor = custom_vmap(_library_factor)
_substitute = custom_vmap(_library_substitute)


@_factor.def_vmap
def _factor_batch(size: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
    return in_turn_on_a_cpu(_library_factor, _factor, matrices), (True, True)


@_substitute.def_vmap
def _substitute_batch(size: int, batched: list[bool], lu: Array, columns: Array) -> tuple[Any, Any]:
    rows = lu.shape[-1]
    if not batched[0]:
        wide = _substitute(lu, jnp.moveaxis(columns, 0, 1).reshape(rows, -1))
        return jnp.moveaxis(wide.reshape(rows, size, -1), 1, 0), True
    columns = jnp.broadcast_to(columns, (size, *columns.shape[-2:]))
    return in_turn_on_a_cpu(_library_substitute, _substitute, lu, columns), True


@custom_vmap
def _solve_tiny(matrix: Array, rhs: Array) -> Array:
    # Factorising the right-hand side along with the matrix pivots and forward-solves it.
    factors, _, _ = lax.linalg.lu(jnp.concatenate([matrix, rhs[:, None]], 1))
    return lax.linalg.triangular_solve(factors[:, :-1], factors[:, -1:], left_side=True)[:, 0]


_solve_tiny.def_vmap(batched_gauss)
