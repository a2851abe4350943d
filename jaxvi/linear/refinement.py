"""Solves for derivatives, which nothing downstream will correct: they are right, or NaN."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import count, epsilon, largest, select, where
from jaxvi.linear.base import LinearSolver, NewtonSystem

_MOST_PASSES = 40
_SHRINKING = 0.8


class _Refinement(NamedTuple):
    x: Array
    remainder: Array
    correction: Array  # the last, whether it was applied or not
    ratio: Array  # of its size to the one before
    going: Array
    passes: Array


def solve_fully(linear: LinearSolver, system: NewtonSystem, rhs: Array, units: Array) -> Array:
    """Solve the system without its shift, refining against true products with ∇f.

    That undoes the shift, and mends or exposes a pattern with missing entries. The answer
    stands if its corrections have died away. On a singular system they do not, and then its
    residual must be small instead.
    """
    end, right = _refine(linear, system, rhs, units)
    return where(right, end.x, jnp.nan)


def solve_transposed(linear: LinearSolver, system: NewtonSystem, rhs: Array, units: Array) -> Array:
    """`solve_fully` with the transposed matrix, through the Newton system of ∇fᵀ.

    With s = P w / γ, the equation Mᵀw = b says w = b + γs − ∇fᵀs. Multiplying that by P / γ
    leaves a Newton system for s.
    """
    flipped = system._replace(jacobian=system.jacobian.transpose())
    units = 1 / (system.gamma * units)
    end, right = _refine(linear, flipped, system.slope.apply(rhs / system.gamma), units)
    s = where(right, end.x, _if_redundant(flipped, end, units))
    # P(b − ∇fᵀs)/γ is (I − P)s but for the solve's residual, which is better left out.
    both = (rhs - flipped.jacobian.apply(s)) / system.gamma + s
    return system.gamma * (s + (both - system.slope.apply(both)))


def _refine(
    linear: LinearSolver, system: NewtonSystem, rhs: Array, units: Array
) -> tuple[_Refinement, Array]:
    unit, solve = epsilon(rhs), linear.factorise(system._replace(units=units))
    exact = system._replace(shift=jnp.zeros_like(system.shift))

    def size(v: Array) -> Array:
        return largest(v / units)

    def refine(old: _Refinement) -> _Refinement:
        correction = solve(old.remainder, unit**0.4)
        x, ratio = old.x + correction, size(correction) / size(old.correction)
        remainder = rhs - exact.apply(x)
        helps = (old.passes == 0) | (ratio < _SHRINKING)
        settled = (size(correction) <= unit**0.75 * size(x)) | (
            size(remainder) <= 2 * unit * size(rhs)
        )
        x, remainder = select(helps, (x, remainder), (old.x, old.remainder))
        going = helps & ~settled & (old.passes < _MOST_PASSES)
        return _Refinement(x, remainder, correction, ratio, going, old.passes + 1)

    first = _Refinement(jnp.zeros_like(rhs), rhs, rhs, size(rhs), size(rhs) != 0, count(0))
    end = lax.while_loop(lambda state: state.going, refine, first)
    error, scale = size(end.remainder), size(end.x)
    died_away = (size(end.correction) <= unit ** (1 / 3) * scale) & (error <= 100 * unit * scale)
    return end, died_away | (error <= unit**0.5 * size(rhs))


def _if_redundant(system: NewtonSystem, end: _Refinement, units: Array) -> Array | float:
    """The transposed solution when rows repeat each other, as those of redundant contacts do.

    Forward mode then gives the least change of x, and this is its transpose. The part along the
    null vector is dropped, since it cancels for every change of the data that leaves a solution.
    Only a matrix in float64 can show that it is singular, and not merely ill-conditioned.
    """
    if system.jacobian.matrix is None or epsilon(units) > 1e-10:
        return jnp.nan
    null = end.correction
    size = largest(null / units)
    repeats = jnp.abs(end.ratio - 1) < 0.05
    repeats &= largest(system.apply(null) / units) < epsilon(units) ** 0.5 * size
    repeats &= largest(system.jacobian.row_sums(null) / system.gamma / units) > size / 100
    share = jnp.sum(null * end.x / units**2) / jnp.sum((null / units) ** 2)
    return where(repeats, end.x - share * null, jnp.nan)
