"""The termination test for `tol=None`.

The model of error: each row of f, as computed, is off by a random amount of about

    e = max(ε·φ, ν)

where ε is the machine epsilon, φ the size of the row's terms (`accuracy.scales`), and ν the noise
that is measured in it (`noise`). Through the Newton matrix, the residual moves x by a correction d,
and such errors move it by δ (`estimate`). x is a solution if

1. its residual is no more than rounding error or noise: the backward error;
2. each row changes by more than that as x moves, so x is on no plateau;
3. d is tiny, or no more than δ explains, so that another step would not help; and
4. |d| + δ is at most 1 % of each entry: the forward error. `doubt` decides the hard cases.

Most points are decided by one more value of f and two solves. That much is the quick test, which
compiles far sooner than the thorough one, and leaves the other points `UNDECIDED`.
"""

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import (
    all_of,
    any_of,
    epsilon,
    i32,
    largest,
    probe_vectors,
    safe_divisor,
    tree_where,
    where,
)
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.accuracy.floors import is_coupled
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.termination.doubt import judge_in_doubt
from jaxvi._iteration.termination.estimate import Linearisation, estimate_error
from jaxvi._iteration.termination.noise import Noise, measure_noise, sample_noise
from jaxvi._iteration.termination.verdict import UNDECIDED, Verdict
from jaxvi._solution import Criterion
from jaxvi.methods.base import first_that_holds


def judge(
    problem: Problem,
    scales: Scales,
    neighbour: Point,
    wanted: Array,
    is_final: Array | bool = True,
    thorough: bool = True,
) -> Verdict:
    """x must be exactly on its bounds and kinks, and `neighbour` is from `noise.neighbour_of`.

    A lane of a batch whose answer is not `wanted` fails at once, and prolongs no loop. So does a
    point that seems far off, unless it `is_final`: a step costs less than measuring the noise.
    """
    (x, fx), is_final = scales.point, jnp.asarray(is_final)
    wanted &= all_of(jnp.isfinite(fx) & (scales.sizes >= Accuracy.underflow_threshold(x)))
    tolerance = _tolerance(problem, scales)

    # The rows that must have a root. A constraint need not, since its gradient may be 0.
    # Where the prox hardly follows its argument, it is q that fixes x, and f may be flat.
    probe = where(x == 0, scales.sizes, x)
    rests_on_f = scales.prox.jacobian.apply(probe) / probe > 0.9
    is_equation = problem.is_primal & (rests_on_f | (jnp.abs(fx) <= tolerance))
    excess = _excess(problem, scales, tolerance)
    noise, is_far_off = sample_noise(problem, scales, neighbour, excess, is_equation, is_final)
    wanted &= is_final | ~is_far_off
    noise = noise._replace(is_undecided=noise.is_undecided & wanted)

    if thorough:
        noise = measure_noise(problem, scales, noise, where(wanted, excess, 0))
    tolerance += Accuracy.sample_margin * noise.level
    if thorough:
        failed, used_floor = _judge_backward_error(problem, scales, noise, tolerance, wanted)
    else:
        failed = where(wanted, i32(Criterion.NONE), i32(Criterion.BACKWARD_ERROR))
        is_undecided = wanted & any_of(noise.is_undecided | (excess > 0))
        failed, used_floor = where(is_undecided, UNDECIDED, failed), jnp.array(False)
    passes = failed == i32(Criterion.NONE)

    def forward_error() -> Verdict:
        linear = Linearisation.at(problem, scales, noise, tolerance, used_floor)
        return _judge_forward_error(problem, scales, linear, passes, is_final, thorough)

    return cond_any(passes, forward_error, Verdict.failing(failed, x))


def _judge_backward_error(
    problem: Problem, scales: Scales, noise: Noise, tolerance: Array, wanted: Array
) -> tuple[Array, Array]:
    """The `Criterion` that fails once the noise is known, and whether a floor was needed."""
    excess = where(wanted, _excess(problem, scales, tolerance), 0)
    is_unresponsive = noise.is_undecided & problem.is_primal & (not problem.is_affine)
    is_noisy = ~noise.is_coarse & (noise.level > Accuracy.negligible * scales.terms)
    on_plateau, is_too_noisy, used_floor = largest(
        is_unresponsive & ~is_noisy, is_unresponsive & is_noisy, excess > 0
    )
    is_stable = cond_any(used_floor, lambda: _is_below_floors(problem, scales, excess), wanted)
    failed = first_that_holds(
        (~is_stable, Criterion.BACKWARD_ERROR),
        (on_plateau, Criterion.PLATEAU),
        (is_too_noisy, Criterion.FORWARD_ERROR),
        otherwise=Criterion.NONE,
    )
    return failed, used_floor


def _judge_forward_error(
    problem: Problem,
    scales: Scales,
    linear: Linearisation,
    wanted: Array,
    is_final: Array,
    thorough: bool,
) -> Verdict:
    """The error is |d| + δ. That of the multipliers does not count: they need not be unique."""
    estimate = estimate_error(problem, scales, linear, wanted, is_final)
    d = jnp.abs(estimate.correction)
    error, is_unsettled = largest(
        where(problem.is_primal, d + estimate.rounding, 0) / scales.sizes,
        ~(d <= estimate.allowed_correction(linear)),
    )
    verdict = Verdict(
        where(is_unsettled, i32(Criterion.NEWTON_CORRECTION), i32(Criterion.NONE)),
        where(is_unsettled, jnp.inf, jnp.maximum(error, epsilon(d))),
        isolated=jnp.array(True),
    )
    in_doubt = wanted & (estimate.may_be_weak | (~is_unsettled & ~(error <= Accuracy.max_error)))
    in_doubt &= ~estimate.is_far_off
    if not thorough:
        return tree_where(in_doubt, Verdict.failing(UNDECIDED, d), verdict)
    return cond_any(
        in_doubt, lambda: judge_in_doubt(problem, scales, linear, estimate, in_doubt), verdict
    )


def _tolerance(problem: Problem, scales: Scales) -> Array:
    """τφ; and on a curved boundary, what rounding x across that adds to the residual."""
    x, terms = scales.point.x, scales.terms
    if not all(term.separable for term in problem.q.terms):
        move = problem.q.block_average(jnp.abs(x)) * probe_vectors(x.shape, x.dtype)
        across = jnp.abs(move - scales.prox.jacobian.apply(move))
        terms += where(problem.q.is_separable(x), 0, scales.gamma * across)
    if (constraint_data := problem.constraint_data) is not None:
        # A constraint that x cannot move has no terms but its data.
        is_constant = ~problem.is_primal & (scales.row_sums == 0) & (scales.residual != 0)
        data = cond_any(any_of(is_constant), lambda: constraint_data(x), 0 * terms)
        terms += where(is_constant, Accuracy.sample_margin * data, 0)
    return Accuracy.backward_tolerance(x) * terms


def _excess(problem: Problem, scales: Scales, tolerance: Array) -> Array:
    """|r| where it exceeds the tolerance, and otherwise 0: Oettli and Prager's backward error.

    A prox that mixes entries passes on part of an error e, so that rᵀr ≤ |r|ᵀ|e| in each block.
    """
    residual, average = jnp.abs(scales.residual), problem.q.block_average
    weights = residual / safe_divisor(average(residual))
    return where(average(weights * residual) <= average(weights * tolerance), 0, residual)


def _is_below_floors(problem: Problem, scales: Scales, excess: Array) -> Array:
    """Whether the excess is a rounding error of an entry that shares a unit with the row's own.

    A row whose terms are all so small may never have a small backward error of its own (Arioli,
    Demmel and Duff, 1989). The forward error still counts for each entry.
    """
    x = scales.point.x
    free = scales.jacobian.row_sums(scales.prox.jacobian.free().astype(x.dtype))
    of_data = where(problem.is_primal, 0, Accuracy.data_error * scales.row_sums)
    errors = Accuracy.shift * epsilon(x) * free + of_data
    needed = where(excess == 0, 0, excess / errors)
    sizes = where(problem.is_primal, scales.sizes, 0)
    if problem.linear.is_direct:
        # d will show each entry's error, so the search, which is slow along a tail, can be spared.
        # But nothing would show a violated constraint, since multipliers need not be unique.
        needed = where(problem.is_primal & (needed <= scales.peak), 0, needed)
    least_slope = Accuracy.shared_unit * scales.row_sums
    return is_coupled(problem, scales.jacobian, needed, sizes, least_slope)
