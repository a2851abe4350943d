"""Solves for derivatives, which nothing downstream will correct: they are right, or NaN."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import count, epsilon, largest, select
from jaxvi.linear.base import LinearSolver, NewtonSystem

_MOST_PASSES = 40
_SHRINKING = 0.8


class _Refinement(NamedTuple):
    x: Array
    remainder: Array
    change: Array  # the size of the last correction
    going: Array
    passes: Array


def solve_fully(linear: LinearSolver, system: NewtonSystem, rhs: Array, units: Array) -> Array:
    """Solve the system without its shift, refining against true products with ∇f.

    That undoes the shift, and mends or exposes a pattern with missing entries. The answer
    stands if its corrections have died away. On a singular system they do not, and then its
    residual must be small instead.
    """
    unit, solve = epsilon(rhs), linear.factorise(system)
    exact = system._replace(shift=jnp.zeros_like(system.shift))

    def size(v: Array) -> Array:
        return largest(v / units)

    def refine(old: _Refinement) -> _Refinement:
        correction = solve(old.remainder, unit**0.4)
        x, change = old.x + correction, size(correction)
        remainder = rhs - exact.apply(x)
        helps = (old.passes == 0) | (change < _SHRINKING * old.change)
        settled = (change <= unit**0.75 * size(x)) | (size(remainder) <= 2 * unit * size(rhs))
        x, remainder = select(helps, (x, remainder), (old.x, old.remainder))
        going = helps & ~settled & (old.passes < _MOST_PASSES)
        return _Refinement(x, remainder, change, going, old.passes + 1)

    first = _Refinement(jnp.zeros_like(rhs), rhs, size(rhs), size(rhs) != 0, count(0))
    end = lax.while_loop(lambda state: state.going, refine, first)
    error = size(end.remainder)
    died_away = (end.change <= unit ** (1 / 3) * size(end.x)) & (error <= 100 * unit * size(end.x))
    return jnp.where(died_away | (error <= unit**0.5 * size(rhs)), end.x, jnp.nan)


def solve_transposed(linear: LinearSolver, system: NewtonSystem, rhs: Array, units: Array) -> Array:
    """`solve_fully` with the transposed matrix, through the Newton system of ∇fᵀ.

    With s = P w / γ, the equation Mᵀw = b says w = b + γs − ∇fᵀs. Multiplying that by P / γ
    leaves a Newton system for s.
    """
    flipped = system._replace(jacobian=system.jacobian.transpose())
    dual_units = 1 / (system.gamma * units)
    s = solve_fully(linear, flipped, system.slope.apply(rhs / system.gamma), dual_units)
    # What P keeps of b − ∇fᵀs is only the solve's residual.
    left = (rhs - flipped.jacobian.apply(s)) / system.gamma
    return system.gamma * (s + (left - system.slope.apply(left)))
