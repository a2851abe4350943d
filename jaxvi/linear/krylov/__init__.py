"""Matrix-free solves from Jacobian-vector products."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, norm, norm_inf, probe_vectors, safe_divisor, tree_where
from jaxvi._backend.control_flow import cond_any
from jaxvi._solution.info import SolverKind
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve
from jaxvi.linear.krylov.bicgstab import bicgstab
from jaxvi.linear.krylov.cg import conjugate_gradients
from jaxvi.linear.krylov.gmres import gmres

_BASIS_ENTRIES = 2**23  # GMRES keeps about this many numbers, and at least 20 vectors
_MAX_CYCLES = 200
_MAX_CAPPED_PRODUCTS = 1500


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

    kind = SolverKind.KRYLOV
    is_direct = False

    def __post_init__(self) -> None:
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError(f"preconditioner must be a function, not {self.preconditioner!r}.")

    def factorise(self, system: NewtonSystem) -> Solve:
        symmetric, max_steps = _is_symmetric(system), min(4 * system.gamma.size + 20, 100_000)

        def solve(rhs: Array, rtol: Array | float) -> Array:
            size, rhs, atol = _normalised(rhs, rtol)
            guess, done = cond_any(
                symmetric,
                lambda: conjugate_gradients(system, rhs, atol, self.preconditioner, max_steps),
                (rhs, jnp.array(False)),
            )
            return size * cond_any(
                ~done, lambda: self._solve_general(system, rhs, guess, atol), guess
            )

        return solve

    def _solve_general(self, system: NewtonSystem, rhs: Array, guess: Array, atol: Array) -> Array:
        size, project, apply = rhs.size, system.prox_jacobian.apply, system.apply

        def precondition(v: Array) -> Array:
            if self.preconditioner is None:
                return v
            return v - project(v) + project(self.preconditioner(system.gamma * project(v)))

        def improve(best: _Guess, method: Callable[..., Array], steps: int) -> _Guess:
            """Correct `best` by one run of a right-preconditioned method, if that helps."""
            change = method(lambda v: apply(precondition(v)), best.residual, atol, steps)
            trial = assess(best.x + precondition(change))
            return tree_where(trial.error < best.error, trial, best)

        def assess(x: Array) -> _Guess:
            residual = rhs - apply(x)
            return _Guess(x, residual, norm(residual))

        def cycle(carry: tuple[_Guess, Array, int]) -> tuple[_Guess, Array, int]:
            best = improve(carry[0], gmres, min(size, max(20, min(300, _BASIS_ENTRIES // size))))
            return best, best.error < 0.99 * carry[0].error, carry[2] + 1

        best = improve(assess(guess), bicgstab, min(size, 20 * math.isqrt(size)))
        return lax.while_loop(
            lambda carry: (carry[0].error > atol) & carry[1] & (carry[2] < _MAX_CYCLES),
            cycle,
            (best, jnp.array(True), 0),
        )[0].x


def capped_krylov(system: NewtonSystem) -> Callable[[Array, Array | float], tuple[Array, Array]]:
    """A solver that stops after a bounded number of products, and says if it met `rtol`."""
    symmetric = _is_symmetric(system)

    def solve(rhs: Array, rtol: Array | float) -> tuple[Array, Array]:
        size, rhs, atol = _normalised(rhs, rtol)
        x = cond_any(
            symmetric,
            lambda: conjugate_gradients(system, rhs, atol, None, _MAX_CAPPED_PRODUCTS)[0],
            rhs,
        )
        x = cond_any(
            ~symmetric, lambda: bicgstab(system.apply, rhs, atol, _MAX_CAPPED_PRODUCTS // 2), x
        )
        return size * x, norm(rhs - system.apply(x)) <= 2 * atol + 64 * epsilon(x) * norm(x)

    return solve


def _normalised(rhs: Array, rtol: Array | float) -> tuple[Array, Array, Array]:
    """A right-hand side with entries up to 1 keeps the recurrences' inner products in range."""
    size = norm_inf(rhs)
    rhs /= safe_divisor(size)
    rtol = jnp.maximum(jnp.asarray(rtol, rhs.dtype), 4 * epsilon(rhs))
    return size, rhs, rtol * jnp.maximum(norm(rhs), 1)


class _Guess(NamedTuple):
    x: Array
    residual: Array
    error: Array


def _is_symmetric(system: NewtonSystem) -> Array:
    gamma = system.gamma
    directions = probe_vectors((2, gamma.size), gamma.dtype) * lax.rsqrt(gamma)[None]
    return system.jacobian.is_symmetric(
        jnp.stack(list(map(system.prox_jacobian.apply, directions)))
    )
