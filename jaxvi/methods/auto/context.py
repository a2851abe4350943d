"""What every phase receives and returns."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import T, epsilon, finite_or_zero, i32, sums_and_largest, tiny, tree_where, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.jacobian import Jacobian
from jaxvi.methods.auto.settings import Settings
from jaxvi.methods.base import RUNNING, LoopInfo
from jaxvi.terms.base import PiecewiseSmooth, ProxJacobian, ProxResult, Term, call_jitted
from jaxvi.terms.separable_sum import FlatProxResult


class Phase(enum.IntEnum):
    START = 0  # before the first step
    NEWTON = 1
    INTERIOR_POINT = 2
    CROSSOVER = 3  # Newton steps from the interior-point iterate, to end exactly on the active set
    PROXIMAL_POINT = 4
    PIVOTING = 5
    PROXIMAL_GRADIENT = 6


class Signal(enum.IntEnum):
    """The exit of a phase that has not failed. One that has failed exits with a `Reason`."""

    ON_VERTEX = -2  # the start is the vertex at which Lemke's method begins
    SYMMETRIC = -3  # ∇f is symmetric
    FINISHED = -4
    NEAR_SOLUTION = -5
    MU_TOO_SMALL = -6


def is_failure(exit: Array) -> Array:
    """Whether it is a `Reason`, and neither a `Signal` nor `RUNNING`."""
    return exit > 0


class Sizes(NamedTuple):
    """Of the point where a step begins, measured once for every phase."""

    residual: Array  # (n,): u_γ(x)
    sensitivity: Array  # (n,): |∇f||x|
    residual_norm: Array  # by `StepContext.scaled_norm`, as `x_norm` is
    x_norm: Array
    residual_max: Array
    x_max: Array


class StepContext(NamedTuple):
    """The problem, linearised at the point where a step begins."""

    problem: Problem
    point: Point
    jacobian: Jacobian
    gamma: Array  # (n,): positive, and such that ∇fᵢⱼ / √(γᵢγⱼ) has rows of norm near 1
    sizes: Sizes
    loop: LoopInfo
    settings: Settings
    phase: Array  # the `Phase` that is running
    phases: frozenset[Phase]  # those that it can be. The others are left out of the program

    @classmethod
    def at(
        cls, problem: Problem, point: Point, jacobian: Jacobian, gamma: Array, **others: Any
    ) -> "StepContext":
        x, freed = point.x, free_weakly_active(problem, point, gamma)
        residual = problem.prox_step(freed, gamma).residual
        scalars = _measure(gamma, (residual, x), (jnp.abs(residual), jnp.abs(x)))
        sizes = Sizes(residual, jacobian.row_sums(jnp.abs(x)), *scalars)
        return cls(problem, point, jacobian, gamma, sizes, **others)

    def is_in(self, *phases: Phase) -> Array | bool:
        """Whether one of `phases` is running. A Python bool if that is known when tracing."""
        possible = sorted(self.phases.intersection(phases))
        if len(possible) in (0, len(self.phases)):
            return bool(possible)
        return jnp.any(self.phase == jnp.array(possible, jnp.int32))

    def in_phase(
        self, phases: tuple[Phase, ...], compute: Callable[["StepContext"], T], otherwise: T
    ) -> T:
        """`compute(context)` if one of `phases` is running.

        In a batch, the lanes that are in another phase are inactive meanwhile.
        """
        running = self.is_in(*phases)
        if isinstance(running, bool):
            return compute(self) if running else otherwise
        loop = self.loop.only_if(running)
        narrowed = self._replace(loop=loop, phases=self.phases.intersection(phases))
        return cond_any(loop.active, lambda: compute(narrowed), otherwise)

    def scaled_norm(self, v: Array) -> Array:
        """‖v‖ = √(Σ γᵢvᵢ² / n), for a change in x."""
        return self.measure(v)[0]

    def measure(self, *vectors: Array, largest: tuple[Array, ...] = ()) -> tuple[Array, ...]:
        """The `scaled_norm` of each vector, then the `largest` of each other, by one reduction."""
        return _measure(self.gamma, vectors, largest)

    def relative_to_x(self, norm: Array) -> Array:
        return norm / jnp.maximum(self.sizes.x_norm, tiny(norm))

    @property
    def rounding(self) -> float:
        """A relative size that is no more than rounding error."""
        return self.settings.rounding_multiple * epsilon(self.gamma)

    @property
    def is_rounding_error(self) -> Array:
        """For each entry of u_γ(x), by the size of its own row's terms, |∇f||x| + |f|."""
        terms = self.problem.q.block_average(self.sizes.sensitivity + jnp.abs(self.point.fx))
        return jnp.abs(self.sizes.residual) <= self.rounding * terms / self.gamma

    def regularisation(self, delta: Array | float, floor: Array | float) -> Array:
        """A shift of the Newton matrix: max(δ, floor)·γ, and less where |∇f||x| + |f| is small.

        On a singular matrix, x drifts by the rounding error ε·|∇f||x| divided by the shift. So a
        row with less error needs less of it, and more would bias an ill-conditioned step.
        """
        (x, fx), gamma, sensitivity = self.point, self.gamma, self.sizes.sensitivity
        terms = self.problem.q.block_average(sensitivity + jnp.abs(fx))
        terms = where(sensitivity > 0, terms, jnp.inf)  # or a constant row would send x far away
        by_largest = jnp.fmin(gamma, terms / (self.settings.small_row_ratio * self.sizes.x_max))
        return jnp.maximum(delta * by_largest, floor * jnp.fmin(gamma, terms / jnp.abs(x)))

    def secant_curvature(self, other: Point) -> Array:
        """⟨f(y) − f(x), y − x⟩ / ‖y − x‖², rounded up, so never negative for monotone f."""
        step = other.x - self.point.x
        error = self.rounding * (jnp.abs(other.fx) + self.gamma * jnp.abs(other.x))
        products = step * (other.fx - self.point.fx) + jnp.abs(step) * error
        product, square = sums_and_largest([products, self.gamma * step * step], [])
        return finite_or_zero(product / square)


@jax.jit  # so that its many uses share their traces
def _measure(
    gamma: Array, vectors: tuple[Array, ...], others: tuple[Array, ...]
) -> tuple[Array, ...]:
    scalars = sums_and_largest([gamma / v.size * v * v for v in vectors], others)
    return *map(jnp.sqrt, scalars[: len(vectors)]), *scalars[len(vectors) :]


def free_weakly_active(problem: Problem, point: Point, gamma: Array) -> Point:
    """The point, with f moved off 0 so that a weakly active bound counts as inactive.

    If such bounds were active, a free boundary could cross only one of them in a step.
    """
    x, fx = point
    least = jnp.maximum(gamma, 1) * (tiny(x) / epsilon(x))
    return Point(x, where(fx == 0, -least * problem.q.interior_direction(x), fx))


class Subproblem(NamedTuple):
    """The linearised problem that a phase poses, for the step Δx:

        0 ∈ g + (∇f + diag(shift)) Δx + ∂q(x + Δx)

    One semismooth Newton step on it is the phase's direction. In the interior-point phase, the
    barriers in g and `shift` replace the piecewise quadratic terms of q, and the prox of each
    other term is smoothed.
    """

    g: Array  # (n,): f(x), plus the gradient of a barrier or of a proximal term
    shift: Array  # (n,): the Hessian of that term, plus regularisation
    gamma: Array  # (n,): its prox takes the step sizes 1/γ
    sqrt_mu: Array | float = 0.0  # μ is the barrier parameter
    smooths_matrix: Array | bool = False

    def prox_step(self, context: StepContext) -> FlatProxResult:
        """The prox at x − g/γ. Its `residual` is the right-hand side of the Newton system."""
        problem, x, t = context.problem, context.point.x, 1 / self.gamma
        use_barrier = context.is_in(Phase.INTERIOR_POINT)
        if use_barrier is False:
            return problem.prox_step(Point(x, self.g), self.gamma)

        def block(term: Term, x: Array, v: Array, t: Array, smoothing: Array) -> ProxResult:
            if not isinstance(term, PiecewiseSmooth):
                return call_jitted(term, "prox_with_jacobian", x, v, t, smoothing)
            on_hull = term.project_affine_hull(x, v, t)
            if use_barrier is True:
                return on_hull
            return tree_where(
                use_barrier, on_hull, call_jitted(term, "prox_with_jacobian", x, v, t)
            )

        q = problem.q
        flat = x, -t * self.g, q.step_sizes(t), self.sqrt_mu * jnp.sqrt(t)
        return FlatProxResult.join(q.layout, map(block, q.terms, *map(q.layout.split, flat)))

    def smoothed(self, context: StepContext, prox: FlatProxResult) -> FlatProxResult:
        """The same residual, with the P of a prox that is smoothed over about its size.

        Near a kink the exact P leads along it in steps that vanish. This is Jacobian smoothing
        (Chen, Qi and Sun, 1998), which keeps the fast convergence.
        """
        problem, t = context.problem, 1 / self.gamma
        if Phase.PROXIMAL_POINT not in context.phases or any(
            term.is_matrix_free for term in problem.q.terms
        ):
            return prox

        def blocks() -> Sequence[ProxJacobian]:
            (size,) = _measure(self.gamma, (prox.residual,), ())
            width = size * jnp.sqrt(t)
            return problem.prox_step(
                Point(context.point.x, self.g), self.gamma, width
            ).jacobian.blocks

        smooth = cond_any(jnp.asarray(self.smooths_matrix), blocks, prox.jacobian.blocks)
        return prox._replace(jacobian=prox.jacobian._replace(blocks=smooth))

    def newton_system(self, context: StepContext, prox: FlatProxResult) -> NewtonSystem:
        units = lax.rsqrt(self.gamma)
        return NewtonSystem(context.jacobian, prox.jacobian, self.gamma, self.shift, units)


class PhaseResult(NamedTuple):
    """One step of a phase."""

    point: Point
    alpha: Array  # the step length
    f_evals: Array
    exit: Array  # `RUNNING`, or the `Reason` or `Signal` with which the phase ends

    @classmethod
    def no_step(cls, point: Point) -> "PhaseResult":
        return cls(point, alpha=jnp.zeros((), point.x.dtype), f_evals=i32(0), exit=i32(RUNNING))


class StallDetector(NamedTuple):
    """Counts the steps since either of two measures last fell by a given factor."""

    best: Array  # (2,)
    stalled_steps: Array

    @classmethod
    def init(cls, like: Array) -> "StallDetector":
        return cls(jnp.full(2, jnp.inf, like.dtype), i32(0))

    def update(self, first: Array, second: Array, factor: float) -> "StallDetector":
        measures = jnp.stack([first, second])
        better = measures < factor * self.best
        stalled_steps = where(jnp.any(better), 0, self.stalled_steps + 1)
        return StallDetector(where(better, measures, self.best), stalled_steps)
