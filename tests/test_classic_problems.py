"""Published problems and standard applications, with default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import NASH5_SOLUTION, affine, box_residual, nash5

import jaxvi
from jaxvi import NonNegative, Simplex, solve


def kojima_shindo(x):
    a, b, c, d = x
    return [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]


def mathiesen(x):
    a, b, c, d = x
    return [
        c + d - b,
        a - (4.5 * c + 2.7 * d) / (b + 1),
        5 - a - (0.5 * c + 0.3 * d) / (c + 1),
        3 - a,
    ]


def watson(x):
    offset = x - jnp.arange(5) + 1
    return 2 * offset * jnp.exp(offset @ offset)


def bimatrix(x):
    payoffs = np.array([[30.0, 20], [10, 25]])
    return jnp.concatenate([payoffs @ x[2:], payoffs @ x[:2]]) - 1


COMPLEMENTARITY = {
    "Kojima-Shindo": (kojima_shindo, [[0] * 4, [1] * 4, [100] * 4, [1, 0, 1, 0], [0, 1, 1, 0]]),
    "Billups": (lambda x: (x - 1) ** 2 - 1.01, [0, 0.1, 0.9, 3]),
    "Mathiesen": (mathiesen, [[1] * 4, [100, 1, 15, 4]]),
    "Watson": (watson, [[0] * 5, [2] * 5]),
    "Murty": (lambda x: x + 2 * np.triu(np.ones((40, 40)), 1) @ x - 1, [[0] * 40]),
    "Aggarwal": (bimatrix, [[0] * 4, [3, 1, 0.2, 8]]),
    "Murphy-Sherali-Soyster": (nash5, [[0] * 5, [1e4] * 5]),
}


@pytest.mark.parametrize("name", COMPLEMENTARITY)
def test_complementarity_problem(name):
    f, starts = COMPLEMENTARITY[name]
    for start in starts:
        sol = solve(f, NonNegative(), start, tol=1e-8).check()
        assert box_residual(sol.x, f(np.asarray(sol.x))) <= 1.001e-8
        assert np.all(sol.x >= 0)
    if f is nash5:
        assert_allclose(sol.x, NASH5_SOLUTION, atol=1e-6)


def test_a_tolerance_out_of_reach_stalls():
    assert solve(nash5, NonNegative(), [10] * 5, tol=1e-30).status == jaxvi.Status.STALLED


def test_tresca_friction():
    f, q, x0, args = jaxvi.problems.friction(8)
    u = np.asarray(solve(f, q, x0, args).check().x)
    force, slip = -np.asarray(f(u, *args)), np.linalg.norm(u, axis=-1)
    assert 0 < np.mean(slip == 0) < 1
    assert np.all(np.linalg.norm(force[slip == 0], axis=-1) <= q.weight)
    assert_allclose(force[slip > 0], q.weight * u[slip > 0] / slip[slip > 0, None], atol=1e-8)


@pytest.mark.slow
def test_contact_with_a_singular_matrix():
    rng = np.random.default_rng(0)
    contacts, mu = rng.normal(size=(36, 12)), rng.uniform(0.1, 0.9, 12)
    matrix, offset = contacts @ contacts.T, contacts @ rng.normal(size=12)
    sol = solve(
        lambda r: affine(r.ravel(), matrix, offset).reshape(r.shape),
        jaxvi.SecondOrderCone(mu),
        np.zeros((12, 3)),
        tol=1e-9,
    )
    r = np.asarray(sol.check().x)
    u = affine(r.ravel(), matrix, offset).reshape(r.shape)
    assert np.all(np.linalg.norm(r[:, 1:], axis=1) <= mu * r[:, 0] + 1e-12)
    assert np.all(mu * np.linalg.norm(u[:, 1:], axis=1) <= u[:, 0] + 1e-8)
    assert abs(np.sum(r * u)) < 1e-7


@pytest.mark.slow
def test_zero_sum_matrix_games_from_a_vertex():
    game = jaxvi.nash(lambda x, a: x[0] @ a @ x[1], lambda x, a: -x[0] @ a @ x[1])
    for seed in range(10):
        payoff = np.random.default_rng(seed).normal(size=(12, 9))
        row, column = solve(game, Simplex(), (np.eye(12)[0], np.eye(9)[0]), (payoff,)).check().x
        assert (row @ payoff).max() - (payoff @ column).min() < 1e-9
        assert_allclose([row.sum(), column.sum()], 1, atol=1e-14)
        assert row.min() == 0


def test_braess_network():
    links = np.array([[1.0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 0, 1], [0, 1, 1]])

    def path_times(flow):
        return (np.array([0, 50, 50, 10, 0]) + np.array([10, 1, 1, 1, 10]) * (links @ flow)) @ links

    sol = solve(path_times, Simplex(6), [6, 0, 0]).check()
    assert_allclose(sol.x, 2)
    assert_allclose(path_times(sol.x), 92)


def test_lasso_against_coordinate_descent():
    rng = np.random.default_rng(0)
    design, observed = rng.normal(size=(20, 40)), rng.normal(size=20)
    expected = np.zeros(40)
    for _ in range(1500):
        for j, column in enumerate(design.T):
            pull = column @ (observed - design @ expected + column * expected[j])
            expected[j] = np.sign(pull) * max(abs(pull) - 1.5, 0) / (column @ column)
    sol = solve(lambda x: design.T @ (design @ x - observed), jaxvi.L1(1.5), np.zeros(40))
    assert_allclose(sol.check().x, expected, atol=1e-8)
    assert np.array_equal(sol.x == 0, expected == 0)


def river_basin():
    linear, quadratic = [0.1, 0.12, 0.15], [0.01, 0.05, 0.01]
    pollution = np.array([[6.5, 5, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75]

    def cost(i):
        return lambda x: (linear[i] + quadratic[i] * x[i] - 3 + 0.01 * sum(x)) * x[i]

    return jaxvi.nash(*map(cost, range(3))), lambda x: pollution @ jnp.array(x) - 100


def test_river_basin_game():
    game, limits = river_basin()
    sol = solve(game, NonNegative(), (0, 0, 0), inequalities=limits).check()
    assert_allclose(sol.x, [21.146, 16.027, 2.724], atol=3e-3)
    assert_allclose(sol.multipliers.inequalities, [0.574, 0], atol=1e-3)
    assert sol.multipliers.equalities is None
    assert jaxvi.check_nash(game, NonNegative(), sol, inequalities=limits).certified


@pytest.mark.slow
def test_hock_schittkowski_71_with_both_kinds_of_constraint():
    def objective(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    g, h = (lambda x: 25 - x.prod()), (lambda x: {"sphere": x @ x - 40})
    sol = solve(jax.grad(objective), jaxvi.Box(1, 5), [1, 5, 5, 1], inequalities=g, equalities=h)
    x, (lam, mu) = jax.device_get((sol.check().x, sol.multipliers))
    assert_allclose(objective(x), 17.0140173, rtol=1e-8)
    stationarity = jax.jit(jax.grad(lambda x: objective(x) + lam * g(x)))(x) + mu["sphere"] * 2 * x
    assert box_residual(x, stationarity, 1, 5) < 1e-9
    assert lam > 0


@pytest.mark.slow
def test_linear_program_with_redundant_constraints():
    rng = np.random.default_rng(0)
    cost, supply, demand = rng.random((4, 5)), np.full(4, 5.0), np.full(5, 4.0)

    def balance(x):
        return x.sum(1) - supply, x.sum(0) - demand

    sol = solve(lambda x: cost, NonNegative(), np.zeros((4, 5)), equalities=balance).check()
    rows = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    best = scipy.optimize.linprog(cost.ravel(), A_eq=rows, b_eq=np.r_[supply, demand])
    assert_allclose(np.sum(cost * sol.x), best.fun)


@pytest.mark.slow
def test_infeasible_constraints_get_an_honest_status():
    sol = solve(lambda x: x, NonNegative(), [1, 1], inequalities=lambda x: x.sum() + 1)
    assert sol.status == jaxvi.Status.INFEASIBLE
    assert "constraints" in sol.message


def _beside_a_rival(cost):
    return jaxvi.nash(lambda x: cost(x[0]), lambda x: x[1] ** 2)


HILL = _beside_a_rival(lambda y: -(y**2))
OVAL_HILL = _beside_a_rival(lambda y: -(y[0] ** 2) - y[1] ** 2 / 2)


@pytest.mark.parametrize(
    ("game", "q", "start", "verdict"),
    [
        (HILL, jaxvi.Box(-1, 1), 1.0, (True, False)),
        (HILL, jaxvi.Box(-1, 1), 0.0, (False, True)),
        (HILL, jaxvi.Box(0, 1), 0.0, (False, False)),  # on a bound, with no force
        (_beside_a_rival(lambda y: y**3), jaxvi.Zero(), 0.0, (False, False)),
        (OVAL_HILL, jaxvi.Ball(1.0), np.array([1.0, 0]), (True, False)),
        (OVAL_HILL, jaxvi.Ball(1.0), np.array([0, 1.0]), (False, True)),
    ],
)
def test_check_nash(game, q, start, verdict):
    terms = q, jaxvi.Zero()
    check = jaxvi.check_nash(game, terms, solve(game, terms, (start, 0.0)))
    assert (check.certified, check.refuted) == verdict
    assert_allclose(check.curvature[1], 2)


def test_a_list_of_strategies_serves_as_a_tuple():
    game = jaxvi.nash(lambda x: jnp.sum((x[0] - 1) ** 2), lambda x: jnp.sum((x[1] - x[0][0]) ** 2))
    assert_allclose(solve(game, jaxvi.Zero(), [np.zeros(2), np.zeros(3)]).x[1], 1)
