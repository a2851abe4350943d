"""One step of whichever phase is running, and the handover when that phase gives up.

Each phase states a relaxed problem, so one factorisation site serves them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import i32, tree_where, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats, Status, StepKind
from jaxvi.linear.base import Solve
from jaxvi.methods.base import RUNNING, StepResult
from jaxvi.methods.phases.attempts import FIRST_ATTEMPT, NEWTON, PATH, WIDEN, Anchor, Tally
from jaxvi.methods.phases.base import Here, Move, Relaxation
from jaxvi.methods.phases.infeasibility import shows_infeasibility, witness
from jaxvi.methods.phases.newton import NewtonPhase
from jaxvi.methods.phases.overhang import drawn_in, remembered
from jaxvi.methods.phases.path import Barriers, PathPhase, inside
from jaxvi.methods.phases.proximal import ProximalPhase
from jaxvi.methods.phases.search import search

_PROXIMAL_PATIENCE = 30
_FIRST_DAMPING = 1.0
_WIDENING = 1e4


class Relay(NamedTuple):
    current: Array
    finishing: Array  # whether Newton's method has taken over from the path, which can resume
    newton: NewtonPhase
    path: PathPhase
    proximal: ProximalPhase
    anchor: Anchor
    tally: Tally
    outside: Point | None  # the iterate, if it may hang over an edge
    solver: Any  # the linear solver's memory

    @classmethod
    def begin(cls, problem: Problem, start: Point) -> "Relay":
        zero, ones = jnp.zeros((), start.x.dtype), jnp.ones_like(start.x)
        barriers = Barriers.of(problem, start.x)
        path = jax.eval_shape(lambda: PathPhase.begin(problem, barriers, start, ones, zero))
        # Problems of these kinds are often degenerate, and then need exact steps along the path.
        exact = problem.is_affine or problem.is_constrained
        return cls(
            current=i32(NEWTON),
            finishing=jnp.array(False),
            newton=NewtonPhase.begin(start, FIRST_ATTEMPT.patience),
            path=jax.tree.map(jnp.ones_like, path)._replace(barriers=barriers),
            proximal=ProximalPhase.begin(start, _FIRST_DAMPING),
            anchor=Anchor.at(start),
            tally=Tally.none(),
            outside=remembered(problem, start),
            solver=None if exact else problem.linear.memory(start.x),
        )

    def jumped_to(self, point: Point) -> "Relay":
        """Newton's method goes on from a point that a shortcut found."""
        return self._replace(
            current=i32(NEWTON),
            finishing=jnp.array(False),
            anchor=Anchor.at(point),
            outside=self.outside and point,
        )

    def step(self, here: Here) -> StepResult:
        problem, point = here.problem, here.point
        newton, following = self.current == i32(NEWTON), self.current == i32(PATH)
        residual = problem.prox_step(point, here.scale).residual
        error = here.length(residual)

        # The Newton direction of the running phase's relaxed problem.
        own = here._replace(point=self.outside or point)
        relaxed = tree_where(newton, self.newton.relax(own, error), self.proximal.relax(own))
        relaxed = cond_any(following, lambda: self.path.relax(own), relaxed)
        prox = self.path.prox_with_jacobian(own, relaxed, following)
        system = relaxed.system(own, prox.jacobian)
        direction, solve, solver = problem.linear.factorise_next(
            system, prox.residual, here.progress.accuracy, self.solver
        )

        # That phase's move along it.
        old, merit = self._replace(solver=None), here.length(prox.residual)
        outcome = Move.none(point), old
        outcome = cond_any(~following, lambda: old._search(own, relaxed, direction, merit), outcome)
        move, new = cond_any(following, lambda: old._follow(own, direction, solve), outcome)
        move, outside = drawn_in(problem, move)

        # Two more reasons to give up.
        ahead = point.x + where(following, direction, 0)
        if problem.is_constrained:
            due = following | ((move.status != RUNNING) & ~old.finishing)
            shown = cond_any(due, lambda: shows_infeasibility(here, ahead), due)
            move = move._replace(status=where(shown, i32(Status.INFEASIBLE), move.status))
            new = new._replace(finishing=new.finishing & ~shown)
        faded = error == 0  # and yet the loop goes on, so this is no root and no phase can move
        status = where(faded, i32(Status.STALLED), move.status)

        anchor = old.anchor.updated(here, residual, direction, newton)
        new = new._replace(anchor=anchor, outside=outside)
        recentred = ~newton & ~following & new.proximal.has_recentred(old.proximal)
        work = Stats.of(newton=1, splitting=recentred, f=move.trials)
        step = StepResult(move.point, work, here.scale, move.size, old.current, new, status)
        ended = (status != RUNNING) & here.progress.live
        step = cond_any(ended, lambda: new._hand_over(here, step, residual, ahead), step)
        memory = step.memory._replace(solver=solver)
        return step._replace(memory=memory, left=move.point, gave_up=ended)

    def _search(
        self, here: Here, relaxed: Relaxation, direction: Array, merit: Array
    ) -> tuple[Move, "Relay"]:
        """The Newton and proximal phases share a line search."""
        newton = self.current == i32(NEWTON)
        rules = tree_where(newton, self.newton.rules(merit), self.proximal.rules(merit))
        found = search(here, direction, relaxed, merit, rules)
        move, stepped = self.newton.conclude(here, relaxed, merit, found)
        move, damped = cond_any(
            ~newton,
            lambda: self.proximal.conclude(here, found, _PROXIMAL_PATIENCE),
            (move, self.proximal),
        )
        return move, self._replace(newton=stepped, proximal=damped)

    def _follow(self, here: Here, predictor: Array, solve: Solve) -> tuple[Move, "Relay"]:
        move, path, ripe = self.path.advance(here, predictor, solve)
        widen = path.began_too_narrow(here.problem) & self.tally.may_widen
        status = where(widen, WIDEN, move.status)
        ripe &= status == RUNNING
        return move._replace(status=status), self._replace(
            current=where(ripe, i32(NEWTON), self.current),
            finishing=ripe,
            newton=NewtonPhase.begin(here.point, 1),
            path=path,
        )

    def _hand_over(
        self, here: Here, ended: StepResult, residual: Array, ahead: Array
    ) -> StepResult:
        """Resume the path if Newton's method could not finish it, or begin the next attempt."""
        problem, anchor, x0 = here.problem, self.anchor, here.progress.start.x
        tally = self.tally.after(i32(ended.status), residual, here.point.x)
        least = where(ended.status == WIDEN, _WIDENING * self.path.gap, 0)
        interior, gap = inside(problem, anchor.point, anchor.scale, anchor.distance, least)

        # Every way on shares one projection and one evaluation of f, to keep the program small.
        planned = tally.next_attempt(residual)
        x = where(planned.phase == i32(PATH), interior, planned.moved(x0, tally.attempts))
        x = problem.q.project(where(self.finishing, self.path.point.x, x))
        tally = tally.without_repeats(jnp.all(x == x0))
        attempt = tally.next_attempt(residual)
        status = tally.verdict(problem.has_affine_constraints)
        goes_on = jnp.equal(attempt.shrink, 0)
        start = where(goes_on & (attempt.phase != i32(PATH)), anchor.point.x, x)
        start = where(status == i32(Status.INFEASIBLE), witness(here, ahead), start)
        point = problem.at(where(self.finishing, x, start))
        point = tree_where(point.is_finite, point, anchor.point)

        resumed = ended._replace(
            point=point,
            work=ended.work.plus(Stats.of(f=1)),
            memory=self._replace(
                current=i32(PATH),
                finishing=jnp.array(False),
                outside=remembered(problem, self.path.point),
            ),
            status=i32(RUNNING),
        )
        restarted = resumed._replace(
            work=resumed.work.plus(Stats.of(splitting=1)),
            kind=i32(StepKind.RESTART),
            memory=self._replace(
                current=i32(attempt.phase),
                newton=NewtonPhase.begin(point, attempt.patience),
                path=PathPhase.begin(problem, self.path.barriers, point, anchor.scale, gap),
                proximal=ProximalPhase.begin(point, _FIRST_DAMPING),
                anchor=tree_where(goes_on, anchor, Anchor.at(point)),
                tally=tally,
                outside=remembered(problem, point),
            ),
            status=status,
        )
        return tree_where(self.finishing, resumed, restarted)
