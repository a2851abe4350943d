"""Telling a root from a place where f has saturated or underflowed, as tanh(x) − 1 has at 20."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, i32, probe_vectors, tiny, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.termination.scales import Scales
from jaxvi._jaxpr.saturation import may_have_saturated

_GROWTH = 16
_MAX_DISTANCES = 24
_MAX_DISTANCE = 1 / 8  # of an entry of x, unless its row has a slope but has hardly changed yet
_ABOVE_ROUNDING = 32  # times the least change that a row has shown


class _Search(NamedTuple):
    f_evals: Array
    suspect: Array  # the rows that have not yet shown a change
    last_change: Array  # Δ at the previous evaluation
    least_change: Array  # each row's smallest change but 0, a bound on its rounding error
    changes_seen: Array  # at how many distances each row has changed at all


def rows_on_a_plateau(
    problem: Problem, point: Point, scales: Scales, suspect: Array, error: Array
) -> Array:
    """Those `suspect` rows of f that are not sensitive to x.

    With Δ = |f(x ± h) − f(x)|, a row is sensitive if

        error < Δ ≤ 4 |∇f| |h|            on one side, for |h| = √ε·x_scale, or
        Δ > max(error, 32 · least Δ)      on both sides, for some longer h.

    The least Δ other than 0 bounds the row's rounding error, which alone can change a flat row.
    An entry that dom q fixes, such as one between equal bounds, is exempt.

    A row without a slope may also be truly constant, as max(x, 0) is at −1. Values cannot tell
    that from underflow, so it is believed only if nothing that can saturate goes into the row.
    """
    x, q = point.x, problem.q
    shortest, flat = epsilon(x) ** 0.5, scales.row_sums < tiny(x) ** 0.3

    def probe(old: _Search) -> _Search:
        """Evaluate f at x + h, or next time at x − h. One value usually settles every row."""
        tries, is_second_side = old.f_evals // 2, old.f_evals % 2 == 1
        is_first, factor = tries == 0, float(_GROWTH) ** tries.astype(x.dtype)
        bounded = jnp.minimum(shortest * factor, _MAX_DISTANCE) * scales.x
        unbounded = factor * (shortest * scales.x + scales.in_x(error))
        too_near = old.suspect & ~flat & ~is_first & (old.changes_seen < 3)
        distance = where(too_near, unbounded, bounded)
        distance = where((x == 0) & ~is_first, jnp.maximum(distance, epsilon(x) * factor), distance)
        sides = problem.on_both_sides(x, distance * probe_vectors(x.shape, x.dtype, tries))
        change = jnp.abs(problem.f(where(is_second_side, sides[1], sides[0])) - point.fx)
        is_fixed = jnp.all(sides == x[None], 0) & (q.is_separable(x) | q.is_curved(x))

        matches_derivative = (change > error) & (change <= 4 * shortest * scales.sensitivity)
        ends_here = jnp.isnan(change)  # the boundary of f's domain is no plateau
        least = jnp.minimum(old.least_change, where(change > 0, change, jnp.inf))
        threshold = jnp.maximum(error, _ABOVE_ROUNDING * least)
        on_both_sides = is_second_side & (jnp.minimum(old.last_change, change) > threshold)
        sensitive = on_both_sides | (is_first & (matches_derivative | ends_here | is_fixed))
        return _Search(
            f_evals=old.f_evals + 1,
            suspect=old.suspect & ~sensitive,
            last_change=change,
            least_change=least,
            changes_seen=old.changes_seen + i32(is_second_side & jnp.isfinite(least)),
        )

    suspect &= cond_any(
        jnp.any(suspect & flat), lambda: ~flat | may_have_saturated(problem.f, *point), suspect
    )
    unknown = jnp.full_like(x, jnp.inf)
    return lax.while_loop(
        lambda search: jnp.any(search.suspect) & (search.f_evals < 2 * _MAX_DISTANCES),
        probe,
        _Search(i32(0), suspect, unknown, unknown, jnp.zeros(x.shape, jnp.int32)),
    ).suspect
