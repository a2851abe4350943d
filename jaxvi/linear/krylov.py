"""Matrix-free solves from Jacobian-vector products."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, finite_or_zero, norm, probes, select, when
from jaxvi.linear.base import LinearSolver, NewtonSystem, Operator, Unknowns
from jaxvi.linear.recurrences import bicgstab, gmres

_BASIS_ENTRIES = 2**23  # GMRES keeps about this many numbers, and at least 20 vectors
_MAX_CYCLES = 200


@dataclasses.dataclass(frozen=True)
class Krylov(LinearSolver):
    """Iterative solves that need only products with ∇f, and never leave the device.

    Uses conjugate gradients where the free block is symmetric and positive definite.
    Otherwise it tries BiCGStab, and then GMRES, whose residual cannot grow.

    Args:
        preconditioner: A linear function `v -> approximately ∇f⁻¹ v` on x's structure,
            symmetric and positive definite if ∇f is. jaxvi restricts it to the free block.
    """

    preconditioner: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError(f"preconditioner must be a function, not {self.preconditioner!r}.")

    def prepare(self, unknowns: Unknowns) -> LinearSolver:
        if self.preconditioner is None:
            return self
        return Krylov(unknowns.on_flat(self.preconditioner))

    def solve(self, system: NewtonSystem, rhs: Array, accuracy: Array | float) -> Array:
        # A unit right-hand side keeps the recurrences' inner products in range.
        length = norm(rhs)
        rhs = rhs / jnp.where(length > 0, length, 1)
        goal = jnp.maximum(jnp.asarray(accuracy, rhs.dtype), 4 * epsilon(rhs))
        guess, done = when(
            _is_symmetric(system),
            lambda: _conjugate_gradients(system, rhs, goal, self.preconditioner),
            (rhs, jnp.array(False)),
        )
        return length * when(~done, lambda: self._solve_general(system, rhs, guess, goal), guess)

    def solve_fully(self, system: NewtonSystem, rhs: Array) -> Array:
        """NaN if the iteration fell short: a wrong derivative must not pass for a right one."""
        x, unit = super().solve_fully(system, rhs), epsilon(rhs)
        error = norm(rhs - finite_or_zero(system.apply(x)))
        return jnp.where(error <= unit ** (1 / 3) * norm(rhs) + 100 * unit * norm(x), x, jnp.nan)

    def _solve_general(self, system: NewtonSystem, rhs: Array, guess: Array, goal: Array) -> Array:
        size, project = rhs.size, system.slope.apply

        def apply(v: Array) -> Array:
            return system.combine(v, finite_or_zero(system.jacobian.apply(v)))

        def precondition(v: Array) -> Array:
            if self.preconditioner is None:
                return v
            return v - project(v) + project(self.preconditioner(system.gamma * project(v)))

        def improve(best: _Guess, method: Callable[..., Array], steps: int) -> _Guess:
            """Correct `best` by one run of a right-preconditioned method, if that helps."""
            change = method(lambda v: apply(precondition(v)), best.remainder, goal, steps)
            trial = assess(best.x + precondition(change))
            return select(trial.error < best.error, trial, best)

        def assess(x: Array) -> _Guess:
            remainder = rhs - apply(x)
            return _Guess(x, remainder, norm(remainder))

        def cycle(carry: tuple[_Guess, Array, int]) -> tuple[_Guess, Array, int]:
            best = improve(carry[0], gmres, min(size, max(20, min(300, _BASIS_ENTRIES // size))))
            return best, best.error < 0.99 * carry[0].error, carry[2] + 1

        best = improve(assess(guess), bicgstab, min(size, 20 * math.isqrt(size)))
        return lax.while_loop(
            lambda carry: (carry[0].error > goal) & carry[1] & (carry[2] < _MAX_CYCLES),
            cycle,
            (best, jnp.array(True), 0),
        )[0].x


class _Guess(NamedTuple):
    x: Array
    remainder: Array
    error: Array


def _is_symmetric(system: NewtonSystem) -> Array:
    point = system.jacobian.point
    a, b = map(system.slope.apply, probes((2, point.size), point.dtype))
    forth, back = a * system.jacobian.apply(b), b * system.jacobian.apply(a)
    return jnp.abs(jnp.sum(forth - back)) <= epsilon(a) ** 0.6 * (norm(forth) + norm(back))


class _Recurrence(NamedTuple):
    x: Array
    remainder: Array
    direction: Array
    energy: Array
    going: Array
    definite: Array
    steps: Array


def _conjugate_gradients(
    system: NewtonSystem, rhs: Array, goal: Array, preconditioner: Operator | None
) -> tuple[Array, Array]:
    """The solution, and whether the system proved positive definite.

    With Δx = rhs + P w and A = (∇f + shift)/γ, the system becomes (I − P + A P) w = rhs − A rhs,
    which is self-adjoint in the inner product of γP. So this serves every P, and inverts none.
    """
    project, gamma = system.slope.apply, system.gamma

    def scaled_jacobian(v: Array) -> Array:
        return (finite_or_zero(system.jacobian.apply(v)) + system.shift * v) / gamma

    def descend(remainder: Array) -> tuple[Array, Array, Array]:
        """The preconditioned remainder, its energy, and the Newton system's residual."""
        seen = project(remainder)
        search = remainder
        if preconditioner is not None:
            search = remainder - seen + preconditioner(gamma * seen)
        return search, jnp.sum(gamma * seen * search), norm(seen)

    def step(old: _Recurrence) -> _Recurrence:
        moved = project(old.direction)
        image = old.direction - moved + scaled_jacobian(moved)
        curvature = jnp.sum(gamma * moved * image)
        definite = curvature > 0
        length = jnp.where(definite, old.energy / curvature, 0)
        remainder = old.remainder - length * image
        search, energy, error = descend(remainder)
        direction = search + energy / old.energy * old.direction
        going = definite & (error > goal)
        x = old.x + length * moved
        return _Recurrence(x, remainder, direction, energy, going, definite, old.steps + 1)

    remainder = rhs - scaled_jacobian(rhs)
    search, energy, error = descend(remainder)
    start = _Recurrence(rhs, remainder, search, energy, error > goal, jnp.array(True), jnp.int32(0))
    limit = min(4 * rhs.size + 20, 100_000)
    end = lax.while_loop(lambda state: state.going & (state.steps < limit), step, start)
    return end.x, end.definite
