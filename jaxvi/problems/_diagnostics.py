"""The characteristic values of the paper's Table 2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.problems._instance import Instance
from jaxvi.terms.base import Term


class Diagnostics(NamedTuple):
    jacobian_norm: Array  # ‖∇f‖
    inverse_norm: Array  # ‖∇f⁻¹‖
    mu_f: Array  # (4.33): the least eigenvalue of the symmetric part of ∇f
    mu_q: Array  # (4.34): the least slope of ∂q; inf if every entry rests on a kink


def diagnostics(instance: Instance, x: Array) -> Diagnostics:
    """How well conditioned and how strongly monotone a problem is at the vector x.

    μ_q is read off the segments of gph ∂q on which the prox step from x lands. At a solution
    those are the segments through (x, −f(x)). It needs a term that acts on each entry alone.

    >>> market = jaxvi.problems.cournot()
    >>> print(f"{jaxvi.problems.diagnostics(market, jaxvi.solve(*market).x).mu_f:.4f}")
    0.2079
    """
    f, q, _, args = instance
    x = jnp.asarray(x)
    if x.ndim != 1 or not getattr(q, "separable", False):
        raise ValueError("diagnostics needs a vector x, and a q that acts on each entry alone.")
    return _of(jax.jacfwd(f)(x, *args), f(x, *args), q, x)


@jax.jit
def _of(jacobian: Array, fx: Array, q: Term, x: Array) -> Diagnostics:
    singular_values = jnp.linalg.svd(jacobian, compute_uv=False)
    # The added 0 orders the two LAPACK calls: batched and side by side, they can deadlock.
    symmetric = (jacobian + jacobian.T) / 2 + 0 * singular_values[0]
    slope = q.astype(x.dtype).prox_with_jacobian(x, -fx, jnp.ones_like(x)).jacobian.diagonal
    return Diagnostics(
        jacobian_norm=singular_values[0],
        inverse_norm=1 / singular_values[-1],
        mu_f=jnp.linalg.eigvalsh(symmetric)[0],
        mu_q=jnp.min(1 / slope - 1),
    )
