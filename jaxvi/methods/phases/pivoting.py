"""Lemke's method, for a small affine problem in which every entry has a bound.

From the vertex of the bounds it follows the solutions of f + t·d as t falls from infinity to 0,
with one pivot for each change of the active set. For monotone f it finds a solution if there is
one. d has irregular entries, so that no two events coincide even if the problem is degenerate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import count, epsilon, noise
from jaxvi._fusion import in_one_kernel_each
from jaxvi.methods.problem import Point, Problem
from jaxvi.terms.intervals import Box, NonNegative

QUICKER_SIZE = 64  # up to here, a whole run costs no more than a few Newton steps
_LARGEST_SIZE = 200
_PIVOTS_PER_ENTRY = 25
_DONE, _FAILED = -1, -2  # in place of an entering variable


def can_pivot(problem: Problem) -> bool:
    """What can be told without numbers."""
    boxes = [type(term) for term in problem.q.terms] in ([Box], [NonNegative])
    small = 1 < problem.q.layout.size <= _LARGEST_SIZE
    return problem.is_affine and boxes and small and jax.default_backend() == "cpu"


def vertex(problem: Problem, like: Array) -> tuple[Array, Array, Array]:
    """Each entry's lower bound, or else its upper one; the way inwards; and the room that way."""
    graph = problem.q.terms[0].polyline(problem.q.layout.split(like)[0])
    assert graph is not None
    lower, upper = graph.lower.ravel(), graph.upper.ravel()
    below = jnp.isfinite(lower)
    return jnp.where(below, lower, upper), jnp.where(below, 1, -1).astype(like.dtype), upper - lower


def pivot(problem: Problem, point: Point, scale: Array) -> tuple[Array, Array]:
    """A solution but for rounding, and whether one was found."""
    corner, signs, room = vertex(problem, point.x)
    jacobian, units = problem.jacobian(point.x), signs * lax.rsqrt(scale)
    offset = (point.fx + jacobian.apply(corner - point.x)) * units
    matrix = jacobian.matrix
    columns = (
        jax.vmap(jacobian.apply)(jnp.eye(len(units), dtype=units.dtype))
        if matrix is None
        else matrix.T
    )
    room /= jnp.abs(units)
    end = in_one_kernel_each(_lemke)(columns * units[None] * units[:, None], offset, room)
    y = jnp.sum(
        jnp.where(end.basic[:, None] == jnp.arange(len(room))[None], end.values[:, None], 0), 0
    )
    x = problem.q.project(corner + units * jnp.where(end.flipped, room - y, y))
    return x, (end.entering == _DONE) & jnp.all(jnp.isfinite(x))


class _Tableau(NamedTuple):
    """The basic variables as affine functions of the others, which are all 0.

    Label i is yᵢ, the distance from a bound; n + i is its force; and 2n is t. Each is ≥ 0.
    """

    columns: Array  # for each variable that is not basic, the slopes of those that are
    values: Array
    basic: Array  # labels
    others: Array
    rooms: Array  # of the basic variables
    flipped: Array  # whether yᵢ now counts from the far bound
    entering: Array
    pivots: Array


def _lemke(columns: Array, offset: Array, room: Array) -> _Tableau:
    """Solve 0 ≤ y ≤ room against w = columnsᵀy + offset."""
    size, dtype = len(offset), offset.dtype
    index = jnp.arange(size, dtype=jnp.int32)
    cover = 1 + noise((size,), dtype) / 4
    least = epsilon(offset) ** 0.7

    def exchange(old: _Tableau) -> _Tableau:
        place = lax.argmax(old.others == old.entering, 0, jnp.int32)
        column, first = _at(old.columns, place), old.pivots == 0
        # How far the entering variable can rise before a basic one meets a bound.
        ahead = jnp.where(column < 0, old.values, old.rooms - old.values)
        steep = jnp.abs(column) > least * jnp.maximum(jnp.max(jnp.abs(column)), 1)
        ratios = jnp.where(steep, jnp.maximum(ahead, 0) / jnp.abs(column), jnp.inf)
        ratios = jnp.where(old.basic == 2 * size, ratios * (1 - 100 * least), ratios)
        ratios = jnp.where(first, old.values / column, ratios)
        row = lax.argmin(ratios, 0, jnp.int32)
        own_room = jnp.where(old.entering < size, _at(room, old.entering % size), jnp.inf)
        crosses = ~first & (own_room < _at(ratios, row))
        rise = jnp.where(first, -_at(ratios, row), jnp.minimum(own_room, _at(ratios, row)))
        values, slope = old.values + rise * column, _at(column, row)

        # A y that reaches its far bound counts from there, and its force changes sign.
        stopped = jnp.where(crosses, old.entering, _at(old.basic, row))
        flips = crosses | (~first & (slope > 0))
        partner = jnp.where(stopped < size, stopped + size, stopped - size)
        is_row, is_place = (index == row) & ~crosses, jnp.arange(size + 1) == place
        signs = jnp.where(flips & (is_place | (old.others == partner)), -1, 1).astype(dtype)
        multiples = jnp.where(
            crosses, 0, lax.dynamic_index_in_dim(old.columns, row, 1, False) / slope
        )
        multiples = jnp.where(is_place & ~crosses, 1 - 1 / slope, multiples)
        new = jnp.where(is_place & ~crosses, 1 / slope, -multiples)
        columns = jnp.where(
            is_row[None], new[:, None], old.columns - multiples[:, None] * column[None]
        )
        entering = jnp.where(stopped == 2 * size, _DONE, partner)
        return _Tableau(
            columns=columns * signs[:, None],
            values=jnp.where(is_row, rise, values),
            basic=jnp.where(is_row, old.entering, old.basic),
            others=jnp.where(is_place, stopped, old.others),
            rooms=jnp.where(is_row, own_room, old.rooms),
            flipped=old.flipped ^ (flips & (index == stopped)),
            entering=jnp.where(jnp.isfinite(rise), entering, _FAILED),
            pivots=old.pivots + 1,
        )

    start = _Tableau(
        columns=jnp.concatenate([columns, cover[None]]),
        values=offset,
        basic=index + size,
        others=jnp.append(index, count(2 * size)),
        rooms=jnp.full_like(offset, jnp.inf),
        flipped=jnp.zeros(size, bool),
        entering=count(jnp.where(jnp.min(offset) >= 0, _DONE, 2 * size)),
        pivots=count(0),
    )
    most = _PIVOTS_PER_ENTRY * size
    return lax.while_loop(
        lambda state: (state.entering >= 0) & (state.pivots < most), exchange, start
    )


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
