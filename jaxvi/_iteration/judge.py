"""The one test of a solution, for `tol=None`.

A point passes if it is balanced, responsive and close. Each entry is measured against its own
terms, so neither units nor the start come into it. The only floor is near underflow.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import careful_norm, epsilon, finite_or_zero, probes, tiny, when
from jaxvi._iteration.rounding import term_sizes
from jaxvi.linear.base import NewtonSystem, rounding_shift
from jaxvi.methods.problem import Point, Problem
from jaxvi.terms.product import FlatLanding

_RESOLVED = 1e-2  # the share of an answer that rounding may leave open


def relative_tolerance(like: Array) -> float:
    """1e-12 in float64, and 1e-6 in float32."""
    return max(1e-12, 8 * epsilon(like))


def is_solution(problem: Problem, point: Point) -> Array:
    """`point` must be exactly on its bounds and kinks."""
    x, pool, tolerance = point.x, problem.q.pool, relative_tolerance(point.x)
    floor = tiny(x) ** 0.5
    x_size = jnp.maximum(pool(jnp.abs(x)), floor)
    sizes = term_sizes(problem.f, x, x_size)
    f_size = pool(sizes + jnp.abs(point.fx))
    gamma = jnp.where(f_size > 0, jnp.clip(f_size / x_size, tiny(x), 1 / tiny(x)), floor)
    landing = problem.prox_step(point, gamma)
    # Balanced: changing each entry of x and of f by that share of its size would solve it.
    balanced = jnp.all(jnp.abs(landing.step) <= tolerance * x_size)

    def is_resolved() -> Array:
        jacobian = problem.exact_jacobian(x)
        swing, slope = jax.vmap(jacobian.row_norms)(jnp.stack([x_size, jnp.ones_like(x)]))
        blur = finite_or_zero(8 * epsilon(x) * sizes / slope)  # what f's rounding hides of x
        system = NewtonSystem(jacobian, landing.slope, gamma, rounding_shift(gamma))
        correction = problem.linear.solve(system, landing.step, _RESOLVED)
        close = jnp.all(jnp.abs(correction) <= epsilon(x) ** 0.5 * x_size + blur)
        close = when(
            ~close, lambda: _is_noise(problem, correction, gamma * landing.step, sizes), close
        )

        faint = _is_held_by_f(problem, point, landing, sizes) & (
            epsilon(x) * sizes > _RESOLVED**2 * swing
        )
        distance = jnp.maximum(_RESOLVED * x_size, 8 * blur)
        responses = lambda: _responds(problem, point, distance, sizes)  # noqa: E731
        return close & jnp.all(when(jnp.any(faint), responses, ~faint) | ~faint)

    return when(balanced, is_resolved, balanced)


def _is_noise(problem: Problem, correction: Array, residual: Array, sizes: Array) -> Array:
    """Whether a large Newton correction answers to rounding error alone, as on a singular system.

    That excuses it, unless the same error also drowns the problem's load, f(0).
    """
    weights = finite_or_zero(correction / jnp.max(jnp.abs(correction)))
    rounding = relative_tolerance(sizes) / 4 * careful_norm(weights * sizes)
    loads = problem.f(problem.q.project(jnp.zeros_like(sizes)))
    load = jnp.sum(jnp.abs(jnp.where(jnp.abs(weights) > _RESOLVED, weights * loads, 0)))
    drowned = (load > 0) & (_RESOLVED * load < 2 * epsilon(sizes) * careful_norm(weights * sizes))
    return (jnp.abs(jnp.sum(weights * residual)) <= rounding) & ~drowned


def _is_held_by_f(problem: Problem, point: Point, landing: FlatLanding, sizes: Array) -> Array:
    """The entries that nothing in q would keep in place if f were flat."""
    vanishes = jnp.abs(point.fx) <= relative_tolerance(sizes) * sizes
    return vanishes | (problem.q.is_separable(sizes) & (landing.slope.diagonal() > 0.5))


def _responds(problem: Problem, point: Point, distance: Array, sizes: Array) -> Array:
    """Whether f moves by more than rounding on both sides of x. Where it has faded it does not."""
    x, move = point.x, distance * probes(point.x.shape, point.x.dtype)
    sides = jax.vmap(problem.q.project)(jnp.stack([x + move, x - move]))
    sides = jnp.where(sides == x[None], sides[::-1], sides)  # a bound leaves only one
    change = jnp.abs(jax.vmap(problem.f)(sides) - point.fx[None])
    return ~jnp.any(change <= 2 * epsilon(x) * sizes[None], 0)
