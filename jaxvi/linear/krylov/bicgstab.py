"""BiCGStab, from a zero guess.

JAX's own transposes the operator, which rules out many preconditioners and proxes, and it runs on
after it has diverged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import i32, norm, where
from jaxvi.linear.jacobian import Operator

_DIVERGED = 1e6  # times the first residual


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    error: Array
    steps: Array


def bicgstab(apply: Operator, rhs: Array, atol: Array, max_steps: int) -> Array:
    """Quick and small, but it may break down and return anything."""

    def step(old: _State) -> _State:
        image = apply(old.direction)
        alpha = old.rho / jnp.sum(rhs * image)
        half = old.residual - alpha * image
        half_image = apply(half)
        square = jnp.sum(half_image * half_image)
        omega = jnp.sum(half_image * half) / where(square > 0, square, 1)
        residual = half - omega * half_image
        rho = jnp.sum(rhs * residual)
        beta = rho / old.rho * alpha / omega
        return _State(
            x=old.x + alpha * old.direction + omega * half,
            residual=residual,
            direction=residual + beta * (old.direction - omega * image),
            rho=rho,
            error=norm(residual),
            steps=old.steps + 1,
        )

    size = norm(rhs)
    return lax.while_loop(
        lambda s: (s.error > atol) & (s.error < _DIVERGED * size) & (s.steps < max_steps),
        step,
        _State(jnp.zeros_like(rhs), rhs, rhs, size * size, size, steps=i32(0)),
    ).x
