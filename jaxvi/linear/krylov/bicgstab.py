"""BiCGStab, from a zero guess.

JAX's own transposes the operator, which rules out many preconditioners and proxes, and it runs on
after it has diverged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import count, norm, where
from jaxvi.linear.base import Operator

_DIVERGED = 1e6  # times the first residual


class _Stabilised(NamedTuple):
    x: Array
    remainder: Array
    direction: Array
    overlap: Array
    error: Array
    steps: Array


def bicgstab(apply: Operator, rhs: Array, goal: Array, max_steps: int) -> Array:
    """Quick and small, but it may break down and return anything."""

    def step(old: _Stabilised) -> _Stabilised:
        image = apply(old.direction)
        length = old.overlap / jnp.sum(rhs * image)
        half = old.remainder - length * image
        half_image = apply(half)
        square = jnp.sum(half_image * half_image)
        weight = jnp.sum(half_image * half) / where(square > 0, square, 1)
        remainder = half - weight * half_image
        overlap = jnp.sum(rhs * remainder)
        carried = overlap / old.overlap * length / weight
        return _Stabilised(
            x=old.x + length * old.direction + weight * half,
            remainder=remainder,
            direction=remainder + carried * (old.direction - weight * image),
            overlap=overlap,
            error=norm(remainder),
            steps=old.steps + 1,
        )

    first = norm(rhs)
    return lax.while_loop(
        lambda s: (s.error > goal) & (s.error < _DIVERGED * first) & (s.steps < max_steps),
        step,
        _Stabilised(jnp.zeros_like(rhs), rhs, rhs, first * first, first, count(0)),
    ).x
