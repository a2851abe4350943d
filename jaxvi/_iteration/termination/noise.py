"""The noise in each row of f, and whether the row changes by more than that on both sides of x.

Noise is how far f's values scatter about a smooth function. It is measured as in Moré and Wild,
"Estimating computational noise" (2011), so it counts terms that cancel, loops and inner solves.
One value of f settles most rows. For the others, segments on both sides of x are lengthened until
the row responds: it changes by far more than its residual and its scatter. A row that never does
on one side is on a plateau, as tanh(x) − 1 is at 20.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import any_of, epsilon, finite_or_zero, i32, largest, probe_vectors, tiny, where
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.accuracy.scales import Scales, sizes_of
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.termination.segments import sample_segments


class Noise(NamedTuple):
    """Each field has an entry for each row."""

    level: Array  # ν
    is_coarse: Array  # it moves in steps, because it rounds x into a larger term, or not at all
    may_be_flat: Array  # it has no slope, and is constant or may have saturated in some entry
    is_undecided: Array  # it has yet to respond


class _Search(NamedTuple):
    noise: Noise
    tries: Array
    goes_on: Array
    moves_zeros: Array


def neighbour_of(problem: Problem, x: Array) -> Array:
    """Where the first value is taken: √ε away, so that f's curvature adds only rounding error."""
    signs, inward = probe_vectors(x.shape, x.dtype), problem.q.interior_direction(x)
    signs = where(inward == 0, signs, inward * jnp.abs(signs))
    return problem.q.project(x + epsilon(x) ** 0.5 * sizes_of(problem, x) * signs)


def sample_noise(
    problem: Problem, scales: Scales, neighbour: Point, excess: Array, rows: Array, is_final: Array
) -> tuple[Noise, Array]:
    """From one value, for the `rows`, and those whose residual has an `excess` over the tolerance.

    Also says whether that excess seems too large for any noise or floor to explain. Unless the
    point `is_final`, no more values are taken for a row that only a floor could excuse.
    """
    (x, fx), rounding = scales.point, epsilon(excess) * scales.terms
    change = neighbour.fx - fx
    miss = jnp.abs(change - scales.jacobian.apply(neighbour.x - x))
    is_quiet = miss <= Accuracy.single_sample_noise * rounding
    responds = jnp.abs(change) > 2 * jnp.maximum(miss, jnp.abs(scales.residual) + rounding)
    is_settled = is_quiet & (responds | problem.is_affine)  # which has no plateau
    may_be_noise = is_final | ~is_settled | (excess <= Accuracy.single_sample_noise * rounding)
    is_undecided = rows & (~is_settled | _rests_on_zeros(problem, scales))
    is_undecided |= (excess > 0) & may_be_noise
    worst_excess, worst_miss = largest(
        where(excess > _peak_rounding(scales) * scales.row_sums, excess / scales.terms, 0),
        where(excess > 0, where(is_quiet, miss / scales.terms, jnp.inf), 0),
    )
    no = jnp.zeros_like(rows)
    noise = Noise(where(is_settled & ~is_undecided & (excess == 0), miss, 0), no, no, is_undecided)
    return noise, worst_excess > Accuracy.sample_margin * worst_miss


def measure_noise(problem: Problem, scales: Scales, sampled: Noise, excess: Array) -> Noise:
    """Along segments, for the rows that one value has left undecided."""
    x, q, eps = scales.point.x, problem.q, epsilon(excess)
    has_slope, peak_rounding = scales.row_sums > Accuracy.flat_slope(x), _peak_rounding(scales)
    rests_on_zeros = sampled.is_undecided & _rests_on_zeros(problem, scales)
    longest = tiny(x) ** -0.5  # whose square does not overflow

    def lengthen(search: _Search) -> _Search:
        old, growth = search.noise, Accuracy.segment_growth ** search.tries.astype(x.dtype)
        fraction = Accuracy.shortest_segment(x) * growth
        to_root = finite_or_zero(where(old.is_undecided, excess, 0) / scales.row_sums)
        # Over a long segment any f looks rough. But exp(x) − 1 at 1e-20 needs one to change at all.
        beyond = where(
            old.is_undecided & old.is_coarse, longest, Accuracy.sample_margin * peak_rounding
        )
        most = jnp.maximum(Accuracy.max_segment * scales.sizes, where(has_slope, beyond, 0))
        length = jnp.minimum(fraction * (scales.sizes + to_root), most)
        # 0 has no size, so every likely one is tried: from ε up, at twice the pace.
        length = where(search.moves_zeros & (x == 0), jnp.minimum(eps * growth**2, longest), length)
        ends = problem.on_both_sides(x, length * probe_vectors(x.shape, x.dtype, search.tries))
        sides = sample_segments(problem.f, x, ends)

        # Both sides must show the noise, since a jump of f shows on one.
        level = jnp.maximum(old.level, where(old.is_undecided, jnp.minimum(*sides.scatter), 0))
        scatter = where(old.is_coarse[None], sides.misfit, sides.scatter)  # one step is no response
        errors = jnp.abs(scales.residual)[None] + jnp.maximum(level[None], scatter)
        changes = jnp.abs(sides.change) > Accuracy.signal_to_noise * errors
        responds = _both(changes)
        # Neither the edge of f's domain, nor an entry that dom q fixes, is a plateau.
        is_fixed = _both(ends == x[None]) & (q.is_separable(x) | q.is_curved(x))
        responds |= (search.tries == 0) & (is_fixed | _either(jnp.isnan(sides.change)))
        # Values cannot tell a true constant from underflow, so here f's operations are read.
        is_level = old.is_undecided & ~has_slope
        is_constant = is_level & _both(sides.is_constant) & ~sides.may_saturate
        may_be_flat = old.may_be_flat | is_constant | (is_level & sides.may_saturate)
        # A row that follows its slope, or barely moves beside its residual, shows no more noise.
        little = jnp.maximum(Accuracy.negligible * sides.rise, eps * fraction * excess[None])
        is_unexplained = excess > Accuracy.sample_margin * q.block_average(level)
        # In one of many rows the slopes along a segment cancel exactly, which shows nothing.
        has_cancelled = has_slope & _both(sides.is_constant & (sides.rise == 0))
        is_smooth = _both(sides.departure <= little) & ~has_cancelled
        has_underflowed = rests_on_zeros & sides.may_saturate
        is_closed = (responds | is_constant | (is_unexplained & is_smooth)) & ~has_underflowed

        is_coarse = old.is_coarse | (old.is_undecided & _either(sides.is_constant))
        new = Noise(level, is_coarse, may_be_flat, old.is_undecided & ~is_closed)
        is_one_sided = _either(changes) & _either(sides.is_constant) & problem.is_primal
        is_one_sided &= new.is_undecided & (fraction > 1) & (not problem.is_affine)
        has_failed, is_undecided, is_stuck, is_stuck_with_slope, has_zeros, needs_noise = largest(
            is_one_sided
            | has_underflowed
            | (~new.is_undecided & is_unexplained & (excess > peak_rounding * scales.row_sums)),
            new.is_undecided,
            new.is_undecided & is_coarse,
            new.is_undecided & is_coarse & has_slope,
            x == 0,
            new.is_undecided & (excess > 0),
        )
        needs_length = is_stuck_with_slope | (is_stuck & has_zeros)
        goes_on = where(fraction < 1, is_undecided, needs_length) & (
            search.tries < Accuracy.max_segments
        )
        # Far from x the noise is larger, so zeros wait until no residual depends on it.
        return _Search(new, search.tries + 1, goes_on & ~has_failed, needs_length & ~needs_noise)

    search = _Search(sampled, i32(0), any_of(sampled.is_undecided), jnp.array(False))
    return lax.while_loop(lambda search: search.goes_on, lengthen, search).noise


def _rests_on_zeros(problem: Problem, scales: Scales) -> Array:
    """Such a row responds to entries that are 0, even if its other terms have underflowed."""
    x = scales.point.x
    rows = (scales.row_sums > Accuracy.flat_slope(x)) & scales.has_only_zeros
    is_large = Accuracy.negligible * jnp.abs(x) > sizes_of(problem, 0 * x)
    return rows & is_large & (not problem.is_affine)


def _peak_rounding(scales: Scales) -> Array:
    """The largest error of x that a floor could excuse."""
    return max(Accuracy.sample_margin * epsilon(scales.peak), Accuracy.data_error) * scales.peak


def _both(sides: Array) -> Array:
    return sides[0] & sides[1]


def _either(sides: Array) -> Array:
    return sides[0] | sides[1]
