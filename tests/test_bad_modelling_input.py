"""Mistakes in calls of the modelling tools, and in the terms that they use."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import shifted

import jaxvi
from jaxvi import Zero, follow, solve, solve_all


def _cubic(x, t):
    return x**3 - 3 * x - t


def _fit(loss=lambda x, p: x, optimizer=None, steps=1):
    problem = lambda p: (shifted, Zero(), np.zeros(2), (p,))  # noqa: E731
    options = {"steps": steps, "method": jaxvi.Newton(), "tol": 1}
    return jaxvi.fit(loss, problem, 1.0, optimizer or optax.sgd(1), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxvi.coulomb(3, 0.5), "velocity must be a function"),
        (lambda: solve(*jaxvi.coulomb(jnp.sin, 0.5), np.zeros((2, 4))), r"\(contacts, 2\)"),
        (lambda: solve(*jaxvi.coulomb(jnp.ravel, 0.5), np.zeros((2, 3))), "impulse's shape"),
        (lambda: solve(*jaxvi.coulomb(jnp.sin, -1), np.zeros((2, 3))), "mu must be"),
        (lambda: follow(_cubic, Zero(), 0.0, span=(1, 1)), "span must be"),
        (lambda: follow(_cubic, Zero(), 0.0, span=(0, 1), toll=1), "unknown options: toll"),
        (lambda: jax.jit(lambda x: follow(_cubic, Zero(), x, span=(0, 1)))(0.0), "outside jit"),
        (lambda: solve_all(jnp.sin, Zero(), 0.0, starts=0), "starts must be"),
        (lambda: jax.jit(lambda x: solve_all(jnp.sin, Zero(), x))(0.0), "outside jit"),
        (lambda: _fit(optimizer=optax.sgd), "optimizer must be"),
        (lambda: _fit(steps=1.5), "steps must be"),
        (_fit, "loss must return a scalar"),
        (lambda: solve(jnp.sin, jaxvi.PositiveSemidefinite(), np.ones((2, 3))), "square"),
        (lambda: solve(jnp.sin, jaxvi.Simplex(mask=[0, 0]), np.ones(2)), "mask must leave"),
        (lambda: solve(jnp.sin, jaxvi.Simplex(mask=[1, 0, 1]), np.ones(2)), "mask has shape"),
        (lambda: solve(jnp.sin, Zero(), 0.0, gradient_smoothing=-1), "gradient_smoothing"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
