"""Problems on an m × m grid over the unit square, with zero boundary values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxvi.problems._instance import Instance, require_size
from jaxvi.terms.intervals import Box
from jaxvi.terms.norms import GroupL2


def _neighbours(u: Array) -> tuple[Array, Array, Array, Array]:
    padded = jnp.pad(u, [(1, 1), (1, 1)] + [(0, 0)] * (u.ndim - 2))
    return padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]


def _membrane(u: Array, load: Array, convection: Array) -> Array:
    """h² (−Δu + convection·∂u/∂s − load), by central differences."""
    h = 1 / (len(u) + 1)
    before, after, left, right = _neighbours(u)
    return (
        4 * u - before - after - left - right + convection * h / 2 * (after - before) - h * h * load
    )


def _nodes(m: int) -> tuple[np.ndarray, np.ndarray]:
    """In NumPy, since JAX would compile each operation on them."""
    require_size("m", m)
    line = np.arange(1, m + 1) / (m + 1)
    return line[:, None], line[None, :]


def obstacle(m: int, *, load: ArrayLike = 1.0, convection: ArrayLike = 0.0) -> Instance:
    """A loaded membrane between two wavy obstacles, as in MCPLIB. x has shape (m, m).

    With w = sin(9.2s)·sin(9.3t), it stays between w³ and w² + 0.2. `args` is
    `(load, convection)`; convection makes ∇f non-symmetric.

    >>> print(jaxvi.solve(*jaxvi.problems.obstacle(8)).converged)
    True
    """
    s, t = _nodes(m)
    wave = np.sin(9.2 * s) * np.sin(9.3 * t)
    args = jnp.asarray(load, float), jnp.asarray(convection, float)
    lower, upper, x0 = jax.device_put((wave**3, wave**2 + 0.2, np.maximum(wave**3, 0)))
    return Instance(Partial(_membrane), Box(lower, upper), x0, args)


def _sheet(u: Array, traction: Array) -> Array:
    return _membrane(u, traction, jnp.zeros((), u.dtype))


def friction(m: int, *, threshold: ArrayLike = 1.0) -> Instance:
    """An elastic sheet on a rough table, twisted about a point. x has shape (m, m, 2).

    A node slips only where the force on it reaches `threshold` (Tresca's law). `args` is the
    applied force at each node.

    >>> print(jaxvi.solve(*jaxvi.problems.friction(6)).converged)
    True
    """
    s, t = _nodes(m)
    s, t = np.broadcast_arrays(s - 0.45, t - 0.4)
    strength = 40 * np.exp(-(s * s + t * t) / 0.04)
    traction, x0 = jax.device_put(
        (np.stack([-t * strength, s * strength], -1), np.zeros((m, m, 2)))
    )
    q = GroupL2(jnp.asarray(threshold, float) / (m + 1) ** 2)
    return Instance(Partial(_sheet), q, x0, (traction,))
