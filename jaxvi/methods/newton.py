"""The paper's Algorithms 1 and 2."""

import dataclasses
import math

from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats
from jaxvi.linear.jacobian import Jacobian
from jaxvi.methods.base import LoopInfo, Method, StepResult
from jaxvi.methods.newton_step import (
    linear_solve_failure,
    newton_direction,
    search_failure,
    search_line,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """Algorithm 1 with (4.21) and (4.32): full steps, superlinear near a solution.

    Args:
        gamma: γ of the approximation step; None for ‖∇f(x)‖₁/√n at each point.
    """

    default_max_steps = 100

    def step(
        self, problem: Problem, point: Point, jacobian: Jacobian, state: None, loop: LoopInfo
    ) -> StepResult:
        gamma = self.choose_gamma(jacobian)
        direction, _ = newton_direction(problem, point, jacobian, gamma, loop)
        new, work = problem.at(point.x + direction), Stats.of(newton=1, f=1)
        return StepResult(new, work, gamma, reason=linear_solve_failure(direction))


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineSearchNewton(Method):
    """Algorithm 2: step k has the first size α in 1, 1/2, ... with r ≤ (1 + δ/k − να) r_old.

    Args:
        gamma: As for `Newton`.
        decrease: ν.
        slack: δ, the rise in the residual that the first step may make.
    """

    decrease: float = 0.1
    slack: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("decrease", below=1)
        self.require("slack", below=math.inf)

    def step(
        self, problem: Problem, point: Point, jacobian: Jacobian, state: None, loop: LoopInfo
    ) -> StepResult:
        gamma = self.choose_gamma(jacobian)
        direction, merit = newton_direction(problem, point, jacobian, gamma, loop)
        ceiling = 1 + self.slack / loop.iteration.astype(merit.dtype)
        search = search_line(
            problem,
            point,
            direction,
            gamma,
            lambda alpha: (ceiling - self.decrease * alpha) * merit,
            loop,
        )
        work = Stats.of(newton=1, f=search.trials)
        return StepResult(
            search.point, work, gamma, search.alpha, reason=search_failure(search, direction)
        )
