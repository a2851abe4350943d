"""Exact Coulomb friction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxvi.terms.cone import SecondOrderCone
from jaxvi.terms.smoothing import polar


def coulomb(
    velocity: Callable[..., Array], mu: ArrayLike
) -> tuple[Callable[..., Array], SecondOrderCone]:
    """The f and q of contact with Coulomb friction, in De Saxcé's form.

    At a solution each contact is open, or sticks, or slides along the surface against an
    impulse of mu times the normal one. f is the velocity, with mu·‖tangential velocity‖ added
    to its normal part, and q the friction cone.

    >>> f, q = jaxvi.coulomb(lambda impulse, free: free + impulse, 0.5)
    >>> print(jaxvi.solve(f, q, jnp.zeros((1, 2)), (jnp.array([[-1.0, 2.0]]),)).x.round(3))
    [[ 1.  -0.5]]

    Args:
        velocity: `velocity(impulse, *args)`, the relative velocity at each contact. Both have
            the shape (contacts, 2) or (contacts, 3), with the normal component first.
        mu: The coefficient of friction: one number, or one for each contact.
    """
    if not callable(velocity):
        raise TypeError(f"velocity must be a function of (impulse, *args), not {velocity!r}.")
    cone = SecondOrderCone(mu)
    if jax.tree_util.all_leaves([velocity]):
        velocity = Partial(velocity)
    return Partial(_de_saxce, velocity, cone.mu), cone


def _de_saxce(velocity: Callable[..., Array], mu: Any, impulse: Array, *args: Any) -> Array:
    shape = getattr(impulse, "shape", ())
    if shape[-1:] not in ((2,), (3,)):
        raise ValueError(
            f"coulomb needs an x0 that is one array of shape (contacts, 2) or (contacts, 3), "
            f"not of shape {jax.tree.map(np.shape, impulse)}."
        )
    relative = jnp.asarray(velocity(impulse, *args))
    if relative.shape != shape:
        raise ValueError(
            f"velocity must return the impulse's shape, {shape}, not {relative.shape}."
        )
    speed, _ = polar(relative[..., 1:])  # whose derivative at sticking is 0, and not NaN
    lift = jnp.full(shape[:-1], mu, relative.dtype)[..., None] * speed
    return jnp.concatenate([relative[..., :1] + lift, relative[..., 1:]], -1)


# mu, which `solve_batch` must batch whenever it batches the cone's.
_de_saxce.argument_shared_with_q = 1  # type: ignore[attr-defined]
