"""Dense elimination without a library, so that a whole small solve can be one kernel."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import at, finite_or_zero, where
from jaxvi.linear.base import Jacobian, LinearSolver, NewtonSystem, Operator, Solve

MAX_SIZE = 12  # past this, LAPACK gains more than fusing does


class Tiny(LinearSolver):
    def linearize(self, f: Operator, x: Array) -> Jacobian:
        matrix = finite_or_zero(jax.jacfwd(f)(x))
        return Jacobian(lambda v: jnp.sum(matrix * v[None], 1), x, matrix)

    def factorise(self, system: NewtonSystem) -> Solve:
        matrix = system.matrix()
        return lambda rhs, accuracy: eliminate(matrix, rhs)


def eliminate(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting. Rows stay where they are."""
    size = len(rhs)
    if size == 1:
        return rhs / matrix[0]
    index = jnp.arange(size, dtype=jnp.int32)

    def clear_column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, unknown_of_row = carry
        column = at(columns, k)
        best = lax.argmax(where(unknown_of_row < 0, jnp.abs(column), -1), 0, jnp.int32)
        row = at(columns, best, 1)[:, None] / at(column, best)
        columns = where(index[None] == best, row, columns - row * column[None])
        return columns, where(index == best, k, unknown_of_row)

    start = jnp.concatenate([matrix.T, rhs[None]]), jnp.full(size, -1, jnp.int32)
    columns, unknown_of_row = lax.fori_loop(jnp.int32(0), jnp.int32(size), clear_column, start)
    return jnp.sum(where(index[:, None] == unknown_of_row[None], columns[-1:], 0), 1)
