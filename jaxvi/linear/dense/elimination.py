"""Dense elimination without a library, so that a whole small solve can be one kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import dynamic_index, finite_or_zero, i32, reduce_unrolled, where
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve
from jaxvi.linear.jacobian import Jacobian, JacobianFormat, Operator


class _MatrixWithoutLibrary(JacobianFormat):
    def linearize(self, f: Operator, x: Array) -> Jacobian:
        matrix = finite_or_zero(jax.jacfwd(f)(x))
        return Jacobian(lambda v: jnp.sum(matrix * v[None], 1), x, matrix)


class GaussJordan(LinearSolver):
    format = _MatrixWithoutLibrary()

    def factorise(self, system: NewtonSystem) -> Solve:
        return system.solver_by(lambda matrix: _Elimination.of(matrix).solve)


class _Elimination(NamedTuple):
    """Gauss-Jordan elimination with partial pivoting. Rows stay where they are."""

    columns: Array  # each as it was when its turn came
    pivot_rows: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Elimination":
        index = jnp.arange(len(matrix), dtype=jnp.int32)

        def clear_column(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            columns, pivot_rows, is_used = carry
            column = dynamic_index(columns, k)
            best = lax.argmax(where(is_used, -1, jnp.abs(column)), 0, jnp.int32)
            row = dynamic_index(columns, best, 1)[:, None] / dynamic_index(column, best)
            cleared = where(index[None] == best, row, columns - row * column[None])
            columns = where(index[:, None] > k, cleared, columns)
            return columns, where(index == k, best, pivot_rows), is_used | (index == best)

        start = matrix.T, index, jnp.zeros(len(matrix), bool)
        return cls(*lax.fori_loop(i32(0), i32(len(matrix)), clear_column, start)[:2])

    def solve(self, rhs: Array) -> Array:
        if len(rhs) == 1:
            return rhs / self.columns[0]
        index = jnp.arange(len(rhs), dtype=jnp.int32)

        def repeat_step(k: Array, rhs: Array) -> Array:
            column, best = dynamic_index(self.columns, k), dynamic_index(self.pivot_rows, k)
            entry = dynamic_index(rhs, best) / dynamic_index(column, best)
            return where(index == best, entry, rhs - entry * column)

        rhs = lax.fori_loop(i32(0), i32(len(rhs)), repeat_step, rhs)
        return rhs.at[self.pivot_rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
