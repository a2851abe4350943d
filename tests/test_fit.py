"""Fitting parameters."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, shifted

import jaxvi
from jaxvi import NonNegative, Zero


def test_fit_recovers_costs_and_counts_the_instances_that_fail(capsys):
    demand = np.array([10, 12, np.nan, 15], np.float32)

    def problem(cost):
        def f(x, demand):
            return cost + x + x.sum() - demand

        return f, NonNegative(), np.ones(2, np.float32), (demand,)

    observed = (np.nan_to_num(demand)[:, None] + np.array([0, -3])) / 3  # for costs of 1 and 2
    result = jaxvi.fit(
        lambda x, cost: jnp.sum((x - observed) ** 2, 1),
        problem,
        np.zeros(2, np.float32),
        optax.sgd(0.5),
        steps=120,
        in_axes=(None, None, 0),
        progress=True,
        keep_path=True,
        method=jaxvi.Newton(),
        tol=1e-5,
    )
    assert_allclose(result.params, [1, 2], atol=1e-3)
    assert_array_equal(result.failures, np.ones(121))
    assert_array_equal(result.path[-1], result.params)
    assert result.losses[-1] < 1e-6 < result.losses[0]
    assert "120/120" in capsys.readouterr().err


def _fit(loss=lambda x, p: x, optimizer=None, steps=1):
    problem = lambda p: (shifted, Zero(), np.zeros(2), (p,))  # noqa: E731
    options = {"steps": steps, "method": jaxvi.Newton(), "tol": 1}
    return jaxvi.fit(loss, problem, 1.0, optimizer or optax.sgd(1), **options)


def test_fit_starts_each_solve_from_the_last():
    assert _fit(lambda x, p: x.sum(), optax.sgd(0.0)).solution.check().stats.newton_steps == 0


@pytest.mark.parametrize("optimizer", [optax.sgd(0.05), optax.lbfgs()], ids=["sgd", "lbfgs"])
def test_fit_leaves_out_rows_with_missing_values(optimizer):
    inputs = np.array([1, 2, np.nan, 3, np.inf, 1])
    targets = np.array([2, 4, np.nan, 6, np.inf, np.nan])
    result = jaxvi.fit(
        lambda x, p: (x - targets) ** 2 + 0 * p * targets,
        lambda p: (lambda x, b: x - b, jaxvi.Zero(), 0.0, (p * inputs,)),
        1.0,
        optimizer,
        steps=40,
        in_axes=(None, None, 0),
        **QUICK,
    )
    assert_allclose(result.params, 2, rtol=1e-8)
    assert (result.failures == 3).all()


def test_fit_says_so_if_it_never_moves():
    def problem(p):
        return lambda x: x - p, jaxvi.Zero(), 0.0, ()

    with pytest.warns(UserWarning, match="the gradient of the loss is not finite"):
        result = jaxvi.fit(
            lambda x, p: x + jnp.sqrt(p - 1), problem, 1.0, optax.sgd(0.1), steps=2, **QUICK
        )
    assert result.params == 1


def test_fit_accumulates_gradients_with_multi_steps():
    result = jaxvi.fit(
        lambda x, _: (x - 3) ** 2,
        lambda p: (lambda x: x - p, jaxvi.Zero(), 0.0, ()),
        1.0,
        optax.MultiSteps(optax.sgd(0.25), 2),
        steps=4,
        keep_path=True,
        **QUICK,
    )
    assert_allclose(result.path, [1, 1, 2, 2, 2.5])
