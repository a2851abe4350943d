"""What the loop needs of a method."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import PyTree, epsilon, i32, safe_divisor, where
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats, StepKind
from jaxvi.linear.jacobian import Jacobian

RUNNING = -1  # in place of a `Reason`, while there is none to stop


class LoopInfo(NamedTuple):
    """What the loop tells a method."""

    iteration: Array  # counted from 1
    residual_norm: Array  # of the natural residual at the current point
    forcing_term: Array  # the relative residual at which an iterative linear solver may stop
    start: Point
    divergence_scale: Array  # the size of x, as far as the start and the first step tell
    active: Array  # false if this instance only steps because its batch does

    def only_if(self, condition: Array) -> "LoopInfo":
        """Otherwise the instance is inactive, and no solver or line search iterates for it."""
        forcing_term = where(condition, self.forcing_term, jnp.inf)
        return self._replace(active=self.active & condition, forcing_term=forcing_term)


class Details(Protocol):
    """A pytree of what `verbose=True` shows, beyond the history."""

    def describe(self) -> tuple[str, float | None, str]:
        """On the host: the name of the step, the barrier parameter if any, and a note."""


class StepResult(NamedTuple):
    """What a method tells the loop."""

    point: Point
    work: Stats
    gamma: Array  # the γ with which the loop should measure the new point
    alpha: Array | float = 1.0  # the step length
    kind: Array | StepKind = StepKind.NEWTON
    state: PyTree = None  # the method's own, for its next step
    reason: Array | int = RUNNING  # anything else if the method cannot go on from `point`
    details: Details | None = None


class Restart(NamedTuple):
    """The loop evaluates f at x, if that is needed, and passes the point to `begin`."""

    x: Array  # (n,)
    needs_x: Array
    begin: Callable[[Point], StepResult]  # whose reason is final, unless it is `RUNNING`


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """Immutable settings, with the rule for one step."""

    gamma: float | None = None

    default_max_steps: ClassVar[int] = 5000
    stays_in_domain: ClassVar[bool] = False  # whether it starts from x0 projected on dom q
    handles_failures: ClassVar[bool] = False  # whether it detects NaN and divergence itself

    def __post_init__(self) -> None:
        if self.gamma is not None:
            self.require("gamma", below=math.inf)

    def require(self, name: str, below: float) -> None:
        value = getattr(self, name)
        if not isinstance(value, numbers.Real) or not 0 < float(value) < below:
            raise ValueError(
                f"{type(self).__name__}'s {name} must be a number in (0, {below}), not {value!r}."
            )

    def init(self, problem: Problem, start: Point) -> PyTree:
        """The state that the first step receives."""
        return None

    def step(
        self, problem: Problem, point: Point, jacobian: Jacobian, state: Any, loop: LoopInfo
    ) -> StepResult:
        """`jacobian` is ∇f at the point."""
        raise NotImplementedError

    @property
    def needs_jacobian(self) -> bool:
        return True

    def plan_restart(
        self, problem: Problem, point: Point, state: Any, reason: Array, loop: LoopInfo
    ) -> Restart | None:
        """How to go on from a stop at a point that is no solution. None if it never restarts."""
        return None

    def attempts(self, state: Any) -> Array:
        return i32(1)

    def first_stage(self) -> "Method | None":
        """A smaller program that takes the same steps, but fails where this one would restart."""
        return None

    def resume(self, problem: Problem, point: Point, state: Any) -> PyTree:
        """The state in which to go on from one that `first_stage` has reached at `point`."""
        return state

    def choose_gamma(self, jacobian: Jacobian) -> Array:
        """The fixed γ, or the paper's ‖∇f‖₁/√n (1 if that is 0)."""
        x = jacobian.point
        if self.gamma is not None:
            return jnp.asarray(self.gamma, x.dtype)
        return safe_divisor(jacobian.one_norm() / math.sqrt(x.size))


def has_diverged(x_max: Array, divergence_scale: Array) -> Array:
    return x_max > epsilon(x_max) ** -1.5 * divergence_scale


def first_that_holds(
    *cases: tuple[Array | bool, Array | int], otherwise: Array | int = RUNNING
) -> Array:
    """The integer of the first (condition, integer) pair whose condition is true."""
    chosen = i32(otherwise)
    for condition, value in reversed(cases):
        if condition is not False:
            chosen = where(condition, i32(value), chosen)
    return chosen
