"""A term given by the user's own prox."""

import dataclasses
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
    """Any convex q, given by `fn(z, t)`, the prox of t·q for t > 0.

    JAX differentiates `fn`, which may close over traced values. It gets one whole array of x.

    >>> ridge = jaxvi.Prox(lambda z, t: z / (1 + t))  # q = ‖x‖²/2
    >>> print(jaxvi.solve(lambda x: x - 3, ridge, 0.0).x.round(3))
    1.5

    Args:
        separable: True promises that `fn` acts on each entry alone. It then gets a t for each
            entry, and banded and multigrid solvers still apply.
    """

    fn: Callable[[Array, Array], Array]
    separable: bool = dataclasses.field(default=False, metadata={"static": True})
    has_smoothed_kinks = True
    is_jittable = False

    @property
    def is_matrix_free(self) -> bool:  # type: ignore[override]
        return not self.separable

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Prox's fn must be a function fn(z, t), not {self.fn!r}.")
        if not isinstance(self.separable, bool):
            raise TypeError(f"Prox's separable must be True or False, not {self.separable!r}.")
        if jax.tree_util.all_leaves([self.fn]):
            object.__setattr__(self, "fn", jax.tree_util.Partial(self.fn))

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        def fn(z: Array) -> Array:
            return self.fn(z, t if self.separable else t.ravel()[0])

        # JAX's derivative of a norm is NaN at 0, so derivatives are taken just off it.
        offset = tiny(x) ** 0.25 * (x + v == 0).astype(x.dtype)
        nearby, linear = jax.linearize(fn, x + v + offset)
        point = lax.stop_gradient(fn(x + v)) + (nearby - lax.stop_gradient(nearby))

        def operator(direction: Array) -> Array:
            return finite_or_zero(linear(direction))

        if self.separable:
            return compensated_prox_result(x, v, point, ProxJacobian(operator(jnp.ones_like(x))))
        moves = operator(probe_vectors(x.shape, x.dtype)) != 0
        return compensated_prox_result(
            x, v, point, ProxJacobian(moves.astype(x.dtype), operator=operator)
        )

    def project(self, x: Array) -> Array:
        # The projection on dom q is the prox's limit as t falls to 0.
        nearest = self.fn(x, jnp.full(self.step_shape(x.shape), tiny(x) ** 0.5, x.dtype))
        return where(jnp.isfinite(nearest), nearest, x)

    def block_average(self, values: Array) -> Array:
        return values if self.separable else jnp.full_like(values, jnp.mean(values))

    def step_shape(self, shape: Shape) -> Shape:
        """The shape of the t that `fn` gets with a z of this shape."""
        return shape if self.separable else ()

    def jacobian_pattern_fn(self, x: Array) -> Array:
        return self.fn(x, jnp.ones((), x.dtype))

    def field_shapes(self, shape: Shape) -> dict[str, Shape]:
        return {}

    def check_shape(self, shape: Shape, against: str) -> None:
        """Only tracing `fn` can tell; the solver does that once."""

    def check_values(self, name: str = "q") -> None:
        """Nothing is known of what `fn` accepts."""

    def astype(self, dtype: DTypeLike) -> Self:
        return self
