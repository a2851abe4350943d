"""What each row of f does along a segment on each side of x."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import epsilon, finite_or_zero, where
from jaxvi._jaxpr.saturation import jvp_with_marks
from jaxvi.linear.jacobian import Operator

# Uneven, because rounding errors at even spacing can repeat, and then look smooth.
_NODES = np.array([0, 0.13, 0.31, 0.46, 0.67, 0.86, 1.0])
_QUADRATICS = np.vander(_NODES, 3)
# From the changes since the first node to the residuals from a least-squares parabola.
_MISFIT = (np.eye(len(_NODES)) - _QUADRATICS @ np.linalg.pinv(_QUADRATICS))[:, 1:].tolist()


class Segments(NamedTuple):
    """Shape (2, n). The variation of the slope is allowed for, so kinks and poles are not noise."""

    change: Array  # from x to the far end
    rise: Array  # the least change that a slope along it predicts
    misfit: Array  # the range of its residuals from a parabola
    scatter: Array  # that, less what the variation of the slope explains
    departure: Array  # from its slope or from a parabola, less the same
    is_constant: Array
    may_saturate: Array  # (n,): the row holds an operation that can, such as `exp`


def sample_segments(f: Operator, x: Array, ends: Array) -> Segments:
    def at(fraction: Array) -> tuple[Array, Array]:
        end = where(fraction > 0, ends[0], ends[1])
        point = x + jnp.abs(fraction) * (end - x)
        point = jnp.clip(point, jnp.minimum(x, end), jnp.maximum(x, end))  # despite rounding
        return jvp_with_marks(f, point, where(fraction == 0, 0, end - x), marks=fraction == 0)

    # Not `vmap`, which a callback in f may refuse.
    nodes = np.r_[0, np.outer(_NODES[1:], [1, -1]).ravel()]
    values, tangents = lax.map(at, nodes.astype(x.dtype))
    changes = [values[k : k + 2] - values[:1] for k in range(1, len(nodes), 2)]
    slopes = [tangents[k : k + 2] for k in range(1, len(nodes), 2)]

    is_constant = functools.reduce(jnp.logical_and, [change == 0 for change in changes])
    rise = finite_or_zero(functools.reduce(jnp.minimum, map(jnp.abs, slopes)))
    residuals = [functools.reduce(jnp.add, map(jnp.multiply, row, changes)) for row in _MISFIT]
    # If f has not moved at all, its steps are at least as high as the change that it missed.
    misfit = where(is_constant, rise, _range(residuals))
    explained = _range(slopes) + 4 * epsilon(x) * jnp.abs(changes[-1])
    departure = jnp.maximum(misfit, jnp.abs(changes[-1] - slopes[0]))
    scatter, departure = (
        finite_or_zero(jnp.maximum(v - explained, 0)) for v in (misfit, departure)
    )
    return Segments(changes[-1], rise, misfit, scatter, departure, is_constant, tangents[0] != 0)


def _range(values: list[Array]) -> Array:
    return functools.reduce(jnp.maximum, values) - functools.reduce(jnp.minimum, values)
