"""Dense elimination without a library, so that a whole small solve can be one kernel."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxvi._arrays import dynamic_index, finite_or_zero, reduce_unrolled, where
from jaxvi.linear.base import Jacobian, LinearSolver, NewtonSystem, Operator, Solve


class GaussJordan(LinearSolver):
    def linearize(self, f: Operator, x: Array) -> Jacobian:
        matrix = finite_or_zero(jax.jacfwd(f)(x))
        return Jacobian(lambda v: jnp.sum(matrix * v[None], 1), x, matrix)

    def factorise(self, system: NewtonSystem) -> Solve:
        return system.solver_by(lambda matrix: functools.partial(eliminate, matrix))


@custom_vmap
def eliminate(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting. Rows stay where they are."""
    size = len(rhs)
    if size == 1:
        return rhs / matrix[0]
    index = jnp.arange(size, dtype=jnp.int32)

    def clear_column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, unknown_of_row = carry
        column = dynamic_index(columns, k)
        best = lax.argmax(where(unknown_of_row < 0, jnp.abs(column), -1), 0, jnp.int32)
        row = dynamic_index(columns, best, 1)[:, None] / dynamic_index(column, best)
        columns = where(index[None] == best, row, columns - row * column[None])
        return columns, where(index == best, k, unknown_of_row)

    start = jnp.concatenate([matrix.T, rhs[None]]), jnp.full(size, -1, jnp.int32)
    columns, unknown_of_row = lax.fori_loop(jnp.int32(0), jnp.int32(size), clear_column, start)
    return jnp.sum(where(index[:, None] == unknown_of_row[None], columns[-1:], 0), 1)


def batched_gauss(
    batch: int, batched: list[bool], matrices: Array, rhs: Array
) -> tuple[Array, bool]:
    """Gaussian elimination with partial pivoting, with the batch on the fastest axis."""
    size = matrices.shape[-1]
    matrices = jnp.broadcast_to(matrices, (batch, size, size))
    columns = jnp.broadcast_to(rhs, (batch, size))[..., None]
    # Without the barriers, XLA for a GPU computes each stage anew from the whole matrix.
    rows = lax.optimization_barrier(jnp.moveaxis(jnp.concatenate([matrices, columns], 2), 0, 2))
    upper = []  # each pivot's row over that pivot, from the next column on
    while len(rows) > 1:
        best = lax.argmax(jnp.abs(rows[:, :1]), 0, jnp.int32)[None]
        chosen = jnp.take_along_axis(rows, best, 0, mode="promise_in_bounds")[0]
        upper.append(chosen[1:] / chosen[:1])
        is_best = jnp.arange(1, len(rows), dtype=jnp.int32)[:, None, None] == best
        others = where(is_best, rows[:1], rows[1:])
        rows = lax.optimization_barrier(others[:, 1:] - others[:, :1] * upper[-1][None])
    known = rows[0, 1:] / rows[0, :1]
    for row in reversed(upper):
        known = jnp.concatenate([row[-1:] - reduce_unrolled(0, jnp.add, row[:-1] * known), known])
    return known.T, True


eliminate.def_vmap(batched_gauss)
