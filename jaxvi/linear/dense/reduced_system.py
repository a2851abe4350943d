"""Working on a block whose size is only known at run time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import T, any_of, i32, sum_of, where
from jaxvi._backend.control_flow import cond_any, max_over_batch
from jaxvi.linear import thresholds
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.dense.lu import Factors, factor


def with_bucketed_size(
    compute: Callable[[Array], T], weights: Array, threshold: Array | float
) -> T:
    """`compute(indices)`, where the indices include all with `weights > threshold`.

    Shapes are static, so the block is padded to one of a few sizes, largest weights first. A
    block of every index is in order.
    """
    size = weights.size
    buckets = thresholds.free_block_sizes(size)
    needed = max_over_batch(sum_of(i32(weights > threshold)))
    top_indices = lax.top_k(weights, buckets[-1])[1]
    branches = [
        lambda block_size=block_size: compute(top_indices[:block_size]) for block_size in buckets
    ]
    return lax.switch(
        jnp.sum(needed > jnp.array(buckets, jnp.int32)),
        [*branches, lambda: compute(jnp.arange(size, dtype=jnp.int32))],
    )


def own_block(weights: Array, threshold: Array | float) -> Array:
    """Where `with_bucketed_size` would choose for this instance alone. A batch may get more."""
    buckets = jnp.array([*thresholds.free_block_sizes(weights.size), weights.size], jnp.int32)
    block_size = buckets[jnp.sum(sum_of(i32(weights > threshold)) > buckets)]
    order = lax.top_k(weights, weights.size)[1]
    ranks = jnp.arange(weights.size, dtype=jnp.int32)
    return jnp.zeros(weights.size, bool).at[order].set(ranks < block_size)


class PaddedLU(NamedTuple):
    """Of one block of a Newton matrix, padded with the identity so that all sizes have one type."""

    columns: Array
    swaps: Array
    indices: Array  # of the block, padded with one that is out of range

    @classmethod
    def of(cls, block: Array, indices: Array, like: Array) -> "PaddedLU":
        size, block_size = like.size, len(indices)
        columns, swaps = factor(block)
        padded = jnp.pad(columns.astype(like.dtype), (0, size - block_size))
        beyond = jnp.eye(size, dtype=bool) & (jnp.arange(size) >= block_size)[None]
        swaps = jnp.concatenate([swaps, np.arange(block_size, size, dtype=swaps.dtype)])
        indices = jnp.pad(indices, (0, size - block_size), constant_values=size)
        return cls(where(beyond, 1, padded), swaps, indices)


class BlockFactors(NamedTuple):
    """A `PaddedLU`, ready to solve with."""

    factors: Factors
    indices: Array

    @classmethod
    def empty(cls, like: Array) -> "BlockFactors":
        indices = jnp.zeros(like.size, jnp.int32)
        return cls(Factors(jnp.zeros((like.size, like.size), like.dtype), indices), indices)

    @classmethod
    def of(cls, lu: PaddedLU) -> "BlockFactors":
        return cls(Factors.of(lu.columns, lu.swaps), lu.indices)

    def solve(self, system: NewtonSystem, rhs: Array) -> Array:
        """Exact if the rows outside the block are the identity's."""
        active_part = rhs.at[self.indices].set(0, mode="drop")
        reduced_rhs = cond_any(
            any_of(active_part != 0), lambda: rhs - system.apply(active_part), rhs
        )
        reduced_rhs = reduced_rhs.at[self.indices].get(mode="fill", fill_value=0)
        return active_part.at[self.indices].set(self.factors.solve(reduced_rhs), mode="drop")
