"""A term given by the user's own prox."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxvi._arrays import finite_or_zero, probe_vectors, tiny, where
from jaxvi.terms.base import (
    ProxJacobian,
    ProxResult,
    Shape,
    Term,
    compensated_prox_result,
    term_class,
)


@term_class
class Prox(Term):
    """Any convex q, given by `fn(z, t)`, the prox of t·q for a scalar t > 0.

    JAX differentiates `fn`, which may close over traced values. It gets one whole array of x.

    >>> ridge = jaxvi.Prox(lambda z, t: z / (1 + t))  # q = ‖x‖²/2
    >>> print(jaxvi.solve(lambda x: x - 3, ridge, 0.0).x.round(3))
    1.5
    """

    fn: Callable[[Array, Array], Array]
    separable = False
    has_smoothed_kinks = True
    is_matrix_free = True

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Prox's fn must be a function fn(z, t), not {self.fn!r}.")
        if jax.tree_util.all_leaves([self.fn]):
            object.__setattr__(self, "fn", jax.tree_util.Partial(self.fn))

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        def fn(z: Array) -> Array:
            return self.fn(z, t.ravel()[0])

        # JAX's derivative of a norm is NaN at 0, so derivatives are taken just off it.
        offset = tiny(x) ** 0.25 * (x + v == 0).astype(x.dtype)
        nearby, linear = jax.linearize(fn, x + v + offset)
        point = lax.stop_gradient(fn(x + v)) + (nearby - lax.stop_gradient(nearby))

        def operator(direction: Array) -> Array:
            return finite_or_zero(linear(direction))

        moves = operator(probe_vectors(x.shape, x.dtype)) != 0
        return compensated_prox_result(
            x, v, point, ProxJacobian(moves.astype(x.dtype), operator=operator)
        )

    def project(self, x: Array) -> Array:
        # The projection on dom q is the prox's limit as t falls to 0.
        nearest = self.fn(x, jnp.asarray(tiny(x) ** 0.5, x.dtype))
        return where(jnp.isfinite(nearest), nearest, x)

    def block_average(self, values: Array) -> Array:
        return jnp.full_like(values, jnp.mean(values))

    def jacobian_pattern_fn(self, x: Array) -> Array:
        return self.fn(x, jnp.ones((), x.dtype))

    def field_shapes(self, shape: Shape) -> dict[str, Shape]:
        return {}

    def check_shape(self, shape: Shape, against: str) -> None:
        """Only tracing `fn` can tell; the solver does that once."""

    def check_values(self) -> None:
        """Nothing is known of what `fn` accepts."""

    def astype(self, dtype: DTypeLike) -> Self:
        return self
