"""An inexact solve of a large dense Newton system, with a lagged Jacobian in mixed precision.

An interior-point step leaves every coordinate slightly free, so the free block is the whole matrix.
But most rows are nearly the identity's, ∇f often barely changes, and the step need not be exact.
So this factorises the other rows of an earlier Jacobian, in float32. The result is refined against
the true system, and if that fails, the system is factorised exactly.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import finite_or_zero, i32, norm, probe_vectors, sum_of, where
from jaxvi._backend.control_flow import cond_any, max_over_batch
from jaxvi._jaxpr.columns import columns_of
from jaxvi.linear.base import NewtonSystem, Solve
from jaxvi.linear.dense.reduced_system import BlockFactors, PaddedLU, own_block, with_bucketed_size
from jaxvi.linear.jacobian import Jacobian
from jaxvi.linear.refinement import Refinement, refine

_MAX_DRIFT = 1e-3  # of ∇f, relative to the cached one
_DROP_TOLERANCE = 1e-3  # a row in which ∇f has less weight is taken for the identity's
_MAX_RESIDUAL = 0.05  # relative, of a solution that is accepted
_MAX_REFINEMENTS = 3


class CachedJacobian(NamedTuple):
    columns: Array  # (n, n), in float32: row j is column j of ∇f
    probe_product: Array  # (n,): its product with a fixed vector

    @classmethod
    def empty(cls, like: Array) -> "CachedJacobian":
        return cls(jnp.zeros((like.size, like.size), jnp.float32), jnp.full_like(like, jnp.nan))


class _Try(NamedTuple):
    x: Array
    factors: BlockFactors
    unsolved: Array


def solve_lagged(
    system: NewtonSystem,
    rhs: Array,
    rtol: Array,
    cached: CachedJacobian,
    may_lag: Array,
    factor_exactly: Callable[[NewtonSystem], PaddedLU],
) -> tuple[Array, Solve, CachedJacobian]:
    """The solution, the solver that was good enough for it, and the Jacobian to keep.

    P must be diagonal. Which solver an instance gets does not depend on the rest of its batch.
    """
    diagonal, row_factor = system.diagonal_form()
    row_weight = 1 - diagonal
    product = system.jacobian.apply(probe_vectors(rhs.shape, rhs.dtype))
    is_current = norm(product - cached.probe_product) <= _MAX_DRIFT * norm(product)
    # With this many free, an exact step would need nearly every column anyway.
    renews = may_lag & ~is_current & (4 * sum_of(i32(row_factor > 0)) > 3 * rhs.size)
    cached = cond_any(renews, lambda: CachedJacobian(_columns(system.jacobian), product), cached)
    lags = (may_lag & is_current) | renews

    kept = own_block(row_weight, _DROP_TOLERANCE)

    def factor_block(chosen: Array) -> PaddedLU:
        block = cached.columns if len(chosen) == rhs.size else cached.columns[chosen][:, chosen]
        scale, own = (
            where(kept, values, identity)[chosen].astype(block.dtype)
            for values, identity in ((row_factor, 0), (diagonal, 1))
        )
        return PaddedLU.of((block * scale[None] + jnp.diag(own)).T, chosen, rhs)

    def factor_lagged() -> PaddedLU:
        lu = with_bucketed_size(factor_block, row_weight, _DROP_TOLERANCE)
        return lu._replace(indices=where(kept[lu.indices], lu.indices, rhs.size))

    def next_try(carry: tuple[_Try, Array]) -> tuple[_Try, Array]:
        last, is_exact = carry

        def solved() -> _Try:
            factors = BlockFactors.of(
                lax.cond(is_exact, lambda: factor_exactly(system), factor_lagged)
            )
            x, residual_norm = _refined(system, factors, rhs, rtol)
            return _Try(x, factors, ~is_exact & ~(residual_norm <= _MAX_RESIDUAL * norm(rhs)))

        return cond_any(last.unsolved & (is_exact | lags), solved, last), jnp.array(True)

    first = _Try(rhs, BlockFactors.empty(rhs), unsolved=jnp.array(True)), ~max_over_batch(lags)
    end, _ = lax.while_loop(lambda carry: max_over_batch(carry[0].unsolved), next_try, first)
    return end.x, lambda rhs, rtol: _refined(system, end.factors, rhs, rtol)[0], cached


def _columns(jacobian: Jacobian) -> Array:
    return finite_or_zero(columns_of(jacobian.apply, jacobian.point)).astype(jnp.float32)


def _refined(
    system: NewtonSystem, factors: BlockFactors, rhs: Array, rtol: Array | float
) -> tuple[Array, Array]:
    """A solution by iterative refinement, and the norm of its residual."""
    atol = jnp.minimum(rtol, _MAX_RESIDUAL) * norm(rhs)

    def assess(_: Refinement, new: Refinement) -> Refinement:
        return new._replace(goes_on=(norm(new.residual) > atol) & (new.passes < _MAX_REFINEMENTS))

    solve = functools.partial(factors.solve, system)
    x, residual, *_ = refine(solve, system.apply, rhs, assess, norm(rhs) > atol)
    # The entry of a dropped row is tiny, so the residual of that row is large in comparison.
    return x + residual.at[factors.indices].set(0, mode="drop"), norm(residual)
