"""The three splitting methods of the paper's section 5.2."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, i32, norm, where
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Stats, StepKind
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.jacobian import Jacobian
from jaxvi.methods.backtracking import backtrack
from jaxvi.methods.base import LoopInfo, Method, StepResult
from jaxvi.terms.separable_sum import BlockProxJacobian

_MAX_RESOLVENT_STEPS = 30
_RESOLVENT_ACCURACY = 1e-6  # relative to ‖u‖, so that it tightens towards a solution
_MAX_GAMMA_DOUBLINGS = 60

_Trial = tuple[Array, Array, Array, Array, Array]  # the next γ, u, v, whether (5.47) holds, F


@dataclasses.dataclass(frozen=True, kw_only=True)
class Splitting(Method):
    """A map 𝒯 whose iterates converge for monotone problems."""

    default_max_steps = 10_000

    @property
    def needs_jacobian(self) -> bool:
        return self.gamma is None

    def advance(
        self, problem: Problem, point: Point, gamma: Array, active: Array
    ) -> tuple[Point, Array]:
        """𝒯(x), and the evaluations of f that it took. No loop runs unless it is `active`."""
        raise NotImplementedError

    def step(
        self, problem: Problem, point: Point, jacobian: Jacobian, state: None, loop: LoopInfo
    ) -> StepResult:
        gamma = self.choose_gamma(jacobian)
        new, f_evals = self.advance(problem, point, gamma, loop.active)
        return StepResult(new, Stats.of(splitting=1, f=f_evals), gamma, kind=StepKind.SPLITTING)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForwardBackward(Splitting):
    """(5.37): x ← prox_{q/γ}(x − f(x)/γ). Needs strong monotonicity and a large enough γ.

    Args:
        gamma: As for `Newton`.
    """

    def advance(
        self, problem: Problem, point: Point, gamma: Array, active: Array
    ) -> tuple[Point, Array]:
        return problem.at(problem.prox_step(point, gamma).point), i32(1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DouglasRachford(Splitting):
    """(5.38): x ← (I + f/γ)⁻¹(x + u_γ(x) + f(x)/γ). Converges for monotone f.

    Args:
        gamma: As for `Newton`.
    """

    def advance(
        self, problem: Problem, point: Point, gamma: Array, active: Array
    ) -> tuple[Point, Array]:
        u = problem.prox_step(point, gamma).residual
        gammas = jnp.broadcast_to(gamma, u.shape)
        rounding = 4 * epsilon(u) * (norm(point.x) + norm(point.fx) / gamma)
        atol = jnp.maximum(_RESOLVENT_ACCURACY * norm(u), rounding)

        def defect(at: Point) -> Array:
            return u - (at.x - point.x) - (at.fx - point.fx) / gamma

        def newton_step(carry: tuple[Point, Array, Array, int]) -> tuple[Point, Array, Array, int]:
            current, unfinished, f_evals, steps = carry
            system = NewtonSystem(
                problem.jacobian(current.x), BlockProxJacobian.identity(u), gammas, gammas
            )
            direction = problem.linear.solve_well_conditioned(
                system, defect(current), _RESOLVENT_ACCURACY
            )

            def trial(alpha: Array) -> tuple[Point, Array]:
                new = problem.at(current.x + alpha * direction)
                return new, norm(defect(new))

            error = norm(defect(current))
            min_step = where(unfinished, 1e-3, jnp.inf)
            search = backtrack(current, trial, lambda alpha: (1 - 1e-4 * alpha) * error, min_step)
            unfinished = search.found & (search.merit > atol)
            return search.point, unfinished, f_evals + search.trials, steps + 1

        new, _, f_evals, _ = lax.while_loop(
            lambda carry: carry[1] & (carry[3] < _MAX_RESOLVENT_STEPS),
            newton_step,
            (point, active, i32(0), 0),
        )
        return new, f_evals


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProjectionProximal(Splitting):
    """(5.40): project x on a hyperplane that separates it from the solutions.

    Converges for monotone f + ∂q.

    Args:
        gamma: The γ to try first, as for `Newton`. It is doubled until (5.47) holds.
        tolerance: σ of (5.47).
    """

    tolerance: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("tolerance", below=1)

    def advance(
        self, problem: Problem, point: Point, gamma: Array, active: Array
    ) -> tuple[Point, Array]:
        def attempt(carry: _Trial) -> _Trial:
            gamma, _, _, _, f_evals = carry
            prox = problem.prox_step(point, gamma)
            change = problem.f(prox.point) - point.fx
            normal = change - gamma * prox.residual
            allowed = self.tolerance * jnp.maximum(norm(normal), gamma * norm(prox.residual))
            return 2 * gamma, prox.residual, normal, norm(change) <= allowed, f_evals + 1

        _, u, normal, _, f_evals = lax.while_loop(
            lambda carry: ~carry[3] & (carry[4] < _MAX_GAMMA_DOUBLINGS),
            attempt,
            (gamma, point.x, point.x, ~active, i32(0)),
        )
        square = jnp.sum(normal * normal)
        # The sign is the opposite of the printed (5.40), which diverges.
        move = where(square == 0, u, jnp.sum(normal * u) / square * normal)
        return problem.at(point.x + move), f_evals + 1
