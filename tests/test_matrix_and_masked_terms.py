"""Solves with `PositiveSemidefinite`, and with a masked `Simplex`."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from support import shifted

import jaxvi
from jaxvi import solve


def test_a_nearest_correlation_matrix_agrees_with_alternating_projections():
    given = np.array([[2.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 2]])
    x, debt = given, 0
    for _ in range(500):
        values, vectors = np.linalg.eigh(x - debt)
        projected = vectors * values.clip(0) @ vectors.T
        debt, x = projected - (x - debt), projected + np.diag(1 - projected.diagonal())
    unit_diagonal = {"equalities": lambda x, _: jnp.diag(x) - 1}
    sol = solve(shifted, jaxvi.PositiveSemidefinite(), np.eye(4), (given,), **unit_diagonal)
    assert_allclose(sol.check().x, x, atol=1e-9)


def test_the_semidefinite_derivative_holds_at_repeated_eigenvalues():
    def nearest(given):
        q = jaxvi.PositiveSemidefinite()
        return solve(shifted, q, np.eye(4), (given,), method=jaxvi.Newton(), tol=1e-12).x

    given, move = np.diag([2.0, 2, -1, -1]), np.random.default_rng(0).normal(size=(4, 4))
    differences = (nearest(given + 1e-6 * move) - nearest(given - 1e-6 * move)) / 2e-6
    assert_allclose(jax.jvp(nearest, (given,), (move,))[1], differences, atol=1e-7)


def test_a_masked_entry_is_zero_whatever_f_is_there():
    mask = np.array([[True, True, True], [True, False, True]])
    sol = solve(lambda x: jnp.log(x), jaxvi.Simplex([3.0, 1], mask), np.ones((2, 3)), tol=1e-9)
    assert_allclose(sol.check().x, [[1, 1, 1], [0.5, 0, 0.5]])
