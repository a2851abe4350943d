"""LU of the free block of a Newton matrix, whose other rows are the identity's.

Shapes are static, so the block is padded with active entries to one of a few sizes.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import T, any_of, i32, sum_of, where
from jaxvi._backend.control_flow import cond_any, max_over_batch
from jaxvi._jaxpr.columns import columns_of
from jaxvi.linear import thresholds
from jaxvi.linear.base import NewtonSystem, Solve
from jaxvi.linear.dense.lu import Factors, factor, solver_for


def solve_free_block(system: NewtonSystem, rhs: Array) -> Array:
    free = system.prox_jacobian.free()
    active_part = where(free, 0, rhs)
    reduced_rhs = where(free, rhs - system.apply(active_part), 0)

    def solve(block: Array, indices: Array) -> Array:
        return active_part.at[indices].add(solver_for(block)(reduced_rhs[indices]))

    return _with_free_block(solve, system)


def free_block_solver(system: NewtonSystem) -> Solve:
    """For several right-hand sides."""
    size = system.gamma.size

    def padded_lu(block: Array, indices: Array) -> tuple[Array, Array, Array]:
        """Padded with the identity, and an index that is out of range, so that sizes are equal."""
        (columns, swaps), missing = factor(block), (0, size - len(block))
        beyond = jnp.eye(size, dtype=bool) & (jnp.arange(size) >= len(block))[None]
        return (
            where(beyond, 1, jnp.pad(columns, missing)),
            jnp.concatenate([swaps, np.arange(len(block), size, dtype=swaps.dtype)]),
            jnp.pad(indices, missing, constant_values=size),
        )

    *lu, indices = _with_free_block(padded_lu, system)
    factors = Factors.of(*lu)

    def solve(rhs: Array, rtol: Array | float) -> Array:
        active_part = rhs.at[indices].set(0, mode="drop")
        reduced = cond_any(any_of(active_part != 0), lambda: rhs - system.apply(active_part), rhs)
        reduced = reduced.at[indices].get(mode="fill", fill_value=0)
        return active_part.at[indices].set(factors.solve(reduced), mode="drop")

    return solve


def _with_free_block(use: Callable[[Array, Array], T], system: NewtonSystem) -> T:
    """`use(block, indices)`."""
    free, size = system.prox_jacobian.free(), system.gamma.size
    sizes = thresholds.free_block_sizes(size)
    free_first = lax.top_k(free.astype(system.gamma.dtype), sizes[-1])[1]

    def branch(block_size: int) -> T:
        is_whole = block_size == size
        indices = jnp.arange(size, dtype=jnp.int32) if is_whole else free_first[:block_size]
        columns = columns_of(system.apply, system.gamma, indices)
        return use((columns if is_whole else columns[:, indices]).T, indices)

    choice = jnp.sum(max_over_batch(sum_of(i32(free))) > jnp.array(sizes, jnp.int32))
    return lax.switch(choice, [lambda k=k: branch(k) for k in (*sizes, size)])
