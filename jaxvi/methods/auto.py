"""The default method: a scale, a shortcut if there is one, and a relay of phases."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import i32, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats, StepKind
from jaxvi.linear.base import Jacobian
from jaxvi.linear.scaling import equilibrate
from jaxvi.methods.base import NEEDS_FALLBACK, RUNNING, LoopInfo, Method, StepResult
from jaxvi.methods.phases import descent, pivoting
from jaxvi.methods.phases.attempts import FIRST_ATTEMPT
from jaxvi.methods.phases.base import Here
from jaxvi.methods.phases.newton import NewtonPhase
from jaxvi.methods.phases.relay import Relay
from jaxvi.methods.phases.search import Found, search

_SWEEPS, _KKT_SWEEPS = 2, 10  # of equilibration, for an affine f


class Memory(NamedTuple):
    phases: Any
    fixed_scale: Array | None
    tried_shortcut: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: Newton steps; if they stall, path following; then proximal steps.

    A small linear complementarity problem may be solved by pivoting instead. f is evaluated
    only in dom q.

    Args:
        gamma: A fixed scale for the approximation step; None equilibrates ∇f at each point.
    """

    default_max_steps = 1000
    stays_in_domain = True
    handles_failures = True

    def first_stage(self) -> Method | None:
        return NewtonAlone(gamma=self.gamma)

    def init(self, problem: Problem, start: Point) -> Memory:
        phases = self._begin(problem, start)
        return Memory(phases, self._fixed_scale(problem, start), jnp.array(False))

    def step(
        self, problem: Problem, point: Point, memory: Memory, progress: LoopInfo
    ) -> StepResult:
        phases, _, tried = memory
        jacobian = self._linearised(problem, point, phases)
        scale = self._scale(problem, jacobian, point.x, memory)
        here = Here(problem, point, jacobian, scale, progress)
        due = ~tried & progress.live
        if pivoting.can_pivot(problem):
            due &= self._wants_pivoting(here, phases)
            step = _shortcut(pivoting.pivot, StepKind.PIVOTING, due, here, phases, self._advance)
        elif descent.can_descend(problem):
            step = _shortcut(descent.descend, StepKind.SPLITTING, due, here, phases, self._advance)
        else:
            step, due = self._advance(here, phases), tried
        return step._replace(memory=Memory(step.memory, memory.fixed_scale, tried | due))

    def _fixed_scale(self, problem: Problem, start: Point) -> Array | None:
        if self.gamma is not None:
            return jnp.full_like(start.x, self.gamma)
        if problem.fixed_jacobian is None:
            return None
        sweeps = _KKT_SWEEPS if problem.is_constrained else _SWEEPS
        return equilibrate(problem.fixed_jacobian, problem.q, sweeps, jnp.ones_like(start.x))

    def _scale(self, problem: Problem, jacobian: Jacobian, x: Array, memory: Memory) -> Array:
        if memory.fixed_scale is not None:
            return memory.fixed_scale
        return equilibrate(jacobian, problem.q, 1, self._units(problem, x, memory.phases))

    def _linearised(self, problem: Problem, point: Point, phases: Any) -> Jacobian:
        return problem.jacobian(point.x)

    def _begin(self, problem: Problem, start: Point) -> Any:
        return Relay.begin(problem, start)

    def _advance(self, here: Here, phases: Any) -> StepResult:
        return phases.step(here)

    def _units(self, problem: Problem, x: Array, phases: Any) -> Array:
        """Late attempts measure each entry by its own size, in case their units differ widely."""
        sizes = problem.q.block_average(jnp.abs(x))
        sizes = where(sizes > 0, sizes, jnp.mean(sizes))
        return where(phases.tally.is_late & (sizes > 0), sizes, 1)

    def _wants_pivoting(self, here: Here, phases: Any) -> Array:
        """From its own vertex if that is quicker; else once the path too has failed."""
        return pivoting.is_quicker(here) | (phases.tally.attempts >= 2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NewtonAlone(Auto):
    """`Auto` up to where it first gives up, which is all that most problems need compiled."""

    def first_stage(self) -> None:
        return None

    def _begin(self, problem: Problem, start: Point) -> Any:
        return NewtonPhase.begin(start, FIRST_ATTEMPT.patience)

    def _advance(self, here: Here, phases: Any) -> StepResult:
        return self._newton_step(here, phases)[0]

    def _newton_step(
        self, here: Here, phase: NewtonPhase, differentiating: bool = False
    ) -> tuple[StepResult, Found]:
        prox = here.problem.prox_step(here.point._replace(fx=phase.force(here)), here.scale)
        merit = here.length(prox.residual)
        relaxed = phase.relax(here, merit)
        system = relaxed.system(here, prox.jacobian)
        direction = here.problem.linear.solve(system, prox.residual, here.progress.accuracy)
        found = search(here, direction, relaxed, merit, phase.rules(merit), differentiating)
        move, phase = phase.conclude(here, relaxed, merit, found)
        status = where(move.status == RUNNING, RUNNING, i32(NEEDS_FALLBACK))
        work, kind = Stats.of(newton=1, f=move.trials), i32(StepKind.NEWTON)
        return StepResult(move.point, work, here.scale, move.size, kind, phase, status), found

    def _units(self, problem: Problem, x: Array, phases: Any) -> Array:
        return jnp.ones_like(x)

    def _wants_pivoting(self, here: Here, phases: Any) -> Array:
        return pivoting.is_quicker(here)


def _shortcut(
    find: Callable[[Here], tuple[Point, Array, Array]],
    kind: StepKind,
    due: Array,
    here: Here,
    phases: Any,
    advance: Callable[[Here, Any], StepResult],
) -> StepResult:
    """If `find` finds a point, that is the step, and Newton's method goes on from there."""
    point, found, evals = cond_any(due, functools.partial(find, here), (here.point, due, i32(0)))
    taken = StepResult(
        point=point,
        work=Stats.of(newton=kind == StepKind.PIVOTING, splitting=kind == StepKind.SPLITTING),
        gamma=here.scale,
        size=jnp.ones((), point.x.dtype),
        kind=i32(kind),
        memory=phases.jumped_to(point) if isinstance(phases, Relay) else phases,
        status=i32(RUNNING),
        left=point,
        gave_up=jnp.array(False),
    )

    def otherwise() -> StepResult:
        step = advance(here, phases)
        return step._replace(left=step.left or step.point, gave_up=jnp.asarray(step.gave_up))

    step = cond_any(~found, otherwise, taken)
    return step._replace(work=step.work.plus(Stats.of(f=evals)))
