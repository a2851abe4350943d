"""The one test of a solution, for `tol=None`.

A point passes if it is balanced, close and responsive. Each entry is measured against its own
terms (`yardsticks`), so neither units nor the start come into it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import careful_norm, epsilon, finite_or_zero, largest, probes, tiny, when, where
from jaxvi._iteration.rounding import relative_tolerance, smallest_entry
from jaxvi._iteration.yardsticks import yardsticks
from jaxvi.linear.base import NewtonSystem, rounding_shift
from jaxvi.methods.problem import Point, Problem

_RESOLVED = 1e-2  # the share of an answer that rounding may leave open


def is_solution(problem: Problem, point: Point) -> Array:
    """`point` must be exactly on its bounds and kinks."""
    (x, fx), tolerance = point, relative_tolerance(point.x)
    x_size, f_size, terms = yardsticks(problem, x)
    force = problem.q.pool(f_size + jnp.abs(fx))
    gamma = where(force > 0, jnp.clip(force / x_size, tiny(x), 1 / tiny(x)), tiny(x) ** 0.5)
    landing = problem.prox_step(point, gamma)

    # Balanced: changing each entry of x and of f by that share of its size would solve it.
    balanced = jnp.all(
        (jnp.abs(landing.step) <= tolerance * x_size) & (x_size >= smallest_entry(x))
    )

    def is_close_and_responsive() -> Array:
        # Close: a Newton step would hardly move x, or only in answer to rounding error.
        jacobian = problem.exact_jacobian(x)
        system = NewtonSystem(jacobian, landing.slope, gamma, rounding_shift(gamma))
        correction = problem.linear.solve(system, landing.step, _RESOLVED)
        slopes, swings = jacobian.row_sums(jnp.ones_like(x)), jacobian.row_sums(x_size)
        blur = finite_or_zero(8 * epsilon(x) * terms / slopes)
        small = jnp.all(jnp.abs(correction) <= epsilon(x) ** 0.5 * x_size + blur)
        singular = (
            largest(rounding_shift(correction / x_size)) > largest(landing.step / x_size) / 10
        )

        def look_closer() -> Array:
            is_noise, drowns_load = _weigh(problem, correction, gamma * landing.step, f_size)
            near_zero = jnp.all((swings > 0) & (swings < _RESOLVED * terms))  # too near to drown it
            return (small | is_noise) & (near_zero | ~drowns_load)

        close = when(singular | ~small, look_closer, small)
        if problem.is_affine:
            return close

        # Responsive: where only a faint slope of f holds x, f still changes on both sides of it.
        outwards = where(x == 0, x_size, x)
        free = landing.slope.apply(outwards) / outwards > 0.9
        allowed = tolerance * where(terms > 0, jnp.maximum(terms, problem.q.pool(terms)), 0)
        faint = allowed > _RESOLVED**2 * swings
        faint &= free | (jnp.abs(fx) <= allowed)
        # A prox that is not entrywise works on x − f/γ, so x's rounding can hide some of f too.
        hidden = epsilon(x) * (terms + where(problem.q.is_separable(x), 0, gamma * jnp.abs(x)))
        distance = jnp.maximum(_RESOLVED * x_size, finite_or_zero(64 * hidden / slopes))
        doubt = 2 * (hidden + gamma * jnp.abs(landing.step))
        responds = when(jnp.any(faint), lambda: _responds(problem, point, distance, doubt), ~faint)
        return close & jnp.all(responds | ~faint)

    return when(balanced, is_close_and_responsive, balanced)


def _weigh(
    problem: Problem, correction: Array, residual: Array, f_size: Array
) -> tuple[Array, Array]:
    """Is the residual along the correction no more than rounding errors add up to? And is it, or
    are they, comparable to the load f(0)? Then x has only grown until it hides that load."""
    weights = finite_or_zero(correction / largest(correction))
    along, spread = jnp.abs(jnp.sum(weights * residual)), careful_norm(weights * f_size)
    loads = jnp.abs(problem.f(problem.q.project(jnp.zeros_like(weights))))
    loaded = jnp.any((jnp.abs(weights) > _RESOLVED) & (loads > 0))
    visible = _RESOLVED * largest(loads) * jnp.sum(jnp.abs(weights))
    drowns_load = loaded & (along + 2 * epsilon(spread) * spread > visible)
    return along <= relative_tolerance(spread) / 4 * spread, drowns_load


def _responds(problem: Problem, point: Point, distance: Array, doubt: Array) -> Array:
    """Whether f moves by more than `doubt` on both sides of x. Where it fades it does not."""
    x, move = point.x, distance * probes(point.x.shape, point.x.dtype)
    sides = jax.vmap(problem.q.project)(jnp.stack([x + move, x - move]))
    sides = where(sides == x[None], sides[::-1], sides)  # a bound leaves only one
    change = jnp.abs(jax.vmap(problem.f)(sides) - point.fx[None])
    return ~jnp.any(change <= doubt[None], 0)
