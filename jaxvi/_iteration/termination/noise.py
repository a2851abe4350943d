"""The noise in f: how far its computed values scatter about a smooth function.

It is measured from values near x, after Moré and Wild, "Estimating computational noise" (2011).
So it does not depend on how f is written, and it counts the errors of loops and inner solves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import count, epsilon, finite_or_zero, largest, probes, where
from jaxvi._iteration.termination.scales import RESOLUTION, Scales, relative_tolerance
from jaxvi.methods.problem import Point, Problem

# Uneven, because rounding errors at even spacing can repeat, and then look like a straight line.
_NODES = np.array([0.13, 0.31, 0.43, 0.62, 0.87, 1.0])
_MARGIN = 16  # a few samples can understate the noise, and there may be a million rows
_GROWTH = 32
_LONGEST = 1 / 16  # of an entry of x
_DIRECTIONS = 4  # at full length, since along any one of them a row may happen to be level


class _Search(NamedTuple):
    length: Array  # of the segments, relative to x
    noise: Array
    unfinished: Array  # the rows for which a longer segment may show more
    seed: Array
    long_tries: Array


def noise_allowance(problem: Problem, point: Point, scales: Scales, excess: Array) -> Array:
    """How much of each entry of the residual may be put down to noise ν.

        min(16 ν, f_scale / 100)

    The cap keeps noise from excusing a wrong x. It is lifted in a row that cannot tell x from 0,
    such as that of exp(x) − 1 − 1e-20, and in one whose part of x is negligible beside the rest.

    `excess` is the part of the residual that is in question, in f's units.
    """
    noise = _measure(problem, point, scales, excess)
    negligible = relative_tolerance(noise) * largest(point.x) * scales.row_sums
    resolves_x = scales.f > jnp.maximum(3 * noise, negligible)
    return jnp.minimum(_MARGIN * noise, where(resolves_x, RESOLUTION * scales.f, jnp.inf))


def noise_sample(problem: Problem, point: Point, scales: Scales, seed: Array) -> Array:
    """One draw of the error in a difference of two values of f: a scaled second difference.

    Unlike a noise level, it keeps the correlation between rows that share a term.
    """
    x = point.x
    direction = _shortest(x) * scales.x * probes(x.shape, x.dtype, seed)
    end = problem.q.project(x + direction)
    middle, far = lax.map(problem.f, jnp.stack([_between(x, end, 0.5), end]))
    return finite_or_zero((point.fx - 2 * middle + far) / 3**0.5)


def _shortest(x: Array) -> float:
    """A relative step so short that f's curvature is below its rounding error."""
    return epsilon(x) ** 0.625


def _between(x: Array, end: Array, share: Array | float) -> Array:
    """A point of the segment. Rounding must not take it past `end`, which may be on a bound."""
    return jnp.clip(x + share * (end - x), jnp.minimum(x, end), jnp.maximum(x, end))


def _measure(problem: Problem, point: Point, scales: Scales, excess: Array) -> Array:
    """ν, from a segment on each side of x. Both must show it, since a jump of f shows on one.

    Where f moves in coarse steps, a short segment lies within one of them, and f does not follow
    its slope. The segments are then lengthened, until they change f by far more than `excess`.
    """
    x = point.x

    def lengthen(old: _Search) -> _Search:
        size = jnp.minimum(old.length, _LONGEST) * scales.x + old.length * scales.in_x(excess)
        direction = size * probes(x.shape, x.dtype, old.seed)
        scatter, departure, rise = lax.map(
            lambda end: _along_segment(problem, point, end), problem.on_both_sides(x, direction)
        )
        noise = jnp.maximum(old.noise, jnp.min(scatter, 0))
        departure, rise = jnp.max(departure, 0), jnp.max(rise, 0)
        unfinished = old.unfinished & (2 * noise < excess)
        unfinished &= departure > jnp.minimum(rise, excess) / 1000
        enough = _GROWTH * largest(where(unfinished, finite_or_zero(excess / scales.f), 0))
        is_long = old.length >= enough
        length = where(is_long, old.length, jnp.minimum(_GROWTH * old.length, 2 * enough))
        return _Search(length, noise, unfinished, old.seed + 1, old.long_tries + is_long)

    shortest, zero = jnp.asarray(_shortest(x), x.dtype), count(0)
    return lax.while_loop(
        lambda search: jnp.any(search.unfinished) & (search.long_tries < _DIRECTIONS),
        lengthen,
        _Search(shortest, jnp.zeros_like(x), excess > 0, seed=zero, long_tries=zero),
    ).noise


def _along_segment(problem: Problem, point: Point, end: Array) -> tuple[Array, Array, Array]:
    """For each row of f, between x and `end`:

    - its scatter: the range of its residuals from a least-squares line. Unless the row does not
      move at all, a wrong derivative cannot add to that;
    - how far it departs from what its slope predicts;
    - the change that its slope predicts.

    What the variation of the slope accounts for is taken off, so curvature, kinks and poles are
    not noise.
    """
    x, step = point.x, end - point.x
    nodes = jnp.asarray(_NODES, x.dtype)
    values, slopes = lax.map(  # not `vmap`, which a callback in f may refuse
        lambda t: jax.jvp(problem.f, (_between(x, end, t),), (step,)), nodes
    )
    changes = values - point.fx[None]
    variation = jnp.max(slopes, 0) - jnp.min(slopes, 0)
    rise = jnp.min(jnp.abs(slopes), 0)

    centred = (nodes - float(_NODES.mean()))[:, None]
    fitted_slope = jnp.sum(centred * changes, 0) / float(_NODES.var() * len(_NODES))
    misfit = changes - jnp.mean(changes, 0, keepdims=True) - centred * fitted_slope[None]
    scatter = jnp.max(misfit, 0) - jnp.min(misfit, 0)
    # If f has not moved at all, its steps are at least as high as the change that it missed.
    scatter = where(jnp.all(changes == 0, 0), rise, scatter)
    departure = jnp.maximum(scatter, jnp.abs(fitted_slope - slopes[0]))
    scatter, departure = (jnp.maximum(v - variation, 0) for v in (scatter, departure))
    return finite_or_zero(scatter), finite_or_zero(departure), finite_or_zero(rise)
