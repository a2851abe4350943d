"""Lemke's method, for a small affine problem in which every entry has a bound.

From the vertex of the bounds it follows the solutions of f + t·d as t falls from infinity to 0,
with one pivot for each change of the active set. For monotone f it finds a solution if there is
one. d has irregular entries, so that no two events coincide even if the problem is degenerate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import dynamic_index, epsilon, hash_uniform, i32, where
from jaxvi._backend.single_kernel import fuse_sequential
from jaxvi._flat_problem import Point, Problem
from jaxvi.methods.phases.base import Here
from jaxvi.terms.intervals import Box, NonNegative

_QUICKER_SIZE = 64  # up to here, a whole run costs no more than a few Newton steps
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
    return where(below, lower, upper), where(below, 1, -1).astype(like.dtype), upper - lower


def is_quicker(here: Here) -> Array:
    """A start on the vertex says nothing of the solution, so pivoting throws nothing away."""
    x = here.point.x
    on_vertex = (here.progress.step == 1) & jnp.all(x == vertex(here.problem, x)[0])
    return on_vertex & (x.size <= _QUICKER_SIZE)


def pivot(here: Here) -> tuple[Point, Array, Array]:
    """A solution but for rounding, whether one was found, and the evaluations of f."""
    problem, point, jacobian, scale, _ = here
    corner, signs, room = vertex(problem, point.x)
    units = signs * lax.rsqrt(scale)
    offset = (point.fx + jacobian.apply(corner - point.x)) * units
    matrix = jacobian.matrix
    columns = (
        jax.vmap(jacobian.apply)(jnp.eye(len(units), dtype=units.dtype))
        if matrix is None
        else matrix.T
    )
    room /= jnp.abs(units)
    end = fuse_sequential(_lemke)(columns * units[None] * units[:, None], offset, room)
    y = jnp.sum(where(end.basic[:, None] == jnp.arange(len(room))[None], end.values[:, None], 0), 0)
    x = problem.q.project(corner + units * where(end.flipped, room - y, y))
    return problem.at(x), (end.entering == _DONE) & jnp.all(jnp.isfinite(x)), i32(1)


class _Update(NamedTuple):
    """A change of the tableau. It waits for the next pivot, so that XLA can make it in place."""

    kept: Array  # of each column
    multiples: Array
    column: Array
    row: Array

    def applied_to(self, columns: Array) -> Array:
        is_row = jnp.arange(columns.shape[1], dtype=jnp.int32) == self.row
        kept = where(is_row[None], 0, columns) * self.kept[:, None]
        return kept - self.multiples[:, None] * self.column[None]


class _Tableau(NamedTuple):
    """The basic variables as affine functions of the others, which are all 0.

    Label i is yᵢ, the distance from a bound; n + i is its force; and 2n is t. Each is ≥ 0.
    """

    columns: Array  # for each variable that is not basic, the slopes of those that are
    update: _Update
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
    index, least = jnp.arange(size, dtype=jnp.int32), epsilon(offset) ** 0.7

    def exchange(old: _Tableau) -> _Tableau:
        columns, first = old.update.applied_to(old.columns), old.pivots == 0
        is_place = old.others == old.entering
        column = dynamic_index(
            columns, jnp.sum(where(is_place, jnp.arange(size + 1), 0), dtype=jnp.int32)
        )
        # How far the entering variable can rise before a basic one meets a bound.
        ahead = jnp.maximum(where(column < 0, old.values, old.rooms - old.values), 0)
        ratios = where(first, old.values, ahead) / jnp.abs(column)
        ratios = where(jnp.abs(column) > least, ratios, jnp.inf)
        row = lax.argmin(ratios * where(old.basic == 2 * size, 1 - least, 1), 0, jnp.int32)
        own_room = where(old.entering < size, dynamic_index(room, old.entering), jnp.inf)
        ratio, slope = dynamic_index(ratios, row), dynamic_index(column, row)
        crosses = own_room < ratio
        rise = where(first, -ratio, jnp.minimum(own_room, ratio))

        # A y that reaches its far bound counts from there, and its force changes sign.
        stopped = where(crosses, old.entering, dynamic_index(old.basic, row))
        flips = crosses | (~first & (slope > 0))
        partner = where(stopped < size, stopped + size, stopped - size)
        signs = where(flips & (is_place | (old.others == partner)), -1, 1).astype(dtype)
        row, is_place = where(crosses, -1, row), is_place & ~crosses
        across = where(is_place, -1, dynamic_index(columns, row, 1))
        update = _Update(
            kept=where(is_place, 0, signs),
            multiples=where(crosses, 0, signs * across / slope),
            column=where(index == row, 1, column),
            row=row,
        )
        entering = where(stopped == 2 * size, _DONE, partner)
        return _Tableau(
            columns=columns,
            update=update,
            values=where(index == row, rise, old.values + rise * column),
            basic=where(index == row, old.entering, old.basic),
            others=where(is_place, stopped, old.others),
            rooms=where(index == row, own_room, old.rooms),
            flipped=old.flipped ^ (flips & (index == stopped)),
            entering=where(jnp.isfinite(rise), entering, _FAILED),
            pivots=old.pivots + 1,
        )

    cover, ones = 1 + hash_uniform((size,), dtype) / 4, jnp.ones(size + 1, dtype)
    start = _Tableau(
        columns=jnp.concatenate([columns, cover[None]]),
        update=_Update(ones, 0 * ones, 0 * cover, i32(-1)),
        values=offset,
        basic=index + size,
        others=jnp.append(index, i32(2 * size)),
        rooms=jnp.full_like(offset, jnp.inf),
        flipped=jnp.zeros(size, bool),
        entering=i32(where(jnp.min(offset) >= 0, _DONE, 2 * size)),
        pivots=i32(0),
    )
    most = _PIVOTS_PER_ENTRY * size
    return lax.while_loop(
        lambda state: (state.entering >= 0) & (state.pivots < most), exchange, start
    )
