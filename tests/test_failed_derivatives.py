"""The derivative of a failed instance: NaN, but 0 for a tangent or a cotangent that is 0."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, slow_after

import jaxvi
from jaxvi import NonNegative, solve

NAN = np.nan


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_with_default_settings(dtype):
    slope = jax.grad(lambda p: solve(lambda x: jnp.exp(x) - p, jaxvi.Zero(), dtype(1)).x)
    assert_allclose([slope(dtype(2)), slope(dtype(-1))], [0.5, NAN], rtol=1e-5)


def test_no_tangent_or_cotangent_cancels():
    def x_of(p):
        """The first entry has no root, and a bound holds the second."""
        q = jaxvi.Box(np.array([-np.inf, 0]))
        return solve(lambda x: jnp.array([x[0] ** 2 - p.sum(), 1]), q, np.ones(2), **QUICK).x

    p = np.array([-1.0, -2.0])
    _, pull_back = jax.vjp(x_of, p)
    for v, expected in ([1, -1], NAN), ([0, 1e-300], NAN), ([0, 0], 0):
        assert_array_equal(jax.jvp(x_of, (p,), (np.array(v, float),))[1], [expected] * 2)
        assert_array_equal(pull_back(np.array(v, float))[0], [expected] * 2)


@pytest.mark.slow
def test_a_bound_and_the_multipliers():
    def both(upper):
        q, short = jaxvi.Box(0, upper), lambda x: 2 - x
        sol = solve(lambda x: x, q, 0.0, inequalities=short)
        return jnp.array([sol.x, sol.multipliers.inequalities])

    assert_allclose([jax.jacrev(both)(upper) for upper in (1.0, 3.0)], [[NAN, NAN], [0, 0]])


def _sometimes_unsolvable(x, own, shared):
    return own[0] * x - shared * own[1]


def _solve_all(route, own, shared, **options):
    problem = _sometimes_unsolvable, NonNegative(), 1.0
    if route == "vmap":
        return jax.vmap(lambda own: solve(*problem, (own, shared), **options))(own)
    return jaxvi.solve_batch(*problem, (own, shared), in_axes=(None, None, (0, None)), **options)


OWN = np.array([[1, 2.0], [NAN, 1], [0, 1], [4, 2.0]])


@pytest.mark.parametrize("route", slow_after(1, ["vmap", "batch", "jit batch"]))
@pytest.mark.slow
def test_bad_instances_do_not_spoil_gradients(route):
    own = np.tile(OWN, (150, 1))  # more than one group

    def loss(own, shared, is_used):
        sols = _solve_all(route, own, shared)
        return jnp.sum(jnp.where(is_used, sols.x, 0)), sols

    gradient = jax.grad(loss, (0, 1), has_aux=True)
    gradient = jax.jit(gradient) if "jit" in route else gradient
    is_good = np.tile([True, False, False, True], 150)
    (by_own, by_shared), sols = gradient(own, 3.0, is_good)
    assert_array_equal(sols.converged, is_good)
    assert_allclose(sols.x[np.array([0, -1])], [6, 1.5])
    assert_allclose(by_shared, 150 * 2.5)
    assert_allclose(by_own, [[-6, 3], [0, 0], [0, 0], [-3 / 8, 3 / 4]] * 150)
    (by_own, by_shared), _ = gradient(own, 3.0, np.ones(600, bool))
    assert np.isnan(by_shared)
    assert_allclose(by_own, [[-6, 3], [NAN, NAN], [NAN, NAN], [-3 / 8, 3 / 4]] * 150)
    _, forward = jax.jvp(lambda shared: _solve_all(route, own, shared).x, (3.0,), (1.0,))
    assert_allclose(forward, [2, NAN, NAN, 0.5] * 150)


def test_the_jacobian_of_a_batch_is_nan_only_in_a_failed_instance_s_own_block():
    for mode in jax.jacfwd, jax.jacrev:
        found = mode(lambda own: _solve_all("batch", own, 3.0, **QUICK).x)(OWN)[..., 1]
        assert_allclose(found, np.diag([3, NAN, NAN, 0.75]))


def test_a_masked_batch_in_which_all_fail():
    def loss(shared):
        sols = _solve_all("vmap", OWN[1:3], shared, **QUICK)
        return jnp.where(sols.converged, sols.x, 0).sum() + shared

    assert jax.grad(loss)(3.0) == 1


@pytest.mark.parametrize(
    ("outer", "inner"),
    slow_after(1, itertools.product([jax.jacfwd, jax.jacrev], [jax.jacrev, jax.jacfwd])),
)
def test_second_derivatives(outer, inner):
    def loss(shared, is_used):
        x = _solve_all("vmap", OWN, shared**2, **QUICK).x
        return jnp.where(is_used, x, 0).sum()

    second = jax.jit(outer(inner(loss)))
    assert_allclose(second(3.0, np.array([True, False, False, True])), 5)
    assert np.isnan(second(3.0, np.ones(4, bool)))
