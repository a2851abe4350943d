"""Conjugate gradients for a Newton system whose ∇f is symmetric."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import finite_or_zero, norm, where
from jaxvi.linear.base import NewtonSystem, Operator


class _Recurrence(NamedTuple):
    x: Array
    remainder: Array
    direction: Array
    energy: Array
    going: Array
    definite: Array
    steps: Array


def conjugate_gradients(
    system: NewtonSystem, rhs: Array, goal: Array, preconditioner: Operator | None, most: int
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
        length = where(definite, old.energy / curvature, 0)
        remainder = old.remainder - length * image
        search, energy, error = descend(remainder)
        direction = search + energy / old.energy * old.direction
        going = definite & (error > goal)
        x = old.x + length * moved
        return _Recurrence(x, remainder, direction, energy, going, definite, old.steps + 1)

    remainder = rhs - scaled_jacobian(rhs)
    search, energy, error = descend(remainder)
    start = _Recurrence(rhs, remainder, search, energy, error > goal, jnp.array(True), jnp.int32(0))
    end = lax.while_loop(lambda state: state.going & (state.steps < most), step, start)
    return end.x, end.definite
