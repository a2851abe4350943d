"""What a linearisation cannot tell: f at a few points along an error and a flat direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import any_of, finite_or_zero, largest, reduce_unrolled, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Problem
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.termination.estimate import Estimate, Linearisation

# Along the flat direction, where 1 takes an entry of x to 0: just off x, back to where f may
# not have saturated, and far out.
_FAR = 32
_DISTANCES = np.array([Accuracy.negligible, 0.5, 1, 2, _FAR])


class Findings(NamedTuple):
    is_nonlinear: Array  # (n,): the row's slope changes across the error, or vanishes beyond it
    bends_only_far_away: Array  # (n,): it changes, but only over a far longer distance
    is_one_sided: Array  # f is flat without end in one sense, and not in the other: a plateau
    is_blocked: Array  # dom q allows neither sense
    constants: Array  # (n,): |f| at 0, or with only the flat direction's entries at 0


def probe(
    problem: Problem,
    scales: Scales,
    linear: Linearisation,
    estimate: Estimate,
    error: Array,
    flat: Array,
) -> Findings:
    (x, fx), e, delta = scales.point, linear.errors, estimate.rounding
    free = linear.can_level_off
    length, has_error = largest(jnp.abs(flat) / jnp.maximum(scales.sizes, delta), error != 0)
    # Each point is x plus multiples of these four.
    directions = error, finite_or_zero(flat / length), where(flat != 0, -x, 0), -x
    multiples = [
        (0, 0, 1, 0),
        (0, 0, 0, 1),
        *((t, 0, 0, 0) for t in (0, 1, 1 / Accuracy.negligible, _FAR, -_FAR)),
    ]
    first_along = len(multiples)
    multiples += [(0, t, 0, 0) for t in (*_DISTANCES, *-_DISTANCES)]

    def evaluate(factors: Array) -> tuple[Array, Array, Array, Array]:
        step = sum(factors[k] * direction for k, direction in enumerate(directions))
        point = problem.q.project(x + step)
        cut = jnp.abs(point - (x + step)) - Accuracy.max_error * jnp.abs(step)
        is_blocked = any_of((flat != 0) & (cut > Accuracy.backward_tolerance(x) * scales.sizes))
        if problem.is_affine:  # it neither bends nor levels off
            return problem.f(point), 0 * x, 0 * x, is_blocked
        value, slope = jax.jvp(problem.f, (point,), (error,))
        off_tangent = jnp.abs(value - fx - scales.jacobian.apply(point - x))
        return value, slope, jnp.minimum(off_tangent, jnp.abs(value - fx)), is_blocked

    def find() -> Findings:
        values, slopes, departures, is_blocked = lax.map(evaluate, np.array(multiples, x.dtype))
        at_x, across, far_beyond, *on_each_side = slopes[2:first_along]
        allowed, far_bend = Accuracy.max_error * jnp.abs(at_x), jnp.abs(far_beyond - at_x)
        is_linear = jnp.abs(across - at_x) <= allowed + Accuracy.sample_margin * e
        is_linear |= ~jnp.isfinite(at_x)
        # Rounding error in its other terms lends a root to a row that only tends to 0.
        feels_error = free & (Accuracy.sample_margin * jnp.abs(at_x) > e)
        levels_off = feels_error & (jnp.minimum(*map(jnp.abs, on_each_side)) < allowed)
        is_linear &= ~(levels_off & ((error != 0) | ~any_of(feels_error & ~levels_off)))
        # A row that tends to 0 still has its residual to lose.
        little = e / Accuracy.negligible + 2 * jnp.abs(scales.residual)
        departures = where(is_blocked[:, None], jnp.nan, departures / little[None])
        sides = departures[first_along:].reshape(2, -1, x.size)
        is_flat = reduce_unrolled(1, jnp.logical_and, sides <= 1)[:, 0]
        is_bent = reduce_unrolled(1, jnp.logical_or, sides > Accuracy.sample_margin)[:, 0]
        return Findings(
            is_nonlinear=free & ~is_linear,
            bends_only_far_away=(far_bend > 0) & (far_bend <= allowed),
            is_one_sided=any_of(free & ((is_flat[0] & is_bent[1]) | (is_flat[1] & is_bent[0]))),
            is_blocked=is_blocked[first_along] & is_blocked[first_along + len(_DISTANCES)],
            constants=jnp.maximum(*finite_or_zero(jnp.abs(values[:2]))),
        )

    no, none = jnp.array(False), jnp.zeros_like(free)
    wanted = (length > 0) | (has_error & (not problem.is_affine))
    return cond_any(wanted, find, Findings(none, none, no, no, jnp.zeros_like(x)))
