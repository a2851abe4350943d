"""A cheap first try at a large dense Newton system, from a Jacobian kept between steps.

Smoothing leaves every coordinate slightly free, so the free block is the whole matrix. But
most coordinates are barely free, ∇f often barely changes, and a Newton step need not be
exact. So this factorises the clearly free block of an earlier Jacobian, in float32. The
result is checked against the true system before it is used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import finite_or_zero, norm, probes, when
from jaxvi.linear.base import Jacobian, NewtonSystem
from jaxvi.linear.blocks import on_block
from jaxvi.linear.lu import lu_solve

_MOST_DRIFT = 1e-3  # of ∇f, relative to the kept one
_BARELY_FREE = 1e-3  # an entry of P
_MOST_ERROR = 0.05  # the relative residual of a step that is accepted


class Kept(NamedTuple):
    columns: Array  # row j is column j of ∇f
    signature: Array  # its product with a fixed vector

    @classmethod
    def nothing(cls, like: Array) -> "Kept":
        return cls(jnp.zeros((like.size, like.size), jnp.float32), jnp.full_like(like, jnp.nan))


def try_kept(system: NewtonSystem, rhs: Array, kept: Kept) -> tuple[Array, Array, Kept]:
    """A step, whether it is good enough, and the Jacobian to keep. P must be diagonal."""
    slope = system.slope.diagonal()
    signature = system.jacobian.apply(probes(rhs.shape, rhs.dtype))
    current = norm(signature - kept.signature) <= _MOST_DRIFT * norm(signature)
    # With this many free, an exact step would need nearly every column anyway.
    renew = ~current & (4 * jnp.sum(slope > 0) > 3 * rhs.size)
    kept = when(renew, lambda: Kept(_all_columns(system.jacobian), signature), kept)

    def attempt() -> tuple[Array, Array]:
        step = _solve_clearly_free(system, rhs, kept.columns)
        return step, norm(rhs - system.apply(step)) <= _MOST_ERROR * norm(rhs)

    return *when(current | renew, attempt, (rhs, jnp.array(False))), kept


def _all_columns(jacobian: Jacobian) -> Array:
    identity = jnp.eye(jacobian.point.size, dtype=jacobian.point.dtype)
    return finite_or_zero(jax.vmap(jacobian.apply)(identity)).astype(jnp.float32)


def _solve_clearly_free(system: NewtonSystem, rhs: Array, columns: Array) -> Array:
    slope = system.slope.diagonal()
    diagonal = (1 - slope + slope * system.shift / system.gamma).astype(columns.dtype)
    row_factor = (slope / system.gamma).astype(columns.dtype)

    def solve(chosen: Array) -> Array:
        held = rhs.at[chosen].set(0)
        remainder = (rhs - system.apply(held))[chosen]
        block = columns if len(chosen) == len(rhs) else columns[chosen][:, chosen]
        block = block * row_factor[chosen][None] + jnp.diag(diagonal[chosen])
        solution = lu_solve(block.T, remainder.astype(block.dtype))
        return held.at[chosen].set(solution.astype(rhs.dtype))

    return on_block(solve, slope, _BARELY_FREE)
