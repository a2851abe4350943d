"""The proximal-point method with Newton steps inside."""

import dataclasses
import math

import jax.numpy as jnp

from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats, StepKind
from jaxvi.linear.scaling import equilibrate
from jaxvi.methods.base import LoopInfo, Method, StepResult
from jaxvi.methods.phases.base import Here
from jaxvi.methods.phases.overhang import drawn_in, remembered
from jaxvi.methods.phases.proximal import ProximalPhase
from jaxvi.methods.phases.search import search

_PATIENCE = 80
_Memory = tuple[ProximalPhase, Point | None]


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
    handles_failures = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("damping", below=math.inf)

    def init(self, problem: Problem, start: Point) -> _Memory:
        return ProximalPhase.begin(start, self.damping), remembered(problem, start)

    def step(
        self, problem: Problem, point: Point, memory: _Memory, progress: LoopInfo
    ) -> StepResult:
        jacobian, scale = problem.jacobian(point.x), jnp.full_like(point.x, self.gamma or 1)
        if self.gamma is None:
            scale = equilibrate(jacobian, problem.q, 3, scale)
        phase, outside = memory
        here = Here(problem, outside or point, jacobian, scale, progress)
        relaxed = phase.relax(here)
        prox = relaxed.prox_with_jacobian(here)
        system, merit = relaxed.system(here, prox.jacobian), here.length(prox.residual)
        direction = problem.linear.solve(system, prox.residual, progress.accuracy)
        found = search(here, direction, relaxed, merit, phase.rules(merit))
        move, new = phase.conclude(here, found, _PATIENCE)
        move, outside = drawn_in(problem, move)
        work = Stats.of(newton=1, splitting=new.has_recentred(phase), f=move.trials)
        memory = new, outside
        return StepResult(
            move.point, work, scale, move.size, StepKind.PROXIMAL, memory, move.status
        )
