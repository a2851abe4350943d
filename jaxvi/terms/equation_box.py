"""A box in which some rows are equations."""

from math import inf

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import where
from jaxvi.terms.base import Parameter, ProxResult, term_class
from jaxvi.terms.intervals import Box


@term_class
class EquationBox(Box):
    """Where `is_equation`, f must be 0 even on a bound, which only says where x may lie.

    So the prox ignores those bounds, while the interior-point phase keeps its barriers on them.
    """

    is_equation: Parameter = False

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        is_free = self.is_zero(x)
        others = Box(where(is_free, -inf, self.lower), where(is_free, inf, self.upper))
        return others.prox_with_jacobian(x, v, t, smoothing)

    def project(self, x: Array) -> Array:
        """A step toward a root beyond the bounds is reflected. It would stall on one of them."""
        nearest = super().project(x)
        return where(self.is_zero(x), super().project(nearest + (nearest - x)), nearest)

    def is_zero(self, x: Array) -> Array:
        return jnp.broadcast_to(self.is_equation != 0, x.shape)
