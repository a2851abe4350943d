"""The one differentiation rule: the implicit function theorem, at the solution."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, epsilon
from jaxvi.linear.base import NewtonSystem
from jaxvi.methods.problem import Point, Problem
from jaxvi.methods.scaling import equilibrate

Build = Callable[[PyTree], Problem]


def with_derivatives(build: Build, data: PyTree, x: Array, converged: Array) -> Array:
    """x itself, but differentiable in `data` as the solution of `build(data)`."""

    def if_converged(value: Array) -> Array:
        # Masking on both sides keeps a failed instance's NaN out, in forward and reverse mode.
        if not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        return jnp.where(converged, value, lax.stop_gradient(value))

    return if_converged(_solution(build, jax.tree.map(if_converged, data), x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(build: Build, data: PyTree, x: Array) -> Array:
    return x


def _solution_jvp(build: Build, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Differentiating u_γ(x, data) = 0 gives M dx = ∂u/∂data, with M the Newton matrix."""
    data, x = primals
    x = _solution(build, data, x)  # so that this rule is differentiable in its turn
    frozen, frozen_x = build(lax.stop_gradient(data)), lax.stop_gradient(x)
    jacobian = frozen.jacobian(frozen_x)
    gamma = equilibrate(jacobian, frozen.q, 1, jnp.ones_like(frozen_x))
    value = frozen.f(frozen_x)
    slope = frozen.prox_step(Point(frozen_x, value), gamma).slope
    system = NewtonSystem(jacobian, slope, gamma, 8 * epsilon(x) * gamma)
    offset = frozen.smooth_point(frozen_x) - frozen_x

    def prox_step(x: Array, data: PyTree) -> Array:
        problem = build(data)
        beside = problem.f(x + offset)
        return problem.prox_step(Point(x, value + (beside - lax.stop_gradient(beside))), gamma).step

    leaves, structure = jax.tree.flatten(data)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def prox_step_of_data(moved: dict[int, Array]) -> Array:
        return prox_step(
            x, jax.tree.unflatten(structure, [moved.get(*item) for item in enumerate(leaves)])
        )

    _, rhs = jax.jvp(prox_step_of_data, ({index: leaves[index] for index in moving},), (moving,))
    _, minus_matrix = jax.linearize(lambda x: prox_step(x, data), x)
    return x, lax.custom_linear_solve(
        lambda v: -minus_matrix(v),
        rhs,
        solve=lambda _, b: frozen.linear.solve_fully(system, b),
        transpose_solve=lambda _, b: frozen.linear.solve_transposed(system, b),
    )


# Symbolic zeros spare the rule the parameters that are not being differentiated.
_solution.defjvp(_solution_jvp, symbolic_zeros=True)
