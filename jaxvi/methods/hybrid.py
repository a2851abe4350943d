"""The paper's Algorithms 3 and 4: Newton steps, made safe by a splitting method."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import i32, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats, StepKind
from jaxvi.linear.jacobian import Jacobian
from jaxvi.methods.base import LoopInfo, Method, StepResult
from jaxvi.methods.newton_step import newton_direction, search_line
from jaxvi.methods.splitting import DouglasRachford, ForwardBackward, Splitting


@dataclasses.dataclass(frozen=True, kw_only=True)
class HybridNewton(Method):
    """Algorithm 3: a Newton step if it improves on the last one, else a splitting step.

    Args:
        fallback: `ForwardBackward()`, `DouglasRachford()` or `ProjectionProximal()`.
        gamma: As for `Newton`. The fallback uses it too, unless it has its own; but
            by default `ForwardBackward` takes ‖∇f‖₁, since it needs a short step.
        decrease: ν.
        min_step: δ, the step size at which the line search gives up.
    """

    fallback: Splitting = dataclasses.field(default=DouglasRachford(), kw_only=False)
    decrease: float = 0.1
    min_step: float = 5e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("decrease", below=1)
        self.require("min_step", below=1)
        if not isinstance(self.fallback, Splitting):
            raise TypeError(
                "HybridNewton's fallback must be ForwardBackward(), DouglasRachford() or "
                f"ProjectionProximal(), not {self.fallback!r}."
            )

    def init(self, problem: Problem, start: Point) -> Array:
        """r_N, which the first step sets since it chooses γ."""
        return jnp.zeros((), start.x.dtype)

    def step(
        self, problem: Problem, point: Point, jacobian: Jacobian, state: Array, loop: LoopInfo
    ) -> StepResult:
        gamma = self.choose_gamma(jacobian)
        direction, merit = newton_direction(problem, point, jacobian, gamma, loop)
        weight = jnp.hypot(1, gamma)  # r_γ = weight·‖u_γ‖, (5.35)
        reference_merit = where(loop.iteration == 1, weight * merit, state)

        def bound(alpha: Array) -> Array:
            return (1 - self.decrease * alpha) * reference_merit / weight

        search = search_line(problem, point, direction, gamma, bound, loop, self.min_step)
        own_gamma = gamma
        if self.fallback.gamma is not None:
            own_gamma = self.fallback.choose_gamma(jacobian)
        elif self.gamma is None and isinstance(self.fallback, ForwardBackward):
            own_gamma = gamma * math.sqrt(point.x.size)  # ‖∇f‖₁: a longer step undoes all progress
        falls_back = loop.active & ~search.found
        new, f_evals = cond_any(
            falls_back,
            lambda: self.fallback.advance(problem, point, own_gamma, falls_back),
            (search.point, i32(0)),
        )
        return StepResult(
            new,
            Stats.of(newton=1, splitting=~search.found, f=search.trials + f_evals),
            gamma,
            alpha=where(search.found, search.alpha, 1),
            kind=where(search.found, i32(StepKind.NEWTON), i32(StepKind.SPLITTING)),
            state=where(search.found, weight * search.merit, reference_merit),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class NewtonDouglasRachford(Method):
    """Algorithm 4: a Douglas-Rachford step, then a Newton step that may give back its gain.

    The pair counts as one step. Converges for strongly monotone f.

    Args:
        gamma: As for `Newton`; chosen once for each pair.
        decrease: ν.
        give_back: ξ, the share of the gain that the Newton step may lose.
    """

    decrease: float = 0.1
    give_back: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("decrease", below=1)
        self.require("give_back", below=1)

    def step(
        self, problem: Problem, point: Point, jacobian: Jacobian, state: None, loop: LoopInfo
    ) -> StepResult:
        gamma = self.choose_gamma(jacobian)
        middle, f_evals = DouglasRachford().advance(problem, point, gamma, loop.active)
        direction, merit = newton_direction(
            problem, middle, problem.jacobian(middle.x), gamma, loop
        )
        mixed = self.give_back * problem.residual_norm(point, gamma) + (1 - self.give_back) * merit

        def bound(alpha: Array) -> Array:
            return (1 - self.decrease * alpha) * mixed

        search = search_line(problem, middle, direction, gamma, bound, loop)
        work = Stats.of(newton=1, splitting=1, f=f_evals + search.trials)
        return StepResult(search.point, work, gamma, search.alpha)
