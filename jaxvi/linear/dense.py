"""Dense LU of the free block."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import finite_or_zero, max_over_batch
from jaxvi.linear.base import Jacobian, LinearSolver, NewtonSystem, Operator, Unknowns
from jaxvi.linear.lu import lu_solve

MAX_SIZE = 16_384  # the matrix alone is then 2 GiB in float64
_WHOLE_SIZE = 128  # up to here, picking out the free block costs more than it saves


@dataclasses.dataclass(frozen=True)
class Dense(LinearSolver):
    """LU factorisation, for up to 16,384 unknowns.

    Past 128 unknowns it differentiates and factorises only the free block: the coordinates
    that are not held on a bound or a kink.
    """

    def prepare(self, unknowns: Unknowns) -> LinearSolver:
        size = unknowns.vector.size
        if size > MAX_SIZE:
            gibibytes = size**2 * unknowns.vector.dtype.itemsize / 2**30
            raise ValueError(
                f"linear_solver: Dense takes at most {MAX_SIZE:,} unknowns, and the matrix for "
                f"{size:,} would fill {gibibytes:,.1f} GiB. Use jaxvi.Sparse() or jaxvi.Krylov()."
            )
        return self

    def working_numbers(self, size: int) -> int:
        return super().working_numbers(size) + 6 * size**2

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        if x.size > _WHOLE_SIZE:
            return super().linearize(f, x)
        matrix = finite_or_zero(jax.jacfwd(f)(x))
        return Jacobian(matrix.dot, x, matrix)

    def solve(self, system: NewtonSystem, rhs: Array, accuracy: Array | float) -> Array:
        size = rhs.size
        if system.jacobian.matrix is not None:
            identity = jnp.eye(size, dtype=rhs.dtype)
            return lu_solve(jax.vmap(system.combine, 1, 1)(identity, system.jacobian.matrix), rhs)
        free = system.slope.free()
        held = jnp.where(free, 0, rhs)
        remainder = rhs - finite_or_zero(system.apply(held))
        # Shapes are static, so the free block is padded to the next of a few sizes.
        eighths = (2, 4, 8) if size < 512 else (1, 2, 3, 4, 6, 8)
        widths = [size * k // 8 for k in eighths]
        bucket = jnp.sum(max_over_batch(jnp.sum(free)) > jnp.array(widths))
        branches = [functools.partial(_solve_block, system, free, width) for width in widths]
        return held + lax.switch(bucket, branches, remainder)


def _solve_block(system: NewtonSystem, free: Array, width: int, rhs: Array) -> Array:
    """Solve on `width` coordinates that include every free one."""
    chosen = jnp.argsort(~free, stable=True)[:width]
    directions = jax.nn.one_hot(chosen, rhs.size, dtype=rhs.dtype)
    images = finite_or_zero(jax.vmap(system.jacobian.apply)(directions))
    columns = jax.vmap(system.combine)(directions, images)
    block = columns[:, chosen]
    solution = lu_solve(block.T, jnp.where(free, rhs, 0)[chosen])
    return jnp.zeros_like(rhs).at[chosen].set(solution)
