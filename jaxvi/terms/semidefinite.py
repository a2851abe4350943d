"""The cone of positive semidefinite matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxvi._arrays import epsilon, safe_divisor, where
from jaxvi._backend.precision import at_full_precision
from jaxvi.terms.base import (
    ProxJacobian,
    ProxResult,
    Shape,
    Term,
    compensated_prox_result,
    term_class,
)
from jaxvi.terms.smoothing import smooth_plus


@term_class
class PositiveSemidefinite(Term):
    """The indicator of the symmetric positive semidefinite matrices, on the last two axes.

    At a solution the symmetric part of f is positive semidefinite and orthogonal to x.

    >>> print(jaxvi.PositiveSemidefinite().prox([[1.0, 3.0], [3.0, 1.0]], 1.0).round(3))
    [[2. 2.]
     [2. 2.]]
    """

    separable = False
    curved = True
    is_matrix_free = True

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        z = _symmetric(x + v)
        smoothing = jnp.zeros_like(z[..., 0]) if smoothing is None else smoothing[..., 0]
        point, vectors, weights = _projection(z, smoothing)
        moves = jnp.broadcast_to(jnp.any(weights > 0, (-2, -1), keepdims=True), z.shape)
        jacobian = ProxJacobian(
            moves.astype(z.dtype),
            operator=lambda d: _in_eigenbasis(vectors, weights, _symmetric(d)),
        )
        return compensated_prox_result(x, v, point, jacobian)

    def project(self, x: Array) -> Array:
        return _projection(_symmetric(x), jnp.zeros_like(x[..., 0]))[0]

    def interior_direction(self, x: Array) -> Array:
        diagonal = jnp.eye(x.shape[-1], dtype=bool).reshape(_matrix_shape(x))
        return (diagonal & (x == 0)).astype(x.dtype)

    def block_average(self, values: Array) -> Array:
        return jnp.broadcast_to(jnp.mean(values, (-2, -1), keepdims=True), values.shape)

    def jacobian_pattern_fn(self, x: Array) -> Array:
        return self.block_average(x)

    def check_shape(self, shape: Shape, against: str) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
            raise ValueError(
                f"q: PositiveSemidefinite needs square matrices on the last two axes, but "
                f"{against} has shape {shape}."
            )


def _matrix_shape(like: Array) -> Shape:
    return (1,) * (like.ndim - 2) + like.shape[-2:]


def _symmetric(z: Array) -> Array:
    return (z + z.mT) / 2


@at_full_precision
def _in_eigenbasis(vectors: Array, weights: Array, direction: Array) -> Array:
    return _symmetric(vectors @ (weights * (vectors.mT @ direction @ vectors)) @ vectors.mT)


@jax.custom_jvp
def _projection(z: Array, smoothing: Array) -> tuple[Array, Array, Array]:
    """The projection, z's eigenvectors, and the divided differences of ramp on its eigenvalues."""
    return _from_spectrum(z, smoothing)[:3]


@_projection.defjvp
def _projection_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    """Löwner's formula, which holds at repeated eigenvalues too."""
    point, vectors, weights, values = _from_spectrum(*primals)
    _, d_value = jax.jvp(
        lambda smoothing: smooth_plus(values, smoothing)[0], primals[1:], tangents[1:]
    )
    change = _in_eigenbasis(vectors, weights, tangents[0]) + _assemble(vectors, d_value)
    return (point, vectors, weights), (change, jnp.zeros_like(vectors), jnp.zeros_like(weights))


def _from_spectrum(z: Array, smoothing: Array) -> tuple[Array, Array, Array, Array]:
    values, vectors = _eigh(z)
    kept, _ = smooth_plus(values, smoothing)
    # For this ramp (r(a) − r(b))/(a − b) = (r(a) + r(b))/(ρ(a) + ρ(b)), with ρ(a) = r(a) + r(−a).
    spread = kept + smooth_plus(-values, smoothing)[0]
    weights = _pair_sums(kept) / safe_divisor(_pair_sums(spread))
    inside = jnp.all(kept == values, -1)[..., None, None]
    point = where(inside, z, _assemble(vectors, kept))
    return point, vectors, weights, values


def _pair_sums(values: Array) -> Array:
    return values[..., :, None] + values[..., None, :]


@at_full_precision
def _assemble(vectors: Array, values: Array) -> Array:
    return _symmetric((vectors * values[..., None, :]) @ vectors.mT)


@jax.custom_jvp
def _eigh(z: Array) -> tuple[Array, Array]:
    """One matrix at a time on a CPU, where batched LAPACK calls can deadlock."""

    def library(z: Array) -> tuple[Array, Array]:
        return tuple(jnp.linalg.eigh(z, symmetrize_input=False))

    def in_turn(z: Array) -> tuple[Array, Array]:
        values, vectors = jax.vmap(sequential_vmap(library))(z.reshape(-1, *z.shape[-2:]))
        return values.reshape(z.shape[:-1]), vectors.reshape(z.shape)

    return lax.platform_dependent(z, cpu=in_turn, default=library)


@_eigh.defjvp
@at_full_precision
def _eigh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Only second derivatives come here. They are NaN where eigenvalues repeat."""
    values, vectors = _eigh(*primals)
    turned = vectors.mT @ tangents[0] @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    own = jnp.eye(values.shape[-1], dtype=bool).reshape(_matrix_shape(vectors))
    apart = jnp.abs(gaps) > epsilon(gaps) ** 0.5 * jnp.max(jnp.abs(values), -1)[..., None, None]
    rates = where(own, 0, 1 / where(apart | own, gaps + own.astype(gaps.dtype), 0))
    return (values, vectors), (jnp.diagonal(turned, 0, -2, -1), vectors @ (rates * turned))
