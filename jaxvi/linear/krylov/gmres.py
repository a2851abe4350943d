"""GMRES, from a zero guess.

JAX's own transposes the operator, which rules out many preconditioners and proxes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import i32, norm, where
from jaxvi._backend.precision import dot
from jaxvi.linear.jacobian import Operator


class _Arnoldi(NamedTuple):
    basis: Array
    triangle: Array  # the Hessenberg matrix, rotated
    rotation: Array  # the product of the Givens rotations so far
    steps: Array


def gmres(apply: Operator, rhs: Array, atol: Array, restart: int) -> Array:
    """The least residual over a Krylov space of at most `restart` dimensions."""
    rhs_norm = norm(rhs)

    def step(old: _Arnoldi) -> _Arnoldi:
        k, vector = old.steps, apply(old.basis[old.steps])
        column = jnp.zeros(restart + 1, rhs.dtype)
        for _ in range(2):  # Gram-Schmidt twice is as orthogonal as rounding allows
            projections = dot(old.basis, vector)
            vector, column = vector - dot(projections, old.basis), column + projections
        below, column = norm(vector), dot(old.rotation, column)
        pivot = jnp.hypot(column[k], below)
        cos, sin = (where(pivot > 0, column[k] / pivot, 1), where(pivot > 0, below / pivot, 0))
        upper, lower = old.rotation[k], old.rotation[k + 1]
        rotated = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
        return _Arnoldi(
            basis=old.basis.at[k + 1].set(vector / where(below > 0, below, 1)),
            triangle=old.triangle.at[:, k].set(column.at[k].set(pivot)[:-1]),
            rotation=lax.dynamic_update_slice_in_dim(old.rotation, rotated, k, 0),
            steps=k + 1,
        )

    def goes_on(state: _Arnoldi) -> Array:
        return (rhs_norm * jnp.abs(state.rotation[state.steps, 0]) > atol) & (state.steps < restart)

    basis = jnp.zeros((restart + 1, rhs.size), rhs.dtype).at[0].set(rhs / rhs_norm)
    identity = jnp.eye(restart + 1, dtype=rhs.dtype)
    end = lax.while_loop(goes_on, step, _Arnoldi(basis, identity[1:, 1:], identity, i32(0)))

    def substitute(done: Array, weights: Array) -> Array:
        k = end.steps - 1 - done
        remaining = rhs_norm * end.rotation[k, 0] - end.triangle[k] @ weights
        return weights.at[k].set(where(end.triangle[k, k] > 0, remaining / end.triangle[k, k], 0))

    weights = lax.fori_loop(i32(0), end.steps, substitute, jnp.zeros(restart, rhs.dtype))
    return dot(jnp.append(weights, 0), end.basis)
