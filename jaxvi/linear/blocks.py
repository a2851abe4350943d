"""Working on a block whose size is only known at run time."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import max_over_batch


def on_block(compute: Callable[[Array], Array], weights: Array, threshold: float) -> Array:
    """`compute(indices)`, where the indices include all with `weights > threshold`.

    Shapes are static, so the block is filled up to one of a few sizes, heaviest first. A
    block of every index is in order.
    """
    size = weights.size
    widths = [size * eighths // 8 for eighths in ((2, 4) if size < 512 else (1, 2, 3, 4, 6))]
    needed = max_over_batch(jnp.sum(weights > threshold, dtype=jnp.int32))
    branches = [lambda w=width: compute(jnp.sort(lax.top_k(weights, w)[1])) for width in widths]
    return lax.switch(
        jnp.sum(needed > jnp.array(widths, jnp.int32)),
        [*branches, lambda: compute(jnp.arange(size))],
    )
