"""The fallback phases solve 0 ∈ W(f + ∂q), with weights and signs that show f's monotonicity.

They are found when the first attempt has failed, so a Newton solve never pays for them. Every point
in `AutoState` holds W·f. The loop sees only f itself.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import any_of, finite_or_zero, probe_vectors, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.row_weights import monotone_signs, monotone_weights
from jaxvi.linear.scaling import equilibrate
from jaxvi.methods.auto.settings import Settings


class Rows(enum.IntEnum):
    """How an attempt chooses the weights."""

    KEPT = 0
    #: From f's rows as they are written. Unless f is affine, an equation that has a slope in its
    #: own unknown keeps its sign. So the gradient x³ − x still leads to a minimum, and not to 0.
    AS_WRITTEN = 1
    #: From rows of norm 1 with positive slopes, so that it no longer matters how f is written.
    NORMALISED = 2


class Weighting(NamedTuple):
    """Without weights, both fields are None and each method changes nothing."""

    weights: Array | None = None  # (n,): negative only for an equation
    col_scale: Array | None = None  # (n,): the units of x in which W·∇f is equilibrated

    @classmethod
    def init(cls, problem: Problem, like: Array) -> "Weighting":
        return cls(jnp.ones_like(like), problem.q.units(like))

    def fitted(self, problem: Problem, x: Array, rows: Array, settings: Settings) -> "Weighting":
        """For the unweighted problem, by its slopes at x."""
        q, is_normalised = problem.q, rows == int(Rows.NORMALISED)

        def fit() -> Weighting:
            jacobian = problem.jacobian(x)
            if (pairs := problem.linear.format.entry_pairs(jacobian)) is None:
                return self
            may_change = problem.is_primal
            if problem.is_constrained:  # ∇gᵀ and −∇g in the KKT matrix already match
                multipliers = where(may_change, 0, probe_vectors(x.shape, x.dtype))
                may_change &= q.share_row_weight(jnp.abs(jacobian.apply(multipliers))) == 0
            is_equation = may_change & q.is_zero(x)
            signs = monotone_signs(pairs, is_equation, is_normalised | problem.is_affine)
            inverse_norms = finite_or_zero(1 / q.share_row_weight(pairs.sum_rows(abs(pairs.entry))))
            given = where(is_normalised & may_change & (inverse_norms > 0), inverse_norms, 1)
            weights = monotone_weights(pairs, q, signs * given, may_change, rows != int(Rows.KEPT))

            def units() -> Array:
                weighted = jacobian.with_row_weights(weights)
                return equilibrate(weighted, q, settings.kkt_sweeps) ** -0.5

            is_rescaled = any_of(jnp.abs(weights) != jnp.abs(self.apply(jnp.ones_like(x))))
            return Weighting(weights, cond_any(is_rescaled, units, self.col_scale))

        return cond_any(rows != int(Rows.KEPT), fit, self)

    def problem(self, problem: Problem) -> Problem:
        return problem if self.weights is None else problem.with_row_weights(self.weights)

    def apply(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * self.weights

    def undo(self, rows: Array) -> Array:
        return rows if self.weights is None else rows / self.weights

    def unweighted_gamma(self, gamma: Array) -> Array:
        return gamma if self.weights is None else gamma / jnp.abs(self.weights)

    def weighted(self, point: Point) -> Point:
        return Point(point.x, self.apply(point.fx))

    def unweighted(self, point: Point) -> Point:
        return Point(point.x, self.undo(point.fx))
