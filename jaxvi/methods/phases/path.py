"""Following the central path with Mehrotra's predictor and corrector.

On the path, every complementary pair has the same product μ. A monotone problem has such a path,
and it ends at a solution if there is one. Terms whose ∂q is a polyline keep their pairs strictly
positive (`barrier`). The others have their prox smoothed over √μ, which gives the same path.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    epsilon,
    finite_or_zero,
    i32,
    norm,
    norm_inf,
    safe_divisor,
    tree_where,
    where,
)
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.base import Solve, static_regularisation
from jaxvi.methods.base import backtrack
from jaxvi.methods.phases.barrier import Barrier, Pairs
from jaxvi.methods.phases.base import Here, Move, Patience, Relaxation, ending
from jaxvi.methods.phases.overhang import continued
from jaxvi.methods.phases.search import has_gone_flat, slope_along
from jaxvi.terms.base import ProxResult, Term, call_jitted
from jaxvi.terms.separable_sum import FlatProxResult

_TO_BOUNDARY = 0.995
_SHIFT = 1e-11  # keeps x from drifting along an unbounded set of solutions
# If a prox is smoothed: the most that μ falls in a step, and the weight of the residual beside √μ.
# Iterates that stray from the path of a norm's kink do not find it again, as they do a cone's.
_CONE_PACE, _KINK_PACE = (0.04, 1), (0.25, 10)
_LAG = 0.1  # the least μ, relative to the squared residual, if the model is not exact
_NEAR = 1e-2  # √μ, relative to x
_FIRST_FINISH, _NEXT_FINISH = 1e-2, 1e-3  # how far μ falls before Newton's method has a try
_WIDEST_START = 3e5  # μ over the squared residual, so that a small change stays cheap
_SHORT_STEP, _MAX_CRAMPED = 0.1, 2
_LONG_STEP, _MAX_CORRECTIONS = 0.9, 3
_SHORTEST = 1e-4
_PATIENCE = 20


class Barriers(NamedTuple):
    """For each block of x, its term's barrier, or None if the term has no polyline."""

    each: list[Barrier | None]
    pair_count: Array

    @classmethod
    def of(cls, problem: Problem, like: Array) -> "Barriers":
        blocks = zip(problem.q.terms, problem.q.layout.split(like), strict=True)
        polylines = (call_jitted(term, "polyline", x) for term, x in blocks)
        each = [polyline and Barrier.of(polyline) for polyline in polylines]
        counts = (jnp.sum(barrier.live, dtype=jnp.int32) for barrier in each if barrier)
        return cls(each, sum(counts, i32(0)).astype(like.dtype))


class _Aim(NamedTuple):
    direction: Array
    changes: list[Any]  # of the pairs
    longest: Array  # the step size at which the first slack or force reaches 0


class PathPhase(NamedTuple):
    point: Point
    pairs: list[Pairs | None]  # for each block of x
    gap: Array  # μ
    patience: Patience
    ripe_gap: Array  # below this, Newton's method may try to finish
    unmet: Array  # the share of the first residual that the steps so far would leave
    cramped: Array  # short steps in a row
    monotone: Array  # whether f has seemed so
    barriers: Barriers

    @classmethod
    def begin(
        cls, problem: Problem, barriers: Barriers, point: Point, scale: Array, gap: Array
    ) -> "PathPhase":
        """At an interior point. `inside` gives one."""
        blocks = _Blocks(problem, barriers)
        pairs = [
            barrier and barrier.centred(x, gap, width)
            for _, barrier, x, width in blocks.zip(point.x, jnp.sqrt(gap / scale))
        ]
        return cls(
            point,
            pairs,
            gap,
            Patience.fresh(gap),
            _FIRST_FINISH * gap,
            jnp.ones_like(gap),
            i32(0),
            jnp.array(True),
            barriers,
        )

    def relax(self, here: Here, targets: list[Any] | None = None) -> Relaxation:
        """The model in which each pair's product goes to its target; by default, to 0."""
        blocks, parts = self._blocks(here), []
        for (_, barrier, x), pairs, target in zip(
            blocks.zip(here.point.x), self.pairs, targets or [0] * len(self.pairs), strict=True
        ):
            parts.append(barrier.linearised(pairs, x, target) if barrier else (0 * x, 0 * x))
        force, stiffness = map(blocks.layout.join, zip(*parts, strict=True))
        shift = jnp.maximum(_SHIFT * here.scale, static_regularisation(here.scale))
        return Relaxation(here.point.fx + force, stiffness + shift, here.scale + stiffness)

    def prox_with_jacobian(
        self, here: Here, relaxed: Relaxation, following: Array
    ) -> FlatProxResult:
        """The path's prox step, or else the plain one: a width of 0 lets them share their code."""
        width = where(following, jnp.sqrt(self.gap), 0)
        return _land(self._blocks(here), here.point.x, relaxed, width, following)

    def advance(
        self, here: Here, predictor: Array, solve: Solve
    ) -> tuple[Move, "PathPhase", Array]:
        """Correct the predictor and step. Also says if Newton's method should try to finish."""
        problem, x = here.problem, here.point.x
        blocks, width = self._blocks(here), jnp.sqrt(self.gap)
        residual = self._residual(here)

        predicted = self._aim(blocks, x, [0] * len(self.pairs), predictor)
        ahead = self._moved(predicted.changes, jnp.minimum(1, predicted.longest))
        centring = jnp.minimum(blocks.gap(ahead) / self.gap, 1) ** 3
        if blocks.smoothed or not problem.is_affine:
            # Here the model is not exact, so μ must not outrun the residual.
            centring = jnp.clip(_LAG * residual**2 / self.gap, centring, 1)
        if blocks.smoothed:
            centring = jnp.maximum(centring, blocks.rate)
        goal = centring * self.gap
        narrowing = jnp.sqrt(goal) - width
        direction, changes, longest = self._corrected(here, predicted, goal, solve)
        longest = jnp.minimum(1, _TO_BOUNDARY * longest)
        slope = slope_along(here, direction)

        def at(share: Array, point: Point) -> PathPhase:
            pairs = self._moved(changes, share * longest)
            smooth = (width + share * longest * narrowing) ** 2
            gap = where(blocks.pair_count > 0, blocks.gap(pairs), smooth)
            return self._replace(point=point, pairs=pairs, gap=gap)

        def trial(share: Array) -> tuple[Point, Array]:
            point = continued(problem, x + share * longest * direction)
            if problem.is_affine and not blocks.smoothed:
                return point, where(point.is_finite, 0, jnp.nan).astype(x.dtype)
            new = at(share, point)
            excess = new._residual(here) - jnp.sqrt(new.gap)
            return point, where(has_gone_flat(here, point, direction, slope), jnp.inf, excess)

        shortest = where(here.progress.live, _SHORTEST, jnp.inf)
        search = backtrack(here.point, trial, lambda share: residual, shortest)
        new = tree_where(search.found, at(search.size, search.point), self)
        size = search.size * longest
        monotone = self.monotone & (here.curvature(search.point) >= 0)
        cramped = (size < _SHORT_STEP) | (~monotone & (new.gap > 0.9 * self.gap))
        new = new._replace(
            patience=self.patience.note(residual, new.gap),
            unmet=(1 - size) * self.unmet,
            cramped=where(cramped, self.cramped + 1, 0),
            monotone=monotone,
        )
        spent = here.relative(jnp.sqrt(new.gap)) < epsilon(x)
        exhausted = ~search.found | (new.patience.idle >= _PATIENCE) | spent
        exhausted |= ~new.monotone & (new.cramped >= _MAX_CRAMPED)
        # Without strict complementarity the path never speeds up, so being very near is enough.
        width = here.relative(jnp.sqrt(new.gap))
        quick = (width < _NEAR) & (new.gap < self.gap / 10)
        ripe = (new.gap < self.ripe_gap) & (quick | (width < _NEAR**2.5))
        new = new._replace(ripe_gap=where(ripe, _NEXT_FINISH * new.gap, self.ripe_gap))
        blocked = jnp.isnan(search.merit) & here.can_blame_f(direction)
        status = ending(here, search.point.x, exhausted, blocked)
        return Move(search.point, size, search.trials, status), new, ripe

    def began_too_narrow(self, problem: Problem) -> Array:
        """Short steps while the residual is still large: μ was small for the distance to go."""
        most = 1 if problem.is_affine else _MAX_CRAMPED  # curvature too can shorten a step
        return self.monotone & (self.cramped >= most) & (self.unmet > 0.01)

    def _blocks(self, here: Here) -> "_Blocks":
        return _Blocks(here.problem, self.barriers)

    def _residual(self, here: Here) -> Array:
        """How far the forces are from balance, as a length."""
        blocks = self._blocks(here)
        forces = [
            barrier.force(pairs) if barrier else 0 * x
            for (_, barrier, x), pairs in zip(blocks.zip(self.point.x), self.pairs, strict=True)
        ]
        relaxed = Relaxation(self.point.fx + blocks.layout.join(forces), here.scale, here.scale)
        step = _land(blocks, self.point.x, relaxed, jnp.sqrt(self.gap)).residual
        return blocks.strictness * here.length(step)

    def _corrected(self, here: Here, predicted: _Aim, goal: Array, solve: Solve) -> _Aim:
        """Aim at μ = `goal`, allowing for the products of the last aim's changes.

        That is repeated while the step is short and grows, if another solve is cheap.
        """
        problem, x, accuracy = here.problem, here.point.x, here.progress.accuracy
        blocks, width = self._blocks(here), jnp.sqrt(self.gap)

        def correct(last: _Aim) -> _Aim:
            targets = [change and goal - change.slack * change.force for change in last.changes]
            relaxed = self.relax(here, targets)
            prox = _land(blocks, x, relaxed, width)
            rhs = prox.residual
            if blocks.smoothed:
                change = jnp.sqrt(goal) - width
                rhs += jax.jvp(
                    lambda w: _land(blocks, x, relaxed, w).residual, (width,), (change,)
                )[1]
            if problem.linear.is_direct:
                return self._aim(blocks, x, targets, solve(rhs, accuracy))
            # An iteration has less to do if it goes on from the predictor.
            left = rhs - relaxed.system(here, prox.jacobian).apply(last.direction)
            more = solve(left, accuracy * norm(rhs) / safe_divisor(norm(left)))
            return self._aim(blocks, x, targets, last.direction + more)

        def again(carry: tuple[_Aim, Array]) -> tuple[_Aim, Array]:
            last, remaining = carry
            new = correct(last)
            better = (remaining == _MAX_CORRECTIONS) | (new.longest > last.longest)
            going = better & (new.longest < _LONG_STEP)
            return tree_where(better, new, last), where(going, remaining - 1, 0)

        if not problem.linear.is_direct or blocks.smoothed:
            return correct(predicted)
        start = predicted, i32(_MAX_CORRECTIONS)
        return lax.while_loop(lambda carry: carry[1] > 0, again, start)[0]

    def _aim(self, blocks: "_Blocks", x: Array, targets: list[Any], direction: Array) -> _Aim:
        changes = [
            barrier and barrier.change(pairs, x, target, step)
            for (_, barrier, x, step), pairs, target in zip(
                blocks.zip(x, direction), self.pairs, targets, strict=True
            )
        ]
        falls = [
            p.steepest_fall(change) for p, change in zip(self.pairs, changes, strict=True) if p
        ]
        steepest = functools.reduce(jnp.maximum, falls, jnp.full_like(self.gap, 0.5))
        return _Aim(direction, changes, 1 / steepest)

    def _moved(self, changes: list[Any], size: Array) -> list[Any]:
        return [p and p.moved(change, size) for p, change in zip(self.pairs, changes, strict=True)]


def inside(
    problem: Problem, anchor: Point, scale: Array, distance: Array, least: Array
) -> tuple[Array, Array]:
    """A point near `anchor` that projects to an interior one, and a μ large beside its residual."""
    prox = problem.prox_step(anchor, scale)
    squares = scale * prox.residual**2
    gap = jnp.maximum(jnp.max(squares), 10 * jnp.mean(squares))
    if problem.is_constrained and problem.is_affine:
        # A residual says little of how far the multipliers must go: they jump by their own size.
        jump = jnp.max((scale * anchor.x**2)[problem.primal_size :])
        gap = jnp.clip(jump, 10 * gap, _WIDEST_START * gap)
    gap = jnp.maximum(gap, finite_or_zero(distance**2))
    if not problem.is_affine:  # a model that is only local cannot ask to go much farther than x
        most = jnp.mean(scale) * norm_inf(anchor.x) ** 2
        gap = where(most > 0, jnp.minimum(gap, most), gap)
    gap = safe_divisor(jnp.maximum(gap, least))
    pressed = anchor._replace(fx=where(prox.jacobian.free(), 0, anchor.fx))
    step = problem.prox_step(pressed, scale, jnp.sqrt(gap / scale)).residual
    return anchor.x + step, gap


class _Blocks:
    """The blocks of x, each with its term and, if that has a polyline, its barrier."""

    def __init__(self, problem: Problem, barriers: Barriers) -> None:
        self.layout, self.terms = problem.q
        self.barriers, self.pair_count = barriers
        self.smoothed = any(barrier is None for barrier in self.barriers)
        kinked = self.smoothed and not problem.q.has_curved_boundary
        self.rate, self.strictness = _KINK_PACE if kinked else _CONE_PACE

    def zip(self, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        return zip(self.terms, self.barriers, *map(self.layout.split, vectors), strict=True)

    def gap(self, pairs: list[Any]) -> Array:
        sums = [b.total_product(p) for b, p in zip(self.barriers, pairs, strict=True) if b]
        return sum(sums) / jnp.maximum(self.pair_count, 1)


def _land(
    blocks: _Blocks, x: Array, relaxed: Relaxation, width: Array, barred: Array | None = None
) -> FlatProxResult:
    """The prox step for what the barriers leave of q, unless `barred` says that they are off."""
    t = 1 / relaxed.gamma

    def prox_with_jacobian(
        term: Term, barrier: Barrier | None, x: Array, v: Array, t: Array
    ) -> ProxResult:
        if barrier is None:
            return call_jitted(term, "prox_with_jacobian", x, v, t, width * jnp.sqrt(t))
        on_hull = term.project_affine_hull(x, v, t)
        if barred is None:
            return on_hull
        return tree_where(barred, on_hull, call_jitted(term, "prox_with_jacobian", x, v, t))

    results = itertools.starmap(prox_with_jacobian, blocks.zip(x, -t * relaxed.force, t))
    return FlatProxResult.join(blocks.layout, results)
