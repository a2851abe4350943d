"""A backtracking line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import i32, tree_where, where
from jaxvi._flat_problem import Point


class Backtracking(NamedTuple):
    """The last trial. If none was accepted, `point` is where the search began and `alpha` is 0."""

    point: Point
    merit: Array
    alpha: Array
    found: Array
    trials: Array


def backtrack(
    origin: Point,
    trial: Callable[[Array], tuple[Point, Array]],
    bound: Callable[[Array], Array],
    min_step: Array | float,
) -> Backtracking:
    """The first α in 1, 1/2, ... for which the merit of `trial(α)` is within `bound(α)`.

    A NaN merit fails the test, so a step into where f is undefined is shortened.
    """

    def next_alpha(last: Backtracking) -> Array:
        return where(last.trials == 0, last.alpha, last.alpha / 2)

    def next_trial(last: Backtracking) -> Backtracking:
        alpha = next_alpha(last)
        point, merit = trial(alpha)
        return Backtracking(point, merit, alpha, merit <= bound(alpha), last.trials + 1)

    one = jnp.ones((), origin.x.dtype)
    end = lax.while_loop(
        lambda last: ~last.found & (next_alpha(last) >= min_step),
        next_trial,
        Backtracking(origin, merit=one, alpha=one, found=jnp.array(False), trials=i32(0)),
    )
    return end._replace(
        point=tree_where(end.found, end.point, origin), alpha=where(end.found, end.alpha, 0)
    )
