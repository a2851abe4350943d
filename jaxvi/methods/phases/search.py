"""The line search of the Newton and proximal phases, along the projection on dom q."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, i32, tree_where, where
from jaxvi._flat_problem import Point
from jaxvi.methods.phases.base import Here, Relaxation
from jaxvi.methods.phases.overhang import continued

_ARMIJO = 1e-4
_FLAT = 0.02  # of the slope where the step began
_MANY, _CHANCE = 128, 0.05  # of so many entries, this share may turn round in any long step
_WILD = 100.0  # times the merit to beat
_MAX_TRIALS = 40


class Found(NamedTuple):
    """The last trial. If it failed, `point` is where the search began."""

    point: Point
    merit: Array
    size: Array
    found: Array
    trials: Array
    kept_off: Array  # whether it stopped short of a bound on which f is not finite
    tame_failures: Array
    blocked: Array  # whether f was not finite at some trial
    matrix: Array | None  # ∇f there, if it was asked for


class Rules(NamedTuple):
    """What a phase asks of the search."""

    damped: Array | bool  # False: the relaxation only steadies the matrix
    reference: Array  # the merit to beat
    most_failures: Array
    margin: Array  # the share of the way to a bad bound that a step leaves


def search(
    here: Here,
    direction: Array,
    relaxed: Relaxation,
    merit: Array,
    rules: Rules,
    differentiating: bool = False,
) -> Found:
    """Halve the step until the relaxed problem's residual is safely below the reference.

    A first trial where f is not finite is drawn back by only the margin, since a bound is the
    likely cause. Trials that overshoot wildly, or reach where f is flat, are not counted among
    the failures: they say that the step is too long, and not that its direction is poor.
    `differentiating` also finds ∇f at each trial, as a matrix.
    """
    problem, origin = here.problem, here.point
    damped, reference, most_failures, margin = rules
    rounding = 16 * epsilon(merit) * here.length(origin.x)
    slope = slope_along(here, direction)

    def attempt(last: Found) -> Found:
        keep_off = (last.trials == 1) & ~last.point.is_finite
        size = where(keep_off, last.size, last.size / 2)
        wanted = origin.x + size * direction
        x = problem.q.project(wanted)
        x = where(keep_off, x + margin * (origin.x - x), x)
        if problem.q.has_curved_boundary and damped is not False:
            point = continued(problem, where(damped & ~keep_off, wanted, x))
        else:
            point = problem.at(x)
        step = point.x - origin.x
        pull = (relaxed.force - origin.fx) + relaxed.stiffness * step
        force = point.fx + where(damped, pull, 0)
        new = here.length(problem.prox_step(point._replace(fx=force), relaxed.gamma).residual)
        there = jax.jacfwd(problem.f)(point.x) if differentiating else None
        flat = has_gone_flat(here, point, direction, slope, there)
        found = ~flat & (new <= jnp.maximum(reference - _ARMIJO * size * merit, rounding))
        # A long step that only the shift holds back comes from a singular matrix.
        singular = (here.length(pull / here.scale) > merit / 100) & (
            here.length(step) > 100 * here.length(origin.x)
        )
        found &= damped | ~singular
        tame = problem.is_affine | (~flat & (new <= _WILD * reference))
        failures, blocked = last.tame_failures + i32(tame), last.blocked | ~point.is_finite
        return Found(point, new, size, found, last.trials + 1, keep_off, failures, blocked, there)

    most_trials = where(jnp.all(jnp.isfinite(direction)), _MAX_TRIALS, 1)
    matrix = here.jacobian.matrix if differentiating else None
    no, two = jnp.array(False), jnp.asarray(2, merit.dtype)
    end = lax.while_loop(
        lambda last: (
            here.progress.live
            & ~last.found
            & (last.tame_failures < most_failures)
            & (last.trials < most_trials)
        ),
        attempt,
        Found(origin, two, two, no, i32(0), no, i32(0), no, matrix),
    )
    point, size = tree_where(end.found, (end.point, end.size), (origin, jnp.zeros_like(two)))
    return end._replace(point=point, size=size, blocked=end.blocked & here.can_blame_f(direction))


def has_gone_flat(
    here: Here, point: Point, direction: Array, slope: Array | None, matrix: Array | None = None
) -> Array:
    """Whether an entry of f is small at `point` because it fades, and not because it has a root.

    Either its slope has all but vanished, or a step that aimed at its root has crossed a hump.
    `slope` is f's along the direction where the step began, and `matrix` ∇f at `point`, if known.
    In a cone or a ball, one entry of f says nothing alone.
    """
    if slope is None:
        return jnp.array(False)
    if matrix is None:
        _, new_slope = jax.jvp(here.problem.f, (point.x,), (direction,))
    else:
        new_slope = here.problem.linear.times(matrix, direction)
    before, after = jnp.abs(here.point.fx), jnp.abs(point.fx)
    vanished = jnp.maximum(jnp.abs(new_slope), after) < _FLAT * jnp.minimum(jnp.abs(slope), before)
    aimed = jnp.abs(slope + here.point.fx) < before / 2
    crossed = aimed & (after < before) & (new_slope * jnp.sign(slope) < 0)
    q = here.problem.q
    counts = (q.interior_direction(point.x) == 0) & ~q.is_curved(point.x)
    by_chance = int(_CHANCE * point.x.size) if point.x.size > _MANY else 0
    return jnp.any(vanished & counts) | (jnp.sum(crossed & counts, dtype=jnp.int32) > by_chance)


def slope_along(here: Here, direction: Array) -> Array | None:
    """None if `has_gone_flat` has nothing to look for."""
    if here.problem.is_affine or all(term.curved for term in here.problem.q.terms):
        return None
    return here.jacobian.apply(direction)
