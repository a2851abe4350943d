"""The proximal-point method with Newton steps inside."""

import dataclasses
import math

from jaxvi.methods.base import Method, Progress, Step
from jaxvi.methods.problem import Point, Problem
from jaxvi.methods.relaxed import Relaxation, Strategy, relaxed_step


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProximalNewton(Method):
    """Solve 0 ∈ f(x) + μ d (x − c) + ∂q(x) roughly, then move c to x and shrink μ.

    For monotone f each subproblem is strongly monotone, so no Newton matrix is singular.

    Args:
        gamma: A fixed scale d; None equilibrates ∇f at each point.
        damping: The first μ.
    """

    damping: float = 0.1

    default_max_steps = 1000
    stays_in_domain = True
    recovers = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("damping", below=math.inf)

    @property
    def _strategy(self) -> Strategy:
        return Strategy(damping=self.damping, retries=math.inf, patience=80)

    def init(self, problem: Problem, start: Point) -> Relaxation:
        return Relaxation.at(start, self._strategy)

    def step(self, problem: Problem, point: Point, memory: Relaxation, progress: Progress) -> Step:
        return relaxed_step(
            problem, point, memory, progress, self._strategy, gamma=self.gamma, smooths=False
        )[0]
