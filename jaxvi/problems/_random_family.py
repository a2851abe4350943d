"""The random monotone problems of the paper's section 6.2."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxvi._arrays import is_traced
from jaxvi._backend.precision import at_full_precision
from jaxvi.problems._instance import Instance, require_size
from jaxvi.terms.polygonal import Polygonal

_MAX_PIECES = 10


def _field(x: Array, gram: Array, skew: Array, factor: Array) -> Array:
    image = gram @ x
    return 4 * factor * (x @ image) * image + skew @ x


def random_family(key: Array, n: int, beta: ArrayLike, *, factor: ArrayLike = 0.25) -> Instance:
    """f = ∇h + (C − Cᵀ)x with h = factor·(xᵀAx)² and A = βCCᵀ/n, and a random `Polygonal`.

    It is drawn on the device, so `jax.vmap` over keys makes a batch. Each instance has exactly
    one solution, which is the harder to find the smaller β is.

    >>> instance = jaxvi.problems.random_family(jax.random.key(0), n=20, beta=1.0)
    >>> print(jaxvi.solve(*instance).converged)
    True

    Args:
        key: A PRNG key.
        n: The number of unknowns.
        beta: β.
        factor: The paper prints 1, but its Tables 2 and 3 fit 1/4.
    """
    require_size("n", n)
    if not is_traced(beta) and not 0 < beta < jnp.inf:  # type: ignore[operator]
        raise ValueError(f"beta must be positive and finite, not {beta}.")
    return _draw(key, n, beta, factor)


@functools.partial(jax.jit, static_argnames="n")
@at_full_precision
def _draw(key: Array, n: int, beta: Array, factor: Array) -> Instance:
    matrix_key, piece_key, xi_key, eta_key = jax.random.split(key, 4)
    matrix = jax.random.uniform(matrix_key, (n, n), minval=-1, maxval=1)
    pieces = jax.random.randint(piece_key, (n, 1), 1, _MAX_PIECES + 1).astype(float)
    xi_draws = jax.random.uniform(xi_key, (n, 2 * _MAX_PIECES))
    eta_draws = jax.random.uniform(eta_key, (n, 2 * _MAX_PIECES))

    # Column j leads to breakpoint j. Sloped and vertical segments alternate, as in (6.48).
    j = jnp.arange(2 * _MAX_PIECES, dtype=float)[None]
    used = j < 2 * pieces
    xi_steps = jnp.where(
        j == 0, pieces * (xi_draws - 0.5), jnp.where(used & (j % 2 == 1), xi_draws, 0)
    )
    eta_steps = jnp.where(j == 0, -1.5 * pieces * eta_draws, jnp.where(used, eta_draws, 0))
    q = Polygonal(_running_sum(xi_steps), beta * _running_sum(eta_steps))
    args = beta / n * (matrix @ matrix.T), matrix - matrix.T, jnp.asarray(factor, float)
    return Instance(Partial(_field), q, jnp.zeros(n), args)


def _running_sum(steps: Array) -> Array:
    """In order, because a parallel `cumsum` can round a step of 0 into a decrease."""
    _, sums = jax.lax.scan(lambda total, step: (total + step,) * 2, 0 * steps[:, 0], steps.T)
    return sums.T
