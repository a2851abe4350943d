"""A cheap first try at a large dense Newton system, from a Jacobian kept between steps.

Path following leaves every coordinate slightly free, so the free block is the whole matrix. But
most coordinates are barely free, ∇f often barely changes, and a Newton step need not be
exact. So this factorises the clearly free block of an earlier Jacobian, in float32. The
result is checked against the true system before it is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import finite_or_zero, norm, probe_vectors
from jaxvi._backend.control_flow import cond_any, max_over_batch
from jaxvi._jaxpr.columns import columns_of
from jaxvi.linear.base import Jacobian, NewtonSystem, Solve
from jaxvi.linear.dense.lu import Factors
from jaxvi.linear.dense.reduced_system import BlockFactors, with_bucketed_size

_MAX_DRIFT = 1e-3  # of ∇f, relative to the kept one
_BARELY_FREE = 1e-3  # the weight of ∇f in a row of the Newton matrix
_MAX_ERROR = 0.05  # the relative residual of a solution that is accepted
_MAX_PASSES = 3


class Kept(NamedTuple):
    columns: Array  # row j is column j of ∇f
    signature: Array  # its product with a fixed vector

    @classmethod
    def nothing(cls, like: Array) -> "Kept":
        return cls(jnp.zeros((like.size, like.size), jnp.float32), jnp.full_like(like, jnp.nan))


class _Attempt(NamedTuple):
    x: Array
    factors: BlockFactors
    exact_next: Array
    short: Array


def recycle(
    system: NewtonSystem,
    rhs: Array,
    rtol: Array,
    kept: Kept,
    exactly: Callable[[NewtonSystem], BlockFactors],
) -> tuple[Array, Solve, Kept]:
    """The solution, the solver that was good enough for it, and the Jacobian to keep.

    P must be diagonal.
    """
    diagonal, row_factor = system.diagonal_form()
    freedom = 1 - diagonal
    signature = system.jacobian.apply(probe_vectors(rhs.shape, rhs.dtype))
    current = norm(signature - kept.signature) <= _MAX_DRIFT * norm(signature)
    # With this many free, an exact step would need nearly every column anyway.
    renew = ~current & (4 * jnp.sum(row_factor > 0) > 3 * rhs.size)
    kept = cond_any(renew, lambda: Kept(_all_columns(system.jacobian), signature), kept)

    def factor_block(chosen: Array) -> BlockFactors:
        block = kept.columns if len(chosen) == rhs.size else kept.columns[chosen][:, chosen]
        scale, own = (v[chosen].astype(block.dtype) for v in (row_factor, diagonal))
        return BlockFactors.of((block * scale[None] + jnp.diag(own)).T, chosen, rhs)

    def attempt(last: _Attempt) -> _Attempt:
        factors = lax.cond(
            last.exact_next,
            lambda: exactly(system),
            lambda: with_bucketed_size(factor_block, freedom, _BARELY_FREE),
        )
        x, error = _refined(system, factors, rhs, rtol)
        short = ~last.exact_next & ~(error <= _MAX_ERROR * norm(rhs))
        return _Attempt(x, factors, jnp.array(True), max_over_batch(short))

    indices = jnp.zeros(rhs.size, jnp.int32)
    nothing = BlockFactors(Factors(jnp.zeros(kept.columns.shape, rhs.dtype), indices), indices)
    first = _Attempt(rhs, nothing, max_over_batch(~current & ~renew), jnp.array(True))
    end = lax.while_loop(lambda last: last.short, attempt, first)
    return end.x, lambda rhs, rtol: _refined(system, end.factors, rhs, rtol)[0], kept


def _all_columns(jacobian: Jacobian) -> Array:
    return finite_or_zero(columns_of(jacobian.apply, jacobian.point)).astype(jnp.float32)


def _refined(
    system: NewtonSystem, factors: BlockFactors, rhs: Array, rtol: Array | float
) -> tuple[Array, Array]:
    """A solution by iterative refinement, and its error."""

    def refine(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x = carry[0] + factors.solve(system, carry[1])
        return x, rhs - system.apply(x), carry[2] + 1

    goal = jnp.minimum(rtol, _MAX_ERROR) * norm(rhs)
    x, remainder, _ = lax.while_loop(
        lambda carry: (norm(carry[1]) > goal) & (carry[2] < _MAX_PASSES),
        refine,
        (jnp.zeros_like(rhs), rhs, 0),
    )
    # A barely free entry is tiny, so what is left in its row is large beside it.
    return x + remainder.at[factors.indices].set(0, mode="drop"), norm(remainder)
