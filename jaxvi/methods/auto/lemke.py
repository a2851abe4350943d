"""The pivoting phase: Lemke's method, for a small affine problem with a bound on every entry.

From the vertex of the bounds it follows the solutions of f + t·d as t falls from infinity to 0,
with one pivot for each change of the active set. For monotone f it finds a solution if there is
one. The covering vector d has irregular entries, so that no ratio test is tied.
It fails at once if an entry has no bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import all_of, dynamic_index, epsilon, hash_uniform, i32, tree_where, where
from jaxvi._flat_problem import Problem
from jaxvi._solution import Reason
from jaxvi.methods.auto.context import PhaseResult, Signal, StepContext
from jaxvi.terms.base import PiecewiseSmooth
from jaxvi.terms.intervals import Box, NonNegative

_DONE, _FAILED = -1, -2  # in place of an entering variable


def applies(problem: Problem) -> bool:
    """Not on an accelerator, which would launch several kernels for each pivot."""
    is_box = [type(term) for term in problem.q.terms] in ([Box], [NonNegative])
    return problem.is_affine and is_box and problem.q.layout.size > 1 and problem.on_cpu


def is_on_vertex(problem: Problem, x: Array) -> Array:
    """Such a start says nothing of the solution, so pivoting throws nothing away."""
    return all_of(x == _vertex(problem, x)[0])


def _vertex(problem: Problem, like: Array) -> tuple[Array, Array, Array]:
    """Each entry's lower bound, or else its upper one; the sign that leads inwards; its range."""
    (term,), (block,) = problem.q.terms, problem.q.layout.split(like)
    assert isinstance(term, PiecewiseSmooth)
    lower, upper = (bound.ravel() for bound in term.polyline(block)[:2])
    below = jnp.isfinite(lower)
    return where(below, lower, upper), where(below, 1, -1).astype(like.dtype), upper - lower


def run(context: StepContext) -> PhaseResult:
    """The whole phase, as one step: to a solution but for rounding, or nowhere if it finds none."""
    problem, point, jacobian = context.problem, context.point, context.jacobian
    size = point.x.size
    # x = vertex + col_scale·y, with 0 ≤ y ≤ upper_bounds
    vertex, signs, ranges = _vertex(problem, point.x)
    col_scale = signs * lax.rsqrt(context.gamma)
    upper_bounds = ranges / jnp.abs(col_scale)
    offset = (point.fx + jacobian.apply(vertex - point.x)) * col_scale
    if jacobian.matrix is None:
        columns = jax.vmap(jacobian.apply)(jnp.eye(size, dtype=offset.dtype))
    else:
        columns = jacobian.matrix.T
    end = _lemke(
        columns * col_scale[None] * col_scale[:, None],
        where(context.loop.active, offset, 0),  # which takes no pivot
        upper_bounds,
        max_pivots=context.settings.pivots_per_entry * size,
    )
    is_y = end.basic[:, None] == jnp.arange(size, dtype=jnp.int32)[None]
    y = jnp.sum(where(is_y, end.values[:, None], 0), 0)
    x = problem.q.project(vertex + col_scale * where(end.flipped, upper_bounds - y, y))
    found = (end.entering == _DONE) & all_of(jnp.isfinite(x))
    return PhaseResult(
        point=tree_where(found, problem.at(x), point),
        alpha=found.astype(x.dtype),
        f_evals=i32(1),
        # Newton's method has yet to be tried only if this is the first step.
        exit=where(
            found | (context.loop.iteration == 1), i32(Signal.FINISHED), i32(Reason.NO_PROGRESS)
        ),
    )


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

    Label i is yᵢ, the distance from a bound; n + i is its multiplier; and 2n is t. Each is ≥ 0.
    """

    columns: Array  # for each variable that is not basic, the derivatives of those that are
    update: _Update
    values: Array
    basic: Array  # labels
    nonbasic: Array
    basic_bounds: Array  # of the basic variables
    flipped: Array  # whether yᵢ now counts from the far bound
    entering: Array
    pivots: Array


def _lemke(columns: Array, offset: Array, upper_bounds: Array, max_pivots: int) -> _Tableau:
    """Solve 0 ≤ y ≤ upper_bounds against w = columnsᵀy + offset."""
    size, dtype = len(offset), offset.dtype
    index, pivot_tolerance = jnp.arange(size, dtype=jnp.int32), epsilon(offset) ** 0.7

    def pivot_once(old: _Tableau) -> _Tableau:
        columns, first = old.update.applied_to(old.columns), old.pivots == 0
        is_place = old.nonbasic == old.entering
        places = where(is_place, jnp.arange(size + 1, dtype=jnp.int32), 0)
        column = dynamic_index(columns, jnp.sum(places, dtype=jnp.int32))
        # How far the entering variable can rise before a basic one meets a bound.
        distances = jnp.maximum(where(column < 0, old.values, old.basic_bounds - old.values), 0)
        ratios = where(first, old.values, distances) / jnp.abs(column)
        ratios = where(jnp.abs(column) > pivot_tolerance, ratios, jnp.inf)
        row = lax.argmin(
            ratios * where(old.basic == 2 * size, 1 - pivot_tolerance, 1), 0, jnp.int32
        )
        own_bound = where(old.entering < size, dynamic_index(upper_bounds, old.entering), jnp.inf)
        ratio, pivot = dynamic_index(ratios, row), dynamic_index(column, row)
        crosses = own_bound < ratio
        increase = where(first, -ratio, jnp.minimum(own_bound, ratio))

        # A y that reaches its far bound counts from there, and its multiplier changes sign.
        leaving = where(crosses, old.entering, dynamic_index(old.basic, row))
        flips = crosses | (~first & (pivot > 0))
        partner = where(leaving < size, leaving + size, leaving - size)
        signs = where(flips & (is_place | (old.nonbasic == partner)), -1, 1).astype(dtype)
        row, is_place = where(crosses, -1, row), is_place & ~crosses
        pivot_row = where(is_place, -1, dynamic_index(columns, row, 1))
        update = _Update(
            kept=where(is_place, 0, signs),
            multiples=where(crosses, 0, signs * pivot_row / pivot),
            column=where(index == row, 1, column),
            row=row,
        )
        entering = where(leaving == 2 * size, _DONE, partner)
        return _Tableau(
            columns=columns,
            update=update,
            values=where(index == row, increase, old.values + increase * column),
            basic=where(index == row, old.entering, old.basic),
            nonbasic=where(is_place, leaving, old.nonbasic),
            basic_bounds=where(index == row, own_bound, old.basic_bounds),
            flipped=old.flipped ^ (flips & (index == leaving)),
            entering=where(jnp.isfinite(increase), entering, _FAILED),
            pivots=old.pivots + 1,
        )

    covering_vector, ones = 1 + hash_uniform((size,), dtype) / 4, jnp.ones(size + 1, dtype)
    start = _Tableau(
        columns=jnp.concatenate([columns, covering_vector[None]]),
        update=_Update(ones, 0 * ones, 0 * covering_vector, i32(-1)),
        values=offset,
        basic=index + size,
        nonbasic=jnp.append(index, i32(2 * size)),
        basic_bounds=jnp.full_like(offset, jnp.inf),
        flipped=jnp.zeros(size, bool),
        entering=i32(where(jnp.min(offset) >= 0, _DONE, 2 * size)),
        pivots=i32(0),
    )
    return lax.while_loop(
        lambda state: (state.entering >= 0) & (state.pivots < max_pivots), pivot_once, start
    )
