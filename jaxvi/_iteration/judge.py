"""The one test of a solution, for `tol=None`.

A point passes if it is balanced, responsive and close. Each entry is measured against its own
terms, so neither units nor the start come into it. The only floor is near underflow.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import careful_norm, epsilon, finite_or_zero, largest, probes, tiny, when
from jaxvi._iteration.rounding import term_sizes
from jaxvi.linear.base import NewtonSystem, rounding_shift
from jaxvi.methods.problem import Point, Problem
from jaxvi.terms.product import FlatLanding

_RESOLVED = 1e-2  # the share of an answer that rounding may leave open
_DATA_NOISE = 1e-14  # of the largest entry of x


def relative_tolerance(like: Array) -> float:
    """1e-12 in float64, and 1e-6 in float32."""
    return max(1e-12, 8 * epsilon(like))


def smallest_entry(like: Array) -> float:
    """Below this, an entry's rounding error would underflow: 4e-277, or 8e-25 in float32."""
    return tiny(like) / epsilon(like) ** 2


def is_solution(problem: Problem, point: Point) -> Array:
    """`point` must be exactly on its bounds and kinks, with no nonzero entry below that."""
    x, pool, tolerance = point.x, problem.q.pool, relative_tolerance(point.x)
    x_size = pool(jnp.where(x == 0, smallest_entry(x) / tolerance, jnp.abs(x)))
    sizes = term_sizes(problem.f, x, x_size)
    allowed = sizes + _data_noise(problem, x) if problem.primal_size < x.size else sizes
    f_size = pool(allowed + jnp.abs(point.fx))
    gamma = jnp.where(f_size > 0, jnp.clip(f_size / x_size, tiny(x), 1 / tiny(x)), tiny(x) ** 0.5)
    landing = problem.prox_step(point, gamma)
    # Balanced: changing each entry of x and of f by that share of its size would solve it.
    balanced = jnp.all(
        (jnp.abs(landing.step) <= tolerance * x_size) & (x_size >= smallest_entry(x))
    )

    import os  # DEBUG

    if os.environ.get("V"):  # DEBUG
        r = jnp.abs(landing.step) / x_size
        k = jnp.argmax(r)  # DEBUG
        jax.debug.print(
            "   judge: bad {} worst {:.1e} at {} of {} x {:.1e} f {:.1e} size {:.1e} maxx {:.1e}",
            jnp.sum(r > tolerance),
            r[k],
            k,
            problem.primal_size,
            x[k],
            point.fx[k],
            sizes[k],
            jnp.abs(x).max(),
        )  # DEBUG

    def is_resolved() -> Array:
        jacobian = problem.exact_jacobian(x)
        blur = finite_or_zero(8 * epsilon(x) * sizes / jacobian.row_sums(jnp.ones_like(x)))
        # Close: a Newton step would hardly move it, or only in answer to rounding error.
        system = NewtonSystem(jacobian, landing.slope, gamma, rounding_shift(gamma))
        correction = problem.linear.solve(system, landing.step, _RESOLVED)
        close = jnp.all(jnp.abs(correction) <= epsilon(x) ** 0.5 * x_size + blur)
        close |= _is_noise(problem, correction, gamma * landing.step, allowed)
        if os.environ.get("V"):
            jax.debug.print("   close {} corr {:.1e}", close, jnp.abs(correction).max())  # DEBUG
        if problem.is_affine:
            return close
        # Responsive: where ∇f is faint beside f's terms, f still changes on both sides.
        faint = epsilon(x) * sizes > _RESOLVED**2 * jacobian.row_sums(x_size)
        faint &= _is_held_by_f(problem, point, landing, sizes)
        distance = jnp.maximum(_RESOLVED * x_size, 8 * blur)
        responds = when(jnp.any(faint), lambda: _responds(problem, point, distance, sizes), ~faint)
        return close & jnp.all(responds | ~faint)

    return when(balanced, is_resolved, balanced)


def _data_noise(problem: Problem, x: Array) -> Array:
    """Real data hold constraints such as x₁ + x₂ = −1e-16 with x ≥ 0, which mean 0."""
    is_primal = jnp.arange(x.size) < problem.primal_size
    noise = _DATA_NOISE * largest(x[: problem.primal_size])
    vanishing = jnp.where(is_primal & (jnp.abs(x) <= noise), noise / relative_tolerance(x), 0)
    return jnp.where(is_primal, 0, term_sizes(problem.f, x, vanishing))


def _is_noise(problem: Problem, correction: Array, residual: Array, sizes: Array) -> Array:
    """Whether the residual along the correction is no more than rounding errors add up to.

    On a singular system that is all one can ask, unless such errors drown the load, f(0), too.
    """
    weights = finite_or_zero(correction / largest(correction))
    spread = careful_norm(weights * sizes)
    loads = jnp.abs(problem.f(problem.q.project(jnp.zeros_like(sizes))))
    loaded = jnp.any((jnp.abs(weights) > _RESOLVED) & (loads > 0))
    drowned = _RESOLVED * largest(loads) * jnp.sum(jnp.abs(weights)) < 2 * epsilon(sizes) * spread
    within = jnp.abs(jnp.sum(weights * residual)) <= relative_tolerance(sizes) / 4 * spread
    return within & ~(loaded & drowned)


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
