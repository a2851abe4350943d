"""LU solves that stay quick and safe under `vmap`.

On a CPU, two batched LAPACK calls running at once can deadlock jaxlib's thread pool. So
LAPACK is only ever given one matrix here, however the solve is transformed.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# Up to this size, eliminating across the whole batch beats a LAPACK call for each matrix.
ELIMINATION_SIZE = 10


def lu_solve(matrix: Array, rhs: Array) -> Array:
    """Solve matrix @ x = rhs. A singular matrix gives huge or non-finite values."""
    return _solve(matrix, rhs[:, None])[:, 0]


def _library_solve(matrix: Array, columns: Array) -> Array:
    # Factorising the right-hand sides along with the matrix pivots and forward-solves them.
    size = len(matrix)
    factors, _, _ = lax.linalg.lu(jnp.concatenate([matrix, columns], 1))
    return lax.linalg.triangular_solve(factors[:, :size], factors[:, size:], left_side=True)


_solve = custom_vmap(_library_solve)


@_solve.def_vmap
def _solve_batch(
    batch: int, batched: list[bool], matrix: Array, columns: Array
) -> tuple[Array, bool]:
    size = matrix.shape[-1]
    if not batched[0]:
        wide = _solve(matrix, jnp.moveaxis(columns, 0, 1).reshape(size, -1))
        return jnp.moveaxis(wide.reshape(size, batch, -1), 1, 0), True
    columns = jnp.broadcast_to(columns, (batch, *columns.shape[-2:]))
    if size <= ELIMINATION_SIZE:
        return _eliminate(matrix, columns), True
    return lax.platform_dependent(
        matrix,
        columns,
        cpu=lambda *systems: lax.map(lambda system: _solve(*system), systems),
        default=jax.vmap(_library_solve),
    ), True


def _eliminate(matrices: Array, columns: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting, with the batch on the fastest axis."""
    size = matrices.shape[-1]
    row_index = jnp.arange(size, dtype=jnp.int32)[:, None, None]

    def clear_column(k: Array, rows: Array) -> Array:
        candidates = jnp.where(row_index >= k, jnp.abs(lax.dynamic_index_in_dim(rows, k, 1)), -1)
        best = lax.argmax(candidates, 0, jnp.int32)[None]
        pivot_row = jnp.take_along_axis(rows, best, 0, mode="promise_in_bounds")
        pivot_row /= lax.dynamic_index_in_dim(pivot_row, k, 1)
        rows = jnp.where(row_index == best, lax.dynamic_index_in_dim(rows, k, 0), rows)
        cleared = rows - lax.dynamic_index_in_dim(rows, k, 1) * pivot_row
        return jnp.where(row_index == k, pivot_row, cleared)

    rows = jnp.moveaxis(jnp.concatenate([matrices, columns], 2), 0, 2)
    rows = lax.fori_loop(jnp.int32(0), jnp.int32(size), clear_column, rows)
    return jnp.moveaxis(rows[:, size:], 2, 0)
