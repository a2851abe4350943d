"""The sizes against which the test of a solution measures each entry of x and of f.

An entry of x is its own yardstick, and an entry of f has the terms that it was computed from.
Three kinds of entry can be too small for that to be fair, and get a floor from the problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, finite_or_zero, largest, probes, where
from jaxvi._iteration.rounding import relative_tolerance, smallest_entry, term_sizes
from jaxvi.methods.problem import Problem

_SMALL_SIZE = 128  # up to here, Newton steps can resolve every entry
_DATA_NOISE = 1e-14  # of the largest entry of x


class Yardsticks(NamedTuple):
    x_size: Array
    f_size: Array
    terms: Array  # `f_size` without floors


def yardsticks(problem: Problem, x: Array) -> Yardsticks:
    zero = smallest_entry(x) / relative_tolerance(x)
    own = where(x == 0, zero, jnp.abs(x))
    x_size, terms = problem.q.pool(own), term_sizes(problem.f, x, own)
    f_size = terms
    if problem.is_constrained:
        f_size += _data_noise(problem, x)
    if not all(term.separable for term in problem.q.terms):
        x_size = jnp.maximum(x_size, _near_apex(problem, x, terms))
    if x.size > _SMALL_SIZE:
        floor, slopes = _in_tails(problem, x, terms)
        x_size, f_size = (
            jnp.maximum(x_size, problem.q.pool(floor)),
            jnp.maximum(f_size, floor * slopes),
        )
    return Yardsticks(x_size, f_size, terms)


def _data_noise(problem: Problem, x: Array) -> Array:
    """Real data hold constraints such as x₁ + x₂ = −1e-16 with x ≥ 0, which mean 0."""
    is_primal = jnp.arange(x.size) < problem.primal_size
    noise = _DATA_NOISE * largest(x[: problem.primal_size])
    vanishing = where(is_primal & (jnp.abs(x) <= noise), noise / relative_tolerance(x), 0)
    return where(is_primal, 0, term_sizes(problem.f, x, vanishing))


def _near_apex(problem: Problem, x: Array, terms: Array) -> Array:
    """A tiny block of a cone need not point more exactly than f can tell it from 0."""
    slopes = jax.vmap(lambda v: jax.jvp(problem.f, (x,), (v,))[1])(probes((2, x.size), x.dtype))
    room = problem.q.pool(terms) / problem.q.pool(jnp.max(jnp.abs(slopes), 0))
    return where(problem.q.is_separable(x), 0, jnp.minimum(finite_or_zero(room), largest(x)))


def _in_tails(problem: Problem, x: Array, terms: Array) -> tuple[Array, Array]:
    """On a grid, x can decay through hundreds of powers of ten, and no solver resolves them all.

    A row that ties together entries in like units need only resolve the largest such x.
    """
    jacobian, ones = problem.exact_jacobian(x), jnp.ones_like(x)
    norms = jacobian.row_norms(ones)
    mixes = jnp.abs(jnp.abs(jacobian.apply(ones)) - norms) > 0.25 * norms
    peak = jnp.minimum(largest(where(mixes, finite_or_zero(terms / norms), 0)), largest(x))
    return where(mixes, 4 * epsilon(x) * peak / relative_tolerance(x), 0), finite_or_zero(norms)
