"""What a JAX user would put together: optimistix on the Fischer-Burmeister equation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optimistix
from jax import Array


def _fischer_burmeister(a: Array, b: Array) -> Array:
    return a + b - jnp.sqrt(a * a + b * b + 1e-300)


def newton(f: Callable[..., Array], x0: Array, *args: Any) -> Array:
    """Solve 0 ≤ x ⊥ f(x) ≥ 0."""
    solver = optimistix.Newton(rtol=1e-8, atol=1e-8)
    return optimistix.root_find(
        lambda x, args: _fischer_burmeister(x, f(x, *args)), solver, x0, args, throw=False
    ).value


def levenberg_marquardt(f: Callable[..., Array], lower: Array, upper: Array, x0: Array) -> Array:
    """Solve a mixed complementarity problem, in Billups' nested form."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)

    def equation(x: Array, _: None) -> Array:
        value = f(x)
        value = jnp.where(
            has_upper, -_fischer_burmeister(jnp.where(has_upper, upper - x, 1), -value), value
        )
        return jnp.where(
            has_lower, _fischer_burmeister(jnp.where(has_lower, x - lower, 1), value), value
        )

    solver = optimistix.LevenbergMarquardt(rtol=1e-12, atol=1e-12)
    return optimistix.least_squares(equation, solver, x0, max_steps=1000, throw=False).value
