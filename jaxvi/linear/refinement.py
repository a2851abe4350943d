"""Iterative refinement: x ← x + solve(b − Ax), for a solver that is only approximate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import i32
from jaxvi.linear.jacobian import Operator


class Refinement(NamedTuple):
    x: Array
    residual: Array
    correction: Array  # the last
    previous_correction: Array
    passes: Array
    is_accurate: Array
    goes_on: Array


def refine(
    solve: Operator,
    apply: Operator,
    rhs: Array,
    assess: Callable[[Refinement, Refinement], Refinement],
    is_needed: Array | bool = True,
) -> Refinement:
    """From x = 0, which counts as accurate unless a solve `is_needed`.

    `assess(old, new)` sets the two flags after each pass, and may take the pass back.
    """

    def one_pass(old: Refinement) -> Refinement:
        correction = solve(old.residual)
        x = old.x + correction
        new = Refinement(x, rhs - apply(x), correction, old.correction, old.passes + 1, *old[-2:])
        return assess(old, new)

    goes_on = jnp.asarray(is_needed)
    first = Refinement(jnp.zeros_like(rhs), rhs, rhs, rhs, i32(0), ~goes_on, goes_on)
    return lax.while_loop(lambda state: state.goes_on, one_pass, first)
