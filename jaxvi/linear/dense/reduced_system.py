"""Working on a block whose size is only known at run time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import where
from jaxvi._backend.control_flow import max_over_batch, when
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.dense.lu import Factors, factor

T = TypeVar("T")


def on_block(compute: Callable[[Array], T], weights: Array, threshold: Array | float) -> T:
    """`compute(indices)`, where the indices include all with `weights > threshold`.

    Shapes are static, so the block is filled up to one of a few sizes, heaviest first. A
    block of every index is in order.
    """
    size = weights.size
    shares = (4, 2) if size < 512 else (8, 4, 2.67, 2, 1.33) if size < 3000 else (32, 8, 3)
    widths = [int(size / share) for share in shares]
    needed = max_over_batch(jnp.sum(weights > threshold, dtype=jnp.int32))
    heaviest = lax.top_k(weights, widths[-1])[1]
    branches = [lambda width=width: compute(heaviest[:width]) for width in widths]
    return lax.switch(
        jnp.sum(needed > jnp.array(widths, jnp.int32)),
        [*branches, lambda: compute(jnp.arange(size, dtype=jnp.int32))],
    )


class BlockFactors(NamedTuple):
    """The LU of one block of a Newton matrix, padded with the identity to the whole size."""

    factors: Factors
    indices: Array  # of the block, padded with one that is out of range

    @classmethod
    def of(cls, block: Array, indices: Array, like: Array) -> "BlockFactors":
        size, width = like.size, len(indices)
        columns, order = factor(block)
        padded = jnp.pad(columns.astype(like.dtype), (0, size - width))
        beyond = jnp.eye(size, dtype=bool) & (jnp.arange(size) >= width)[None]
        order = jnp.concatenate([order, jnp.arange(width, size, dtype=order.dtype)])
        indices = jnp.pad(indices, (0, size - width), constant_values=size)
        return cls(Factors(where(beyond, 1, padded), order), indices)

    def solve(self, system: NewtonSystem, rhs: Array) -> Array:
        """Exact if the rows outside the block are the identity's."""
        held = rhs.at[self.indices].set(0, mode="drop")
        remainder = when(jnp.any(held != 0), lambda: rhs - system.apply(held), rhs)
        remainder = remainder.at[self.indices].get(mode="fill", fill_value=0)
        return held.at[self.indices].set(self.factors.solve(remainder), mode="drop")
