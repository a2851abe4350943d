"""Positive weights w for the rows of f that bring W·∇f nearer to being monotone.

Weighting the rows of f + ∂q changes no solution. Models are often stated for each hour, scenario
or year, and are then monotone only once their rows are multiplied by durations, probabilities or
discount factors. |W·∇f| is symmetric in such a model, so w is fitted to

    wᵢ |∇fᵢⱼ| = wⱼ |∇fⱼᵢ|

by least squares in the logarithms. Neither that fit nor its test changes under ∇f → D·∇f·D.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, finite_or_zero, i32, safe_divisor, sum_of, tiny, where
from jaxvi._backend.control_flow import cond_any
from jaxvi.linear.jacobian import EntryPairs, Operator
from jaxvi.terms.separable_sum import SeparableSum

_MAX_VIOLATION_RATIO = 0.1  # weights are kept only if they cut the violation by this factor
_MAX_CG_STEPS = 200  # the error that remains then varies slowly from row to row, and does no harm


def monotone_row_weights(pairs: EntryPairs, q: SeparableSum, wanted: Array) -> Array:
    """Ones, unless ∇f fails a necessary condition for monotonicity, and weights nearly mend it."""
    ones = jnp.ones_like(pairs.diagonal)
    as_written = _violation(pairs, ones)

    def fitted() -> Array:
        weights = _fit(pairs, q)
        return where(_violation(pairs, weights) < _MAX_VIOLATION_RATIO * as_written, weights, 1)

    return cond_any(wanted & (as_written > 0), fitted, ones)


def _violation(pairs: EntryPairs, weights: Array) -> Array:
    """How far A = W·∇f is from |Aᵢⱼ + Aⱼᵢ| ≤ 2√(AᵢᵢAⱼⱼ), which holds if it is monotone.

    Each pair adds at most 1.
    """
    row_weight, column_weight = pairs.at_ends(weights)
    row_root, column_root = pairs.at_ends(jnp.sqrt(weights * jnp.abs(pairs.diagonal)))
    entry, mirror = row_weight * pairs.entry, column_weight * pairs.mirror
    excess = (jnp.abs(entry + mirror) - 2 * row_root * column_root) / (abs(entry) + abs(mirror))
    excess = where(excess > epsilon(weights) ** 0.5, excess, 0)
    return sum_of(pairs.sum_rows(excess))


def _fit(pairs: EntryPairs, q: SeparableSum) -> Array:
    """Minimise Σ cᵢⱼ (log wᵢ − log wⱼ − log |∇fⱼᵢ / ∇fᵢⱼ|)², with one w for each block of q.

    The coupling c is near 0 for a pair that the diagonal dominates, and otherwise near 1.
    """
    entry, mirror = jnp.abs(pairs.entry), jnp.abs(pairs.mirror)
    row_diagonal, column_diagonal = pairs.at_ends(jnp.abs(pairs.diagonal))
    dominance = (row_diagonal / entry) * (column_diagonal / mirror)
    coupling = where((entry > 0) & (mirror > 0), finite_or_zero(1 / (1 + dominance)), 0)

    def laplacian(v: Array) -> Array:
        return q.share_row_weight(pairs.sum_rows(coupling * jnp.subtract(*pairs.at_ends(v))))

    rhs = q.share_row_weight(pairs.sum_rows(coupling * finite_or_zero(jnp.log(mirror / entry))))
    degrees = safe_divisor(q.share_row_weight(pairs.sum_rows(coupling)))
    limit = -jnp.log(tiny(rhs)) / 4  # so that the squares of weighted rows do not overflow
    return jnp.exp(jnp.clip(_conjugate_gradients(laplacian, rhs, degrees), -limit, limit))


class _CG(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    error: Array  # rᵀD⁻¹r
    steps: Array


def _conjugate_gradients(apply: Operator, rhs: Array, diagonal: Array) -> Array:
    """With Jacobi's preconditioner. JAX's own cannot be compiled into a single kernel."""

    def step(old: _CG) -> _CG:
        image = apply(old.direction)
        alpha = old.error / sum_of(old.direction * image)
        residual = old.residual - alpha * image
        error = sum_of(residual * residual / diagonal)
        direction = residual / diagonal + error / old.error * old.direction
        return _CG(old.x + alpha * old.direction, residual, direction, error, old.steps + 1)

    first = _CG(jnp.zeros_like(rhs), rhs, rhs / diagonal, sum_of(rhs * rhs / diagonal), i32(0))
    tolerance = epsilon(rhs) ** 1.25 * (first.error + sum_of(diagonal))
    return lax.while_loop(
        lambda state: (state.error > tolerance) & (state.steps < _MAX_CG_STEPS), step, first
    ).x
