"""BiCGStab and GMRES, from a zero guess.

JAX's own versions transpose the operator, which rules out many preconditioners and proxes,
and its BiCGStab runs on after it has diverged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import count, norm, where
from jaxvi.linear.base import Operator

_DIVERGED = 1e6  # times the first residual


class _Stabilised(NamedTuple):
    x: Array
    remainder: Array
    direction: Array
    overlap: Array
    error: Array
    steps: Array


def bicgstab(apply: Operator, rhs: Array, goal: Array, max_steps: int) -> Array:
    """Quick and small, but it may break down and return anything."""

    def step(old: _Stabilised) -> _Stabilised:
        image = apply(old.direction)
        length = old.overlap / jnp.sum(rhs * image)
        half = old.remainder - length * image
        half_image = apply(half)
        square = jnp.sum(half_image * half_image)
        weight = jnp.sum(half_image * half) / where(square > 0, square, 1)
        remainder = half - weight * half_image
        overlap = jnp.sum(rhs * remainder)
        carried = overlap / old.overlap * length / weight
        return _Stabilised(
            x=old.x + length * old.direction + weight * half,
            remainder=remainder,
            direction=remainder + carried * (old.direction - weight * image),
            overlap=overlap,
            error=norm(remainder),
            steps=old.steps + 1,
        )

    first = norm(rhs)
    return lax.while_loop(
        lambda s: (s.error > goal) & (s.error < _DIVERGED * first) & (s.steps < max_steps),
        step,
        _Stabilised(jnp.zeros_like(rhs), rhs, rhs, first * first, first, count(0)),
    ).x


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
