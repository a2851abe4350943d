"""A NaN in ∇f gives a right answer or says so; one in a row that is left out does no harm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import name_of, slow_after

import jaxvi
from jaxvi import NonNegative, Status, Zero, solve

SOLVERS = [jaxvi.Dense(), jaxvi.Sparse(), jaxvi.Krylov()]


def _spring(x, p):
    stretch = x[1] - x[0]
    return jnp.stack([x[0] - p * np.array([1, 2]), stretch * (1 + jnp.linalg.norm(stretch))])


@pytest.mark.parametrize("solver", slow_after(1, SOLVERS), ids=name_of)
@pytest.mark.slow
def test_a_derivative_through_a_nan_slope_is_right_or_nan(solver):
    def total(p):
        start = np.array([[1, 2.0], [1, 2]])
        sol = solve(_spring, Zero(), start, (p,), linear_solver=solver, method=jaxvi.Newton())
        return sol.x[1].sum(), sol.converged

    for mode in (jax.jacfwd, jax.grad):
        slope, converged = mode(total, has_aux=True)(1.0)
        assert converged
        assert np.isnan(slope) or np.isclose(slope, 3)


def test_an_infinite_slope_is_not_taken_for_0():
    def f(x, p):
        return jnp.array([x[0] - p, jnp.cbrt(x[1] - x[0])])

    slope = jax.grad(lambda p: solve(f, Zero(), np.ones(2), (p,)).check().x[1])(1.0)
    assert np.isnan(slope) or np.isclose(slope, 1)


def test_a_nan_slope_in_a_row_that_a_bound_holds_does_no_harm():
    def f(x, p):
        return jnp.array([x[0] - p, 1 + jnp.linalg.norm(0 * x)])

    assert jax.jacfwd(lambda p: solve(f, NonNegative(), np.ones(2), (p,)).x[0])(2.0) == 1


@pytest.mark.slow
def test_a_nan_slope_in_one_instance_spoils_no_other():
    def totals(p):
        def f(x, p, pull):
            return _spring(x, p) - pull * np.array([[0], [1]])

        start = np.array([[1, 2.0], [1, 2]])
        args = p, np.array([0, 1.0])
        sols = jaxvi.solve_batch(f, Zero(), start, args, in_axes=(None, None, (None, 0)))
        return sols.x[1, 1].sum()

    assert_allclose(jax.grad(totals)(1.0), 3)


@pytest.mark.slow
def test_infeasibility_is_not_claimed_on_a_nan_slope():
    def f(x, homes):
        gaps = x[:, None] - x[None]
        return x - homes + (gaps * jnp.linalg.norm(gaps, axis=-1, keepdims=True)).sum(1) / 10

    for seed in range(3):
        homes = np.random.default_rng(seed).normal(size=(4, 2))
        sol = solve(f, Zero(), homes, (homes,), equalities=lambda x, _: x.mean(0) - 1)
        if sol.converged:
            assert_allclose(f(sol.x, homes), -np.tile(sol.multipliers.equalities / 4, (4, 1)))
        else:
            assert sol.status == Status.NONFINITE
            assert "derivative of f" in sol.message


def test_nor_on_that_of_a_constraint():
    def g(x):
        return 1 - x[0] + jnp.linalg.norm(0 * x)

    assert solve(lambda x: x, Zero(), np.zeros(2), inequalities=g).status != Status.INFEASIBLE


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
@pytest.mark.slow
def test_an_infinite_cost_on_a_masked_entry(solver):
    times = np.array([1, 1.5, np.inf])

    def flow(a, times):
        q = jaxvi.Simplex(3, jnp.isfinite(times))
        return solve(lambda x: times * (1 + a * x), q, np.ones(3), linear_solver=solver).x[0]

    for mode in (jax.jacfwd, jax.grad):
        by_a, by_times = mode(flow, (0, 1))(1.0, times)
        assert_allclose([by_a, *by_times], [-0.2, -1.2, 0.8, 0], atol=1e-12)


def test_an_infinite_limit_in_an_inequality():
    def total(a):
        limits = np.array([1, np.inf])
        return solve(lambda x: x - 5, Zero(), np.zeros(2), inequalities=lambda x: x - a * limits).x

    assert_allclose(jax.jacrev(total)(2.0), [1, 0], atol=1e-12)


def test_check_nash_certifies_nothing_on_a_nan_slope():
    def f(x):  # the slope is −3, which q's curvature of 1 does not make up for
        return (-3 * x[0] + jnp.linalg.norm(0 * x[0][None]),)

    q = jaxvi.Polygonal([-1, 1], [-1, 1])
    check = jaxvi.check_nash(f, q, solve(f, q, (0.0,), tol=1e-9))
    assert not check.certified
    assert np.isnan(check.curvature).all()
