"""The fallback phases solve 0 ∈ W(f + ∂q), with weights that show f's monotonicity.

The weights are found when the first attempt has failed, so a Newton solve never pays for them.
Every point in `AutoState` holds W·f. The loop sees only f itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import any_of
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.row_weights import monotone_row_weights
from jaxvi.linear.scaling import equilibrate
from jaxvi.methods.auto.settings import Settings


class Weighting(NamedTuple):
    """Without weights, both fields are None and each method changes nothing."""

    weights: Array | None = None  # (n,)
    col_scale: Array | None = None  # (n,): the units of x in which W·∇f is equilibrated

    @classmethod
    def init(cls, problem: Problem, like: Array) -> "Weighting":
        """Weights on f alone would change the solutions of a constrained problem."""
        ones = jnp.ones_like(like)
        return cls() if problem.is_constrained or like.size == 1 else cls(ones, ones)

    def fitted(self, problem: Problem, x: Array, wanted: Array, settings: Settings) -> "Weighting":
        def fit() -> Weighting:
            jacobian = problem.jacobian(x)
            if (pairs := problem.linear.format.entry_pairs(jacobian)) is None:
                return self
            weights = monotone_row_weights(pairs, problem.q, wanted)

            def with_units() -> Weighting:
                weighted = jacobian.with_row_weights(weights)
                gamma = equilibrate(weighted, problem.q, settings.kkt_sweeps, jnp.ones_like(x))
                return Weighting(weights, gamma**-0.5)

            return cond_any(any_of(weights != 1), with_units, self)

        return self if self.weights is None else cond_any(wanted, fit, self)

    def problem(self, problem: Problem) -> Problem:
        return problem if self.weights is None else problem.with_row_weights(self.weights)

    def apply(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * self.weights

    def undo(self, rows: Array) -> Array:
        return rows if self.weights is None else rows / self.weights

    def weighted(self, point: Point) -> Point:
        return Point(point.x, self.apply(point.fx))

    def unweighted(self, point: Point) -> Point:
        return Point(point.x, self.undo(point.fx))
