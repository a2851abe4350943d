"""Iterates that hang over a curved edge of dom q.

A good step along a cone or a ball leaves it, and projecting the step back spoils it (the Maratos
effect). So the path and proximal phases stay outside, where they continue f linearly from the
nearest point of dom q. The loop, and f itself, only ever see that nearest point.
"""

import jax
from jax import Array

from jaxvi._arrays import finite_or_zero, where
from jaxvi._flat_problem import Point, Problem
from jaxvi.methods.phases.base import Move


def continued(problem: Problem, x: Array) -> Point:
    """x with f there. It is projected on every edge that is not curved."""
    nearest = problem.q.project(x)
    if not problem.q.has_curved_boundary:
        return problem.at(nearest)
    overhang = where(problem.q.is_curved(x), x - nearest, 0)
    fx, change = jax.jvp(problem.f, (nearest,), (overhang,))
    return Point(nearest + overhang, fx + finite_or_zero(change))


def drawn_in(problem: Problem, move: Move) -> tuple[Move, Point | None]:
    """The move as the loop sees it, and what the method must keep of its iterate."""
    if not problem.q.has_curved_boundary:
        return move, None
    nearest = problem.at(problem.q.project(move.point.x))
    return move._replace(point=nearest, trials=move.trials + 1), move.point


def remembered(problem: Problem, iterate: Point) -> Point | None:
    """What a method keeps of the iterate that it goes on from."""
    return iterate if problem.q.has_curved_boundary else None
