"""Conjugate gradients for a Newton system whose ∇f is symmetric."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import finite_or_zero, i32, norm, where
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.jacobian import Operator


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    not_done: Array
    definite: Array
    steps: Array


def conjugate_gradients(
    system: NewtonSystem, rhs: Array, atol: Array, preconditioner: Operator | None, max_steps: int
) -> tuple[Array, Array]:
    """The solution, and whether the system proved positive definite.

    With Δx = rhs + P w and A = (∇f + shift)/γ, the system becomes (I − P + A P) w = rhs − A rhs,
    which is self-adjoint in the inner product of γP. So this serves every P, and inverts none.
    """
    project, gamma = system.prox_jacobian.apply, system.gamma

    def scaled_jacobian(v: Array) -> Array:
        return (finite_or_zero(system.jacobian.apply(v)) + system.shift * v) / gamma

    def precondition(residual: Array) -> tuple[Array, Array, Array]:
        """The preconditioned remainder, its energy, and the Newton system's residual."""
        projected = project(residual)
        z = residual
        if preconditioner is not None:
            z = residual - projected + preconditioner(gamma * projected)
        return z, jnp.sum(gamma * projected * z), norm(projected)

    def step(old: _State) -> _State:
        moved = project(old.direction)
        image = old.direction - moved + scaled_jacobian(moved)
        curvature = jnp.sum(gamma * moved * image)
        definite = curvature > 0
        alpha = where(definite, old.rho / curvature, 0)
        residual = old.residual - alpha * image
        z, rho, error = precondition(residual)
        return _State(
            x=old.x + alpha * moved,
            residual=residual,
            direction=z + rho / old.rho * old.direction,
            rho=rho,
            not_done=definite & (error > atol),
            definite=definite,
            steps=old.steps + 1,
        )

    residual = rhs - scaled_jacobian(rhs)
    z, rho, error = precondition(residual)
    start = _State(rhs, residual, z, rho, error > atol, definite=jnp.array(True), steps=i32(0))
    end = lax.while_loop(lambda state: state.not_done & (state.steps < max_steps), step, start)
    return end.x, end.definite
