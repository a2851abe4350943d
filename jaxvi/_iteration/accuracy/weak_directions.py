"""Directions in which the shift of the Newton matrix outweighs the matrix itself.

With A the matrix and M = A + shift, a solve with M shows too little of an error along them. There A
is either singular, or too ill-conditioned for the dtype. M cannot tell which, but f can: the
response M⁻¹Av to a weak direction v is rounding error in the first case, and differs for each
multiple of v. In the second it is a slope, and the same for all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, finite_or_zero, i32, sums, where
from jaxvi._backend.control_flow import max_over_batch
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi.linear.base import NewtonSystem, Solve
from jaxvi.linear.jacobian import Operator


class WeakPart(NamedTuple):
    """Each array has an entry for each unknown."""

    found: Array  # a scalar. If it is False, the other fields mean nothing
    direction: Array  # v
    response: Array  # M⁻¹Av
    scatter: Array  # of the response
    remainder: Array  # of the second vector, once its weak part is gone

    def slopes(self, least: Array) -> Array:
        """The response as a fraction of v; inf where it is rounding error, or v is tiny."""
        v, response = jnp.abs(self.direction), jnp.abs(self.response)
        rounding = self.scatter + 2 * epsilon(v) * v
        is_real = self.found & (v > least) & (response > Accuracy.signal_to_noise * rounding)
        return where(is_real, response / v, jnp.inf)


def find_weak_part(
    system: NewtonSystem,
    solve: Solve,
    product: Operator,
    vectors: tuple[Array, Array],
    least: Array,
    wanted: Array,
) -> WeakPart:
    """Inverse iteration on the first vector, v ← v − M⁻¹Av; then samples of the response to v.

    With each sample, the second vector is replaced by its own response, which has no part along a
    flat direction. `product` is that with ∇f. The search ends if v falls below `least`.
    """
    unshifted = system._replace(shift=jnp.zeros_like(system.shift))

    def respond(vector: Array, is_wanted: Array) -> Array:
        rtol = where(is_wanted, solve_tolerance(least), jnp.inf).astype(least.dtype)
        return solve(unshifted.combine(vector, finite_or_zero(product(vector))), rtol)

    def turn(carry: tuple[WeakPart, Array]) -> tuple[WeakPart, Array]:
        old, sample = carry
        multiple = 1 + jnp.sin(sample.astype(least.dtype)) / 3

        def next_response(k: Array, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
            """In a loop, so that the program holds one solve."""
            vector = where(k == 0, old.remainder, multiple * old.direction)
            return last_two[1], respond(vector, old.found)

        first = 1 - i32(max_over_batch(sample > 0))
        remainder, response = lax.fori_loop(first, i32(2), next_response, (old.remainder,) * 2)
        response /= multiple
        direction = where(sample < 0, old.direction - response, old.direction)
        scatter = jnp.maximum(old.scatter, jnp.abs(response - old.response))
        new = WeakPart(
            found=sums((direction / least) ** 2)[0] > 1,
            direction=direction,
            response=where(sample == 0, response, old.response),
            scatter=where(sample > 0, scatter, 0),
            remainder=where(sample > 0, remainder, old.remainder),
        )
        return new, sample + 1

    zeros = jnp.zeros_like(least)
    first = (
        WeakPart(wanted, vectors[0], zeros, zeros, vectors[1]),
        i32(-Accuracy.inverse_iterations),
    )
    return lax.while_loop(lambda c: c[0].found & (c[1] <= Accuracy.samples), turn, first)[0]


def solve_tolerance(like: Array) -> float:
    """For an iterative solver. A random vector has 1/√n of its length in the weakest direction."""
    return min(Accuracy.max_error, 0.1 * like.size**-0.5)
