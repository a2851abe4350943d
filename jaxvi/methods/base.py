"""What the loop needs of a method, and the parts that the paper's methods share."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    epsilon,
    finite_or_zero,
    i32,
    norm,
    norm_inf,
    probe_vectors,
    safe_divisor,
    tree_where,
    where,
)
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats, Status, StepKind
from jaxvi.linear.base import Jacobian, NewtonSystem

RUNNING = -1  # the status of an iteration that has not ended
NEEDS_FALLBACK = -2  # that of one which a method's first stage could not finish


class LoopInfo(NamedTuple):
    """What the loop tells a method."""

    step: Array  # counted from 1
    residual: Array  # the natural residual at the current point
    accuracy: Array  # how well an iterative solver should solve the Newton system
    start: Point
    reach: Array  # the size of x, as far as the start tells
    live: Array  # false if the instance has ended, and only steps because its batch does


class StepResult(NamedTuple):
    """What a method tells the loop."""

    point: Point
    work: Stats
    gamma: Array  # the scale in which the loop should measure the new point
    size: Array | float = 1.0
    kind: Array | StepKind = StepKind.NEWTON
    memory: Any = None
    status: Array | int = RUNNING
    left: Point | None = None  # where it had got to, if `point` may be a new start
    gave_up: Array | bool = False  # whether it is


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """Immutable settings, with the rule for one step."""

    gamma: float | None = None

    default_max_steps: ClassVar[int] = 5000
    stays_in_domain: ClassVar[bool] = False  # whether it starts from x0 projected on dom q
    handles_failures: ClassVar[bool] = False  # whether it deals with NaN and divergence itself

    def __post_init__(self) -> None:
        if self.gamma is not None:
            self.require("gamma", below=math.inf)

    def require(self, name: str, below: float) -> None:
        value = getattr(self, name)
        if not isinstance(value, numbers.Real) or not 0 < float(value) < below:
            raise ValueError(
                f"{type(self).__name__}'s {name} must be a number in (0, {below}), not {value!r}."
            )

    def init(self, problem: Problem, start: Point) -> Any:
        """The memory that the first step receives."""
        return None

    def step(self, problem: Problem, point: Point, memory: Any, progress: LoopInfo) -> StepResult:
        raise NotImplementedError

    def may_begin_solved(self, problem: Problem, start: Point, memory: Any) -> Array | bool:
        """False spares the start the termination test for `tol=None`, which costs a Jacobian."""
        x = start.x
        signs = probe_vectors(x.shape, x.dtype)
        _, change = jax.jvp(problem.f, (problem.perturb_inward(x),), (signs,))
        slope = safe_divisor(norm_inf(finite_or_zero(change)))
        return problem.relative_residual(start, slope) <= epsilon(x) ** 0.5

    def first_stage(self) -> "Method | None":
        """A smaller program that takes the same first steps, and ends where they would change."""
        return None

    def choose_gamma(self, jacobian: Jacobian) -> Array:
        """The fixed γ, or the paper's ‖∇f‖₁/√n (1 if that is 0)."""
        x = jacobian.point
        if self.gamma is not None:
            return jnp.asarray(self.gamma, x.dtype)
        gamma = jacobian.one_norm() / math.sqrt(x.size)
        return where(gamma > 0, gamma, 1)


class NewtonDirection(NamedTuple):
    step: Array  # Δx of (4.32)
    merit: Array  # ‖u_γ(x)‖
    gamma: Array
    jacobian: Jacobian


def newton_direction(
    method: Method, problem: Problem, point: Point, progress: LoopInfo, gamma: Array | None = None
) -> NewtonDirection:
    """What each of the paper's algorithms begins a step with."""
    jacobian = problem.jacobian(point.x)
    gamma = method.choose_gamma(jacobian) if gamma is None else gamma
    prox = problem.prox_step(point, gamma)
    gammas = jnp.broadcast_to(gamma, point.x.shape)
    system = NewtonSystem(jacobian, prox.jacobian, gammas, jnp.zeros_like(gammas))
    step = problem.linear.solve(system, prox.residual, progress.accuracy)
    return NewtonDirection(step, norm(prox.residual), gamma, jacobian)


def has_diverged(x: Array, reach: Array) -> Array:
    return norm_inf(x) > epsilon(x) ** -1.5 * reach


class Search(NamedTuple):
    """The end of a line search. If no step was found, `point` is where it began."""

    point: Point
    merit: Array  # at the last trial
    size: Array
    found: Array
    trials: Array

    def failure(self) -> Array:
        """The status with which to stop, or `RUNNING` if a step was found."""
        reason = where(jnp.isfinite(self.merit), i32(Status.STALLED), i32(Status.NONFINITE))
        return where(self.found, RUNNING, reason)


def backtrack(
    origin: Point,
    trial: Callable[[Array], tuple[Point, Array]],
    bound: Callable[[Array], Array],
    shortest: Array | float,
) -> Search:
    """Halve the step size from 1 until the merit of `trial(size)` is within `bound(size)`.

    A NaN merit fails the test, so a step into where f is undefined is shortened.
    """

    def attempt(last: Search) -> Search:
        size = last.size / 2
        point, merit = trial(size)
        return Search(point, merit, size, merit <= bound(size), last.trials + 1)

    two = jnp.asarray(2, origin.x.dtype)
    end = lax.while_loop(
        lambda last: ~last.found & (last.size / 2 >= shortest),
        attempt,
        Search(origin, two, two, jnp.array(False), i32(0)),
    )
    point, size = tree_where(end.found, (end.point, end.size), (origin, jnp.zeros_like(two)))
    return end._replace(point=point, size=size)


def search_line(
    problem: Problem,
    origin: Point,
    direction: Array,
    gamma: Array,
    bound: Callable[[Array], Array],
    shortest: float | None = None,
) -> Search:
    """The paper's line search, on ‖u_γ‖."""

    def trial(size: Array) -> tuple[Point, Array]:
        point = problem.at(origin.x + size * direction)
        return point, problem.residual_norm(point, gamma)

    shortest = epsilon(direction) ** 0.75 if shortest is None else shortest
    # A direction that is not finite gets one trial, which fails.
    return backtrack(origin, trial, bound, where(jnp.isfinite(direction).all(), shortest, 1))
