"""What `Auto` carries from step to step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import T, epsilon, i32, mean_of, safe_divisor, tree_where, where
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.base import Solve
from jaxvi.methods.auto.context import Phase, PhaseResult, StepContext, Subproblem
from jaxvi.methods.auto.interior_point import InteriorPointState
from jaxvi.methods.auto.line_search import LineSearchResult, SearchPlan
from jaxvi.methods.auto.newton import NewtonState
from jaxvi.methods.auto.policy import FailureCounts
from jaxvi.methods.auto.proximal_point import ProximalPointState
from jaxvi.methods.auto.weighting import Weighting
from jaxvi.methods.base import RUNNING


class RestartPoint(NamedTuple):
    """The last start, or the best nearly solved point since then."""

    point: Point
    gamma: Array  # (n,), there
    newton_step: Array  # (n,): from there, which estimates the distance to a solution; 0 if unknown
    residual_to_beat: Array  # infinite until the first step from a new start

    @classmethod
    def at(cls, start: Point) -> "RestartPoint":
        """The next step fills in the rest."""
        ones, infinity = jnp.ones_like(start.x), jnp.full((), jnp.inf, start.x.dtype)
        return cls(start, gamma=ones, newton_step=0 * ones, residual_to_beat=infinity)

    def inside(self, problem: Problem, x: Array) -> Array:
        """x, with entries that are on a bound or 0 moved by about as much as the others are large.

        Slopes often vanish there, and such an entry has no size by which to scale it.
        """
        size = jnp.sqrt(mean_of(self.gamma * (x**2 + self.newton_step**2)) / self.gamma)
        moved = problem.q.project(x + safe_divisor(size) * problem.q.interior_direction(x))
        return (x + moved) / 2

    def update(self, context: StepContext, direction: Array) -> "RestartPoint":
        """Given the phase's direction at the point where the step began."""
        x, settings, natural = context.point.x, context.settings, context.loop.residual_norm
        sizes, merit = context.sizes, context.sizes.residual_norm
        is_regular = context.scaled_norm(direction) < merit / epsilon(x) ** 0.5
        is_regular &= context.is_in(Phase.NEWTON, Phase.CROSSOVER)
        step = context.problem.q.project(x + direction) - x
        is_start = self.residual_to_beat == jnp.inf
        new = RestartPoint(
            context.point,
            context.gamma,
            newton_step=where(is_regular, step, 0),
            residual_to_beat=where(is_start, settings.restart_point_reduction * natural, natural),
        )
        # In x's own units, since γ would hide an entry of f that is on a plateau.
        nearly_solved = sizes.residual_max <= settings.nearly_solved * sizes.x_max
        better = nearly_solved & (natural < self.residual_to_beat) & (merit > 0)
        return tree_where(is_start | better, new, self)


class Attempts(NamedTuple):
    """The attempt that is running, and what the earlier ones found."""

    number: Array  # counted from 1
    row: Array  # of the policy, which began this one; −1 for the first
    relative_scaling: Array
    restart_point: RestartPoint
    failures: FailureCounts

    @classmethod
    def init(cls, start: Point) -> "Attempts":
        return cls(
            number=i32(1),
            row=i32(-1),
            relative_scaling=jnp.array(False),
            restart_point=RestartPoint.at(start),
            failures=FailureCounts.init(),
        )


class PhaseState(Protocol):
    """The state of a phase whose steps solve a linearised problem, and search along the result."""

    def pose(self, context: StepContext) -> Subproblem:
        """The linearised problem."""

    def plan(self, context: StepContext, plan: SearchPlan, solve: Solve) -> SearchPlan:
        """Amend the plain search. `solve` takes other right-hand sides for the same matrix."""

    def update(
        self, context: StepContext, plan: SearchPlan, search: LineSearchResult
    ) -> tuple[PhaseResult, Self]:
        """Take the step that the line search found, and decide whether the phase goes on."""


class PhaseStates(NamedTuple):
    """Each phase's own state. One that is not in the program has None."""

    newton: NewtonState
    interior_point: InteriorPointState | None
    proximal_point: ProximalPointState | None

    def dispatch(self, context: StepContext, call: Callable[[PhaseState, StepContext], T]) -> T:
        """`call(state, context)` for the running phase.

        The Newton phase's is computed in any case, which costs less than a branch does.
        """
        result = call(self.newton, context)
        for phases, state in zip(_PHASES_OF_STATES[1:], self[1:], strict=True):
            if state is not None:
                result = context.in_phase(phases, functools.partial(call, state), result)
        return result

    def update(
        self, context: StepContext, plan: SearchPlan, search: LineSearchResult
    ) -> tuple[PhaseResult, "PhaseStates"]:
        result = PhaseResult(search.point, search.alpha, search.trials, exit=i32(RUNNING))
        states: list[Any] = list(self)
        for k, (phases, state) in enumerate(zip(_PHASES_OF_STATES, self, strict=True)):
            if state is not None:
                update = functools.partial(state.update, plan=plan, search=search)
                result, states[k] = context.in_phase(phases, update, (result, state))
        return result, PhaseStates(*states)


_PHASES_OF_STATES = (
    (Phase.NEWTON, Phase.CROSSOVER),
    (Phase.INTERIOR_POINT,),
    (Phase.PROXIMAL_POINT,),
)


class AutoState(NamedTuple):
    """A field is None if the problem or the policy has no use for it."""

    phase: Array
    phase_states: PhaseStates
    attempts: Attempts | None
    weighting: Weighting
    fixed_gamma: Array | None  # (n,)
    unprojected: Point | None  # the iterate, if it may lie outside dom q: see `extrapolation`
    certificate: Array | None  # (n,): the multipliers last given to Farkas's test

    @property
    def mu(self) -> Array | float:
        interior_point = self.phase_states.interior_point
        return jnp.nan if interior_point is None else interior_point.mu
