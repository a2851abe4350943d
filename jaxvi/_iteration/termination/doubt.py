"""A closer look at a point whose estimated error is large, or may have been cut short by the shift.

There are three possible causes. The first refuses x, and the others have conditions of their own:

    the problem is ill-conditioned       a weak direction along which f has a slope
    solutions are not isolated           one along which it has none: a flat direction
    an entry is small by cancellation    no weak direction; the entry then gets a floor
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, finite_or_zero, i32, largest, safe_divisor, sums, where
from jaxvi._flat_problem import Problem
from jaxvi._iteration.accuracy.floors import is_coupled, size_needed
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.accuracy.weak_directions import find_weak_part
from jaxvi._iteration.termination.estimate import Estimate, Linearisation
from jaxvi._iteration.termination.nonlinearity import probe
from jaxvi._iteration.termination.verdict import Verdict
from jaxvi._solution import Criterion
from jaxvi.methods.base import first_that_holds


class _Amended(NamedTuple):
    """The estimate, once weak directions are allowed for."""

    is_ill_conditioned: Array
    is_flat: Array
    flat: Array  # (n,): the flat direction, or 0
    error: Array  # (n,)
    sizes: Array  # (n,): against which that is measured
    is_unsettled: Array  # (n,): a Newton step would still change the entry


def judge_in_doubt(
    problem: Problem, scales: Scales, linear: Linearisation, estimate: Estimate, wanted: Array
) -> Verdict:
    x, jacobian, delta, e = scales.point.x, scales.jacobian, estimate.rounding, linear.errors
    is_ill_conditioned, is_flat, flat, error, s, is_unsettled = _amend(
        problem, scales, linear, estimate, wanted
    )
    excess = where(error > Accuracy.max_error * s, error, 0)
    findings = probe(problem, scales, linear, estimate, jnp.sign(estimate.draw) * excess, flat)
    amplified, of_delta, of_flat = jacobian.row_sums_for(
        finite_or_zero(estimate.amplified * excess / delta),
        where(excess > 0, delta, 0),
        where(flat != 0, scales.sizes, 0),
    )

    # An entry with too large an error is small by cancellation if the problem is well conditioned
    # in the units of that error, f is linear across it, and an entry that is coupled to it is far
    # larger.
    amplified -= linear.solver_error * scales.row_sums
    has_no_floor = ((amplified > Accuracy.negligible * of_delta) & ~is_flat) | findings.is_nonlinear
    has_no_floor |= (excess > 0) & problem.q.resolves_small_entries(x)
    needed = size_needed(jacobian, where(x == 0, 0, excess), s, linear.terms)
    needed = where(findings.bends_only_far_away | is_ill_conditioned, 0, needed)

    # An inconsistent system, such as x₁ − x₂ = 0 and x₁ − x₂ = 1, gets a small backward error once
    # x has grown along a flat direction until its errors hide the constant terms of f. So some
    # constant that is coupled to those rows must keep half of the digits of the backward error.
    # Each is taken relative to its own row's terms, so that no row's weight counts.
    has_grown = (2 * of_flat > scales.terms) | ((flat != 0) & ~problem.q.is_separable(x))
    is_at_risk = linear.free & has_grown & (findings.constants > 0)
    least_constant = (jnp.abs(scales.residual) + e) / Accuracy.backward_tolerance(e) ** 0.5
    terms = safe_divisor(problem.q.block_average(scales.terms))

    searches = (
        [needed, where(problem.is_primal, scales.sizes, 0)],
        [
            where(is_at_risk, least_constant / terms, 0),
            where(has_grown, findings.constants / terms, 0),
        ],
    )
    has_large_entry, is_consistent = lax.map(
        lambda search: is_coupled(problem, jacobian, *search), jnp.array(searches)
    )
    own_error, floored_error, has_no_floor, is_unsettled, has_several_directions = largest(
        error / s,
        where(excess > 0, jnp.minimum(error / scales.peak, Accuracy.negligible), error / s),
        has_no_floor,
        is_unsettled,
        # Along a single flat direction all draws are parallel, so one is longest in every entry.
        (flat != 0) & (jnp.abs(estimate.draw) < (1 - Accuracy.negligible) * delta),
    )
    error = where(has_large_entry & ~has_no_floor, floored_error, own_error)
    # In a large problem δ can be small even then, since random errors cancel.
    error = jnp.maximum(error, where(is_ill_conditioned, 2 * Accuracy.max_error, epsilon(x)))
    failed = first_that_holds(
        (findings.is_one_sided, Criterion.PLATEAU),
        (is_ill_conditioned, Criterion.FORWARD_ERROR),
        (is_unsettled | ~is_consistent, Criterion.NEWTON_CORRECTION),
        (~(error <= Accuracy.max_error), Criterion.FORWARD_ERROR),
        otherwise=Criterion.NONE,
    )
    is_estimated = (failed == i32(Criterion.NONE)) | (failed == i32(Criterion.FORWARD_ERROR))
    isolated = ~is_flat | (findings.is_blocked & ~has_several_directions)
    return Verdict(failed, where(is_estimated & ~jnp.isnan(error), error, jnp.inf), isolated)


def _amend(
    problem: Problem, scales: Scales, linear: Linearisation, estimate: Estimate, wanted: Array
) -> _Amended:
    s, is_primal = scales.sizes, problem.is_primal
    d, delta, draw = estimate.correction, estimate.rounding, estimate.draw
    least = Accuracy.least_weak_size * (linear.resolved_sizes + delta / Accuracy.max_error)
    wanted &= estimate.may_be_weak
    weak = find_weak_part(
        linear.system, linear.solve, scales.product, (draw, draw + d), least, wanted
    )
    v, remainder = jnp.abs(weak.direction), jnp.abs(weak.remainder)

    # Is it a direction of x? If it is one of the multipliers, x holds its rounding error.
    beyond_noise = where(weak.found, jnp.maximum(v - Accuracy.scatter_margin * weak.scatter, 0), 0)
    part_in_x = where(is_primal, beyond_noise / (s + remainder / Accuracy.negligible), 0)
    size_in_x, size_with_d, size = sums(
        part_in_x**2, ((draw + d - weak.remainder) / least) ** 2, (draw / least) ** 2
    )
    is_weak = size_in_x > Accuracy.least_flat_size**2

    # Has f a slope along it, or q a curvature? The shift has then cut the error short, by the
    # `factor` 1/slope. x's part is amended by that, and by as much as d adds to the draw.
    # An entry that is exactly 0 has no digits to lose.
    factors = where(where(is_primal, scales.point.x != 0, ~is_weak), 1 / weak.slopes(least), 0)
    of_inequality = (
        (factors > 0) & ~is_primal & (problem.is_constrained and problem.q.project(-s) == 0)
    )
    factor, is_curved, *senses = largest(
        factors,
        problem.q.resolves_small_entries(s) & (part_in_x > Accuracy.least_flat_size),
        of_inequality & (weak.direction > 0),
        of_inequality & (weak.direction < 0),
    )
    # Where one inequality's multiplier rises as another's falls, λ ≥ 0 soon ends the move.
    factor = where(senses[0] & senses[1], 0, factor)
    is_flat = is_weak & (factor == 0) & ~is_curved
    cut_off = finite_or_zero(factor * jnp.maximum(size_with_d / size, 1) ** 0.5 * beyond_noise)
    error = where(is_flat, remainder, jnp.abs(d) + delta + cut_off)

    # A move along a flat direction is no error. It blurs each entry that it reaches by about δ,
    # for the draw and for d alike.
    # But it must stem from a residual within the backward tolerance, and not from a floor.
    most = Accuracy.backward_tolerance(d) / epsilon(d) * estimate.allowed_correction(linear)
    is_inconsistent = is_primal & ~(jnp.abs(d) <= most)
    # Taking out the weak part adds rounding error, which must not unsettle a multiplier of 0.
    remainder = where(is_primal, remainder, jnp.minimum(remainder, jnp.abs(d)))
    d = where(weak.found & (is_flat | ~is_primal), remainder, jnp.abs(d))
    allowed = estimate.allowed_correction(linear) + where(weak.found, Accuracy.negligible * s, 0)
    is_reached = is_flat & (v + weak.scatter > Accuracy.negligible * delta)
    return _Amended(
        is_ill_conditioned=is_weak & ~is_flat,
        is_flat=is_flat,
        flat=where(is_flat & (delta > Accuracy.least_flat_entry * s), weak.direction, 0),
        error=where(is_primal, error, 0),
        sizes=where(is_reached, s + 2 * delta / Accuracy.max_error, s),
        is_unsettled=is_inconsistent | ~(d <= allowed),
    )
