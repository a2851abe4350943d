"""Problems that undamped Newton steps solve, stiff steps, and starts where ∇f is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi

DIODE_SOLUTION = 6.361916e-10, 2.002849


def diode(x):
    return x[0] * jnp.exp(jnp.array([40.0, 46.0]) / x[1]) - jnp.array([0.3, 6.0])


def kinetics(u, last, dt):
    """An implicit Euler step of Robertson's problem."""
    a, b, c = 0.04 * u[0], 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
    return u - last - dt * jnp.stack([b - a, a - b - c, c])


@jax.jit
def euler_step(last, dt):
    return jaxvi.solve(kinetics, jaxvi.NonNegative(), last, (last, dt))


@pytest.mark.slow
def test_a_step_that_raises_the_residual_is_taken_if_it_leads_to_the_root():
    sol = jaxvi.solve(diode, jaxvi.Zero(), np.array([6 * np.exp(-46 / 2.5), 2.5]))
    assert sol.converged
    assert sol.stats.newton_steps < 10
    assert_allclose(sol.x, DIODE_SOLUTION, rtol=1e-6)


def test_a_huge_slope_just_off_a_bound_excuses_no_residual():
    sol = jaxvi.solve(diode, jaxvi.Zero(), np.array([1.15094921e-07, 0.865991115]))
    assert not sol.converged or np.allclose(sol.x, DIODE_SOLUTION, rtol=1e-6, atol=0)


@pytest.mark.slow
def test_regularisation_does_not_bias_an_ill_conditioned_step():
    sol = euler_step(np.array([1e-6, 4e-12, 1 - 1e-6]), 1e9)
    assert sol.converged
    assert sol.stats.newton_steps <= 3
    assert_allclose(sol.x[0], 7.3833e-7, rtol=1e-5)


@pytest.mark.slow
def test_a_stiff_step_in_float32():
    last = np.float32([0.5, 4e-6, 0.5])
    sol = euler_step(last, np.float32(1e3))
    assert sol.converged
    assert_allclose([sol.x[0], sol.x.sum()], [0.35612, last.sum()], rtol=2e-5)


def test_a_sequence_of_stiff_steps_conserves_mass():
    u = np.array([1.0, 0, 0])
    for dt in np.logspace(-6, 12, 37).tolist():
        sol, last = euler_step(u, dt), u
        u = np.asarray(sol.x)
        assert sol.converged
        assert sol.stats.newton_steps <= 8
        assert_allclose(u.sum(), 1, rtol=1e-9)
        assert_allclose(u[2] - last[2], dt * 3e7 * u[1] ** 2, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_start_where_f_has_no_slope(dtype):
    sol = jaxvi.solve(lambda x: x**8 - 1e20, jaxvi.NonNegative(), dtype(0))
    assert sol.converged
    assert_allclose(sol.x, 10**2.5, rtol=1e-6)


def test_a_singular_system_gets_a_solution_near_the_start():
    rng = np.random.default_rng(0)
    factor, x0 = rng.normal(size=(6, 3)), rng.normal(size=6)
    matrix, offset = factor @ factor.T, factor @ rng.normal(size=3)
    sol = jaxvi.solve(lambda x: matrix @ x - offset, jaxvi.Zero(), x0)
    assert sol.converged
    assert_allclose(matrix @ sol.x, offset, atol=1e-8)
    least = np.linalg.norm(np.linalg.pinv(matrix) @ (offset - matrix @ x0))
    assert np.linalg.norm(sol.x - x0) < 1.5 * least


def test_a_stiff_step_that_float32_cannot_resolve_is_not_accepted():
    """The shift of the Newton matrix makes these corrections look 300 times too small."""
    rng = np.random.default_rng(0)
    for _ in range(200):
        first, dt = 10 ** rng.uniform(-6, -3), np.float32(10 ** rng.uniform(10, 11))
        last = np.float32([first, 4e-6 * first, 1 - first])
        sol, exact = euler_step(last, dt), euler_step(np.float64(last), float(dt)).check()
        assert not sol.converged or np.allclose(sol.x, exact.x, rtol=0.03, atol=0)
