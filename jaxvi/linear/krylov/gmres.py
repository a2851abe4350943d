"""GMRES, from a zero guess.

JAX's own transposes the operator, which rules out many preconditioners and proxes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import count, norm, where
from jaxvi.linear.base import Operator


class _Arnoldi(NamedTuple):
    basis: Array
    triangle: Array  # the Hessenberg matrix, rotated
    rotation: Array  # the product of the Givens rotations so far
    steps: Array


def gmres(apply: Operator, rhs: Array, goal: Array, width: int) -> Array:
    """The least residual over a Krylov space of at most `width` dimensions."""
    first = norm(rhs)

    def step(old: _Arnoldi) -> _Arnoldi:
        k, vector = old.steps, apply(old.basis[old.steps])
        column = jnp.zeros(width + 1, rhs.dtype)
        for _ in range(2):  # Gram-Schmidt twice is as orthogonal as rounding allows
            overlaps = old.basis @ vector
            vector, column = vector - overlaps @ old.basis, column + overlaps
        below, column = norm(vector), old.rotation @ column
        pivot = jnp.hypot(column[k], below)
        cos, sin = (
            where(pivot > 0, column[k] / pivot, 1),
            where(pivot > 0, below / pivot, 0),
        )
        upper, lower = old.rotation[k], old.rotation[k + 1]
        rotated = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
        return _Arnoldi(
            basis=old.basis.at[k + 1].set(vector / where(below > 0, below, 1)),
            triangle=old.triangle.at[:, k].set(column.at[k].set(pivot)[:-1]),
            rotation=lax.dynamic_update_slice_in_dim(old.rotation, rotated, k, 0),
            steps=k + 1,
        )

    basis = jnp.zeros((width + 1, rhs.size), rhs.dtype).at[0].set(rhs / first)
    end = lax.while_loop(
        lambda s: (first * jnp.abs(s.rotation[s.steps, 0]) > goal) & (s.steps < width),
        step,
        _Arnoldi(
            basis, jnp.eye(width, dtype=rhs.dtype), jnp.eye(width + 1, dtype=rhs.dtype), count(0)
        ),
    )

    def substitute(done: Array, weights: Array) -> Array:
        k = end.steps - 1 - done
        left, pivot = first * end.rotation[k, 0] - end.triangle[k] @ weights, end.triangle[k, k]
        return weights.at[k].set(where(pivot > 0, left / pivot, 0))

    weights = lax.fori_loop(count(0), end.steps, substitute, jnp.zeros(width, rhs.dtype))
    return jnp.append(weights, 0) @ end.basis
