"""The sizes against which each entry of x and of f is measured.

    s = |x|        φ = |∇f|·s + |f|

Both follow the units of each entry and the weight of each row, so their ratios to an error do not.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, finite_or_zero, largest, tiny, where
from jaxvi._backend.precision import dot
from jaxvi._flat_problem import Linearised, Point, Problem
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi.linear.jacobian import Jacobian, Operator
from jaxvi.terms.separable_sum import FlatProxResult


def sizes_of(problem: Problem, x: Array) -> Array:
    """s. An entry that is 0 has the least size whose backward error does not underflow."""
    least = Accuracy.underflow_threshold(x) / Accuracy.backward_tolerance(x)
    return problem.q.block_average(where(x == 0, least, jnp.abs(x)))


class Scales(NamedTuple):
    """A point that may be a solution, with f linearised there. Each array has x's shape."""

    point: Point
    jacobian: Jacobian
    product: Operator  # as in `Linearised`
    sizes: Array  # s; shared by the entries of a cone or a norm
    terms: Array  # φ
    has_only_zeros: Array  # the row's terms are no more than those of its entries that are 0
    peak: Array  # a scalar: the largest entry of x, without the multipliers
    row_sums: Array  # |∇f|·1
    gamma: Array  # φ/s
    prox: FlatProxResult  # with the step sizes 1/γ

    @classmethod
    def at(cls, problem: Problem, point: Point, linearised: Linearised | None = None) -> "Scales":
        """`linearised` is f at `problem.perturb_inward(x)`, if the caller has that."""
        x, q, inside = point.x, problem.q, problem.perturb_inward(point.x)
        jacobian, product = linearised or problem.linearise(inside)
        if jacobian.matrix is not None and jacobian.entries is not None:
            # Its blocks would take several kernels for each product.
            jacobian = Jacobian(functools.partial(dot, jacobian.matrix), inside, jacobian.matrix)
        tolerance, s = Accuracy.backward_tolerance(x), sizes_of(problem, x)
        weights = [s, jnp.ones_like(x), where(x == 0, sizes_of(problem, 0 * x), 0)]
        if not problem.is_affine:
            weights.append(inside - x)
        sensitivity, row_sums, of_zeros, *to_inside = jacobian.row_sums_for(*weights)
        has_only_zeros = sensitivity + jnp.abs(point.fx) <= 2 * of_zeros
        if to_inside:
            # ∇f is taken 1e-123 off a zero, or 1e-15 in float32. That gives x₁·x₂ a term which it
            # lacks at x₁ = 0, and x₁·exp(1/x₂) a huge one. So a change of 1 is huge too.
            is_steep = to_inside[0] > jnp.maximum(1, tolerance * sensitivity)
            may_be_spurious = sensitivity < Accuracy.sample_margin * to_inside[0]
            sensitivity = where(is_steep, 0, where(may_be_spurious, of_zeros, sensitivity))
        phi = sensitivity + jnp.abs(point.fx)
        (peak,) = largest(where(problem.is_primal, s, 0))
        shared = q.block_average(phi)
        # A row without terms has no residual, so any γ will do there.
        gamma = where(shared > 0, jnp.clip(shared / s, tiny(x), 1 / tiny(x)), tiny(x) ** 0.5)
        if not all(term.separable for term in q.terms):
            # Near a cone's apex, so short a step would hide f's direction in the rounding of x.
            at_most = jnp.maximum(q.block_average(row_sums), shared / peak)
            gamma = where(q.is_separable(x) | ~(at_most > 0), gamma, jnp.minimum(gamma, at_most))
        prox = problem.prox_step(point, gamma)
        return cls(point, jacobian, product, s, phi, has_only_zeros, peak, row_sums, gamma, prox)

    @property
    def residual(self) -> Array:
        """r: the natural residual in f's units. For an equation it is −f."""
        return self.gamma * self.prox.residual

    @property
    def balanced_f(self) -> Array:
        """f + r, which ∂q balances exactly. So a prox reads the same active set with any γ."""
        balanced = self.point.fx + self.residual
        return where(
            jnp.abs(balanced) <= 4 * epsilon(balanced) * jnp.abs(self.point.fx), 0, balanced
        )

    def pivot_sizes(self, problem: Problem) -> Array:
        """The γ of the Newton matrix, to which its shift is in proportion.

        φ/s is the size of a row's pivot, unless x is small by cancellation. It is then far too
        large, and a shift would hide the entry. So it is cut to the row's slopes, or for a
        multiplier to the Schur complement Σⱼ ∇gⱼ²/γⱼ. A row whose terms are all 0 has only those.
        """
        q, slopes = problem.q, self.row_sums
        has_terms = ~self.has_only_zeros | (self.point.fx != 0)
        has_terms = q.block_average(has_terms.astype(slopes.dtype)) > 0

        def cut_to(bound: Array) -> Array:
            bound = q.block_average(bound)
            has_slope = bound > Accuracy.least_slope(bound)
            return where(
                has_terms,
                where(has_slope, jnp.minimum(self.gamma, bound), self.gamma),
                where(has_slope, bound, 1),
            )

        if not problem.is_constrained:
            return cut_to(slopes)
        curvature = self.jacobian.row_sums(problem.is_primal.astype(slopes.dtype))
        gamma = cut_to(where(curvature > 0, curvature, slopes))
        # A prox whose slope is between 0 and 1 shows curvature in q, which adds to f's.
        slope = where(q.is_separable(gamma), self.prox.jacobian.diagonal(), 1)
        of_q = where(slope > 0, self.gamma * (1 - slope) / slope, 0)
        schur = finite_or_zero(self.jacobian.row_sums(lax.rsqrt(gamma + of_q), jnp.square))
        # Where x's γ has been cut to ∇g, so must the multiplier's be raised, or no shift is left.
        return where(
            problem.is_primal, gamma, jnp.maximum(cut_to(schur), jnp.minimum(schur, slopes))
        )
