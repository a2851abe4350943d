"""Degenerate problems, warm starts, pivoting, and failures that explain themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import affine, box_residual, users_jit

import jaxvi
from jaxvi import Box, NonNegative, Status, StepKind, Zero, solve

COST = np.random.default_rng(0).integers(1, 4, (4, 5)).astype(float)  # with many ties
LIMITS = {
    "inequalities": lambda x, cost, supply, demand: {"north": x.sum(1) - supply},
    "equalities": lambda x, cost, supply, demand: {"south": (demand - x.sum(0))[None]},
}


def _cost(x, cost, supply, demand):
    return cost


def ship(x0, cost=COST, supply=5.0, demand=4.0, **options):
    args = cost, supply * np.ones(4), demand * np.ones(5)
    return solve(_cost, NonNegative(), x0, args, **LIMITS, **options)


@pytest.mark.slow
def test_degenerate_linear_programs_in_any_units():
    rows = np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))
    rng = np.random.default_rng(1)
    for _ in range(30):
        cost, (money, goods) = rng.integers(1, 4, (4, 5)), 10 ** rng.uniform(-4, 4, 2)
        best = scipy.optimize.linprog(cost.ravel(), rows[0], [5] * 4, rows[1], [4] * 5).fun
        sol = ship(np.zeros((4, 5)), cost * money, 5 * goods, 4 * goods).check()
        assert_allclose(np.sum(cost * sol.x) / goods, best, rtol=1e-10)
        assert sol.stats.newton_steps <= 30


def test_a_solution_is_a_start_that_takes_no_step():
    cold = ship(np.zeros((4, 5)))
    for warm in (ship(cold), ship(cold.x, multipliers=cold.multipliers)):
        assert warm.check().stats.newton_steps == 0
        assert_allclose(warm.x, cold.x)
    with pytest.raises(ValueError, match="multipliers of the inequalities have shape"):
        ship(cold.x, multipliers=({"north": np.zeros(3)}, None))
    with pytest.raises(TypeError, match="pair"):
        ship(cold.x, multipliers=np.zeros(3))


def test_an_infeasible_market_names_its_unmet_row():
    sol = ship(np.zeros((4, 5)), demand=np.array([1, 1, 1, 30, 1]))
    assert sol.status == Status.INFEASIBLE
    assert sol.stats.newton_steps <= 60
    assert "residuals: equalities['south'][0, 3] (30)" in sol.message


def _pull(x, target, cap):
    return x - target


def _ball_and_cap(x, target, cap):
    return jnp.array([x @ x - 1, x[0] - cap])


@pytest.mark.slow
def test_warm_starts_with_curved_switched_off_and_infeasible_constraints():
    def run(x0, target, cap):
        return solve(_pull, NonNegative(), x0, (target, cap), inequalities=_ball_and_cap)

    target = np.array([3.0, 2, -1])
    cold = run(np.zeros(3), target, 0.6).check()
    assert_allclose(cold.x, [0.6, 0.8, 0])
    assert run(cold, target, 0.6).check().stats.newton_steps == 0
    assert run(cold, 1.01 * target, 0.606).check().stats.newton_steps <= 4
    off = run(cold, target, np.inf).check()
    assert_allclose(off.x, np.array([3, 2, 0]) / 13**0.5)
    assert off.multipliers.inequalities[1] == 0
    assert run(cold, target, -0.1).status == Status.INFEASIBLE


def test_a_batch_starts_from_a_batch_and_can_be_indexed():
    def run(x0, axis):
        options = {"equalities": lambda x, *_: x.sum() - 1, "method": jaxvi.Newton(), "tol": 1e-9}
        args, axes = (np.arange(8.0).reshape(4, 2) ** 2, 0), (None, axis, (0, None))
        return jaxvi.solve_batch(_pull, Zero(), x0, args, in_axes=axes, **options)

    sols = run(np.zeros(2), None)
    assert not run(sols, 0).check().stats.newton_steps.any()
    assert sols[1].message == "Converged."
    assert sols[-1].multipliers.equalities == sols.multipliers.equalities[3]
    assert_allclose(sols[1:3].x, sols[np.array([False, True, True, False])].x)
    assert len(list(sols)) == 4
    with pytest.raises(TypeError, match="batch"):
        sols[0][0]


def test_solutions_that_are_not_isolated_stay_near_the_start():
    row = np.array([1.0, -1, 1])
    x = np.array([0.5, 0.3, 0.2])
    for level in np.linspace(0.41, 0.6, 9):
        sol = solve(affine, NonNegative(), x, (np.outer(row, row) / 7, -level * row / 7)).check()
        assert_allclose(sol.x, x + (level - x @ row) * row / 3, atol=2e-3)
        x = np.asarray(sol.x)


def _entropic(x, temperature):
    return temperature * (jnp.log(x) + 1) - jnp.array([0.1, 0.9, 0.4, 0.5])


@pytest.mark.parametrize("t", [0.1, 0.05, 0.02, 0.01])
def test_a_solution_very_near_the_edge(t):
    def logs(t):
        return jnp.log(solve(_entropic, jaxvi.Simplex(), np.full(4, 0.25), (t,)).x)

    def exact(t):
        return jax.nn.log_softmax(jnp.array([0.1, 0.9, 0.4, 0.5]) / t)

    assert_allclose(jax.jvp(logs, (t,), (1.0,)), jax.jvp(exact, (t,), (1.0,)), rtol=1e-8, atol=1e-8)


def test_a_failure_names_its_worst_entries():
    x0 = {"price": np.zeros((2, 3)), "rent": 0.0}
    target = {"price": np.array([[0, 0, 0], [0, 0, 7.0]]), "rent": 2.0}
    options = {"max_steps": 0, "method": jaxvi.Newton(), "tol": 1e-9}
    sol = solve(lambda x: jax.tree.map(jnp.subtract, x, target), Zero(), x0, **options)
    assert sol.message.endswith("residuals: x['price'][1, 2] (7), x['rent'] (2).")


@pytest.mark.slow
def test_pivoting_solves_degenerate_boxes_and_spares_warm_starts():
    rng = np.random.default_rng(0)
    halves, offsets = rng.integers(-2, 3, (200, 12, 12)), rng.integers(-2, 3, (200, 12)) * 1.0
    matrices, upper = (halves - halves.mT) * 1.0, rng.integers(0, 3, (200, 12)) * 1.0
    matrices[100:] += np.eye(12)

    @users_jit
    @jax.vmap
    def run(x0, upper, *data):
        return solve(affine, Box(0, upper), x0, data, history=True, max_steps=30)

    sols = run(0 * upper, upper, matrices, offsets).check()
    assert np.mean(sols.history.kind[:, 1] == StepKind.PIVOTING) > 0.95
    assert np.mean(sols.stats.newton_steps) < 1.2
    for x, u, *data in zip(np.asarray(sols.x), upper, matrices, offsets, strict=True):
        assert box_residual(x, affine(x, *data), 0, u) < 1e-11
    warm = run(sols.x, upper, matrices, 1.001 * offsets).check()[100:]
    assert np.mean(warm.history.kind[:, 1] == StepKind.PIVOTING) < 0.1


def test_an_f_that_cannot_be_one_kernel_takes_the_plain_path():
    def sorted_by(x, matrix):
        return 3 * x + jnp.sort(x) + jnp.linalg.solve(matrix, x) / 10 - 1

    def small(x, matrix):
        return (3 * x + matrix @ x).at[0].add(x[1]).at[2].set(x[2] - 2) - 1

    for f in (sorted_by, small):
        run = users_jit(
            lambda m, f=f: solve(f, Zero(), np.zeros(3), (m,), method=jaxvi.Newton(), tol=1e-9).x
        )
        assert ("xla_cpu_small_call" in run.lower(np.eye(3)).as_text()) == (f is small)
        assert abs(f(run(np.eye(3)), np.eye(3))).max() < 1e-9
