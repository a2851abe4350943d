"""When a point is good enough, if the user gives no `tol`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, finite_or_zero, largest, norm, probes
from jaxvi.methods.problem import Point, Problem

_ROUNDING_UNITS = 64


def default_tolerance(problem: Problem, start: Point) -> Array:
    """1e-10 in float64 and 1e-5 in float32, tightened in proportion if f is small."""
    x = start.x
    _, change = jax.jvp(problem.f, (x,), (x * probes(x.shape, x.dtype),))
    scale = norm(start.fx) + norm(finite_or_zero(change))
    return (1e-10 if x.dtype == jnp.float64 else 1e-5) * jnp.minimum(scale, 1)


def is_trustworthy(x: Array, residual: Array, start: Point) -> Array:
    """False for an iterate that has only run so far out that rounding hides its residual."""
    nearby = largest(x) <= 10 * jnp.maximum(largest(start.x), 1)
    return nearby | (residual <= epsilon(x) ** (1 / 3) * norm(start.fx))


def is_within_rounding(problem: Problem, point: Point, tol: Array) -> Array:
    """Whether rounding x, taken to be at least 1, explains every entry's residual."""
    x, pool = point.x, problem.q.pool
    jacobian = problem.jacobian(x)
    size = jnp.maximum(jnp.abs(x), 1)
    weights = jnp.stack([jnp.ones_like(x), size])
    slope, sensitivity = jax.vmap(jacobian.row_norms)(weights)
    gamma = pool(slope + epsilon(x) ** 2 * jnp.abs(point.fx)) + float(jnp.finfo(x.dtype).tiny)
    scaled = problem.prox_step(point, gamma)
    f_error = sensitivity + jnp.where(scaled.slope.free(), jnp.abs(point.fx), 0)
    allowance = _ROUNDING_UNITS * epsilon(x) * pool(f_error / gamma + jnp.abs(x))
    negligible = jnp.abs(problem.prox_step(point, 1.0).step) <= tol / x.size**0.5
    return jnp.all((jnp.abs(scaled.step) <= allowance) | negligible)
