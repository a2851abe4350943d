"""Weights w for the rows of f that bring W·∇f nearer to being monotone.

Weighting the rows of f + ∂q changes no solution, and nor does negating an equation. Models are
often stated for each hour, scenario or year, and are then monotone only once their rows are
multiplied by durations, probabilities or discount factors. |W·∇f| is symmetric in such a model,
so w is fitted to

    wᵢ |∇fᵢⱼ| = wⱼ |∇fⱼᵢ|

by least squares in the logarithms. Neither that fit nor its test changes under ∇f → D·∇f·D.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import any_of, epsilon, finite_or_zero, i32, safe_divisor, sum_of, tiny, where
from jaxvi._backend.control_flow import cond_any
from jaxvi.linear.jacobian import EntryPairs, Operator
from jaxvi.terms.separable_sum import SeparableSum

_MAX_VIOLATION_RATIO = 0.1  # weights are kept only if they cut the violation by this factor
_MAX_SWEEPS = 200  # the error that remains then varies slowly from row to row, and does no harm


def monotone_signs(pairs: EntryPairs, is_equation: Array, follows_diagonal: Array) -> Array:
    """±1 for each equation, and 1 for each other row.

    A monotone matrix has Aᵢᵢ ≥ 0, and where that is 0, Aᵢⱼ = −Aⱼᵢ. So an equation that lacks its
    own unknown, as a balance of flows does, takes its sign from the rows that have one. Any other
    keeps the sign that it has, unless it `follows_diagonal`.
    """
    agreement = jnp.sign(pairs.entry) * jnp.sign(pairs.mirror)

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        signs, sweeps_left = carry
        votes = -pairs.sum_rows(agreement * pairs.at_ends(signs)[1])
        new = where(signs == 0, jnp.sign(votes), signs)
        return new, where(any_of(new != signs), sweeps_left - 1, 0)

    own = jnp.sign(pairs.diagonal)
    first = where(is_equation, where(follows_diagonal, own, jnp.abs(own)), 1), i32(_MAX_SWEEPS)
    signs = lax.while_loop(lambda carry: carry[1] > 0, spread, first)[0]
    return where(signs == 0, 1, signs)


def monotone_weights(
    pairs: EntryPairs, q: SeparableSum, given: Array, may_change: Array, wanted: Array
) -> Array:
    """Those `given`, unless a necessary condition for monotonicity fails, and others mend it."""
    violation = _violation(pairs, given)

    def fitted() -> Array:
        weights = given * _fit(pairs, q, jnp.abs(given), may_change)
        return where(_violation(pairs, weights) < _MAX_VIOLATION_RATIO * violation, weights, given)

    return cond_any(wanted & (violation > 0), fitted, given)


def _violation(pairs: EntryPairs, weights: Array) -> Array:
    """How far A = W·∇f is from |Aᵢⱼ + Aⱼᵢ| ≤ 2√(AᵢᵢAⱼⱼ), which holds if it is monotone.

    Each pair adds at most 1.
    """
    row_weight, column_weight = pairs.at_ends(weights)
    row_root, column_root = pairs.at_ends(jnp.sqrt(jnp.abs(weights * pairs.diagonal)))
    entry, mirror = row_weight * pairs.entry, column_weight * pairs.mirror
    excess = (jnp.abs(entry + mirror) - 2 * row_root * column_root) / (abs(entry) + abs(mirror))
    excess = where(excess > epsilon(weights) ** 0.5, excess, 0)
    # A sparse format may leave out a pair whose entry is 0, so its mirror image counts for both.
    return sum_of(pairs.sum_rows(where(entry == 0, 0, where(mirror == 0, 2, 1) * excess)))


def _fit(pairs: EntryPairs, q: SeparableSum, given: Array, may_change: Array) -> Array:
    """Minimise Σ cᵢⱼ (log wᵢ − log wⱼ − log |Aⱼᵢ / Aᵢⱼ|)², with one w for each block of q.

    A is ∇f with the `given` weights. The coupling c is near 0 for a pair that the diagonal
    dominates, and otherwise near 1.
    """
    entry, mirror = jnp.abs(pairs.entry), jnp.abs(pairs.mirror)
    row_diagonal, column_diagonal = pairs.at_ends(jnp.abs(pairs.diagonal))
    dominance = (row_diagonal / entry) * (column_diagonal / mirror)
    coupling = where((entry > 0) & (mirror > 0), finite_or_zero(1 / (1 + dominance)), 0)

    def by_rows(values: Array) -> Array:
        return where(may_change, q.share_row_weight(pairs.sum_rows(coupling * values)), 0)

    def laplacian(v: Array) -> Array:
        return by_rows(jnp.subtract(*pairs.at_ends(v)))

    rhs = by_rows(finite_or_zero(jnp.log(mirror / entry / jnp.divide(*pairs.at_ends(given)))))
    degrees = safe_divisor(by_rows(jnp.ones_like(entry)))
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
        lambda state: (state.error > tolerance) & (state.steps < _MAX_SWEEPS), step, first
    ).x
