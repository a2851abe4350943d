"""Weights on the rows of f, and signs on equations, change no solution, so they must lose none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import box_residual, flat_problem, slow_after

import jaxvi
from jaxvi.linear.coloring import Coloring
from jaxvi.linear.jacobian import EntryPairs, Jacobian
from jaxvi.linear.row_weights import monotone_weights

SIZE = 16


def monotone_matrix(rng, kind):
    a, b = rng.normal(size=(2, SIZE, SIZE))
    if kind == "linear program":
        a[: SIZE // 2, : SIZE // 2] = a[SIZE // 2 :, SIZE // 2 :] = 0
    if kind == "sparse":
        a, b = (m * (rng.random(m.shape) < 0.15) for m in (a, b))
    symmetric = b @ b.T
    return {
        "definite": symmetric / SIZE + a - a.T,
        "sparse": symmetric + a - a.T,
        "low rank": b[:, :5] @ b[:, :5].T,
        "triangular": np.triu(symmetric) + np.triu(symmetric, 1),
    }.get(kind, a - a.T)


@pytest.mark.parametrize("cubic", slow_after(1, [0.0, 0.1]))
def test_weights_never_lose_a_solution_of_a_monotone_problem(cubic):
    def f(x, matrix, offset):
        return matrix @ x + offset + (cubic * x**3 if cubic else 0)

    @jax.jit
    def solve(weights, lower, upper, x0, *data):
        return jaxvi.solve(lambda x: weights * f(x, *data), jaxvi.Box(lower, upper), x0)

    rng = np.random.default_rng(0)
    for kind in ["definite", "sparse", "low rank", "triangular", "skew", "linear program"] * 10:
        matrix, side = monotone_matrix(rng, kind), rng.integers(-1, 2, SIZE)
        root = np.where(side == 0, rng.uniform(0, 2, SIZE), 1 + side)
        lower = np.where((side >= 0) & (rng.random(SIZE) < 0.2), -np.inf, 0)
        upper = np.where((side == 1) | (rng.random(SIZE) < 0.3), 2, np.inf)
        offset = -side * rng.uniform(0, 2, SIZE) - f(root, matrix, 0)
        x0 = rng.integers(2) * rng.uniform(0, 2, SIZE)
        sol = solve(10 ** rng.uniform(-3, 3, SIZE), lower, upper, x0, matrix, offset)
        assert sol.converged, kind
        assert box_residual(sol.x, f(sol.x, matrix, offset), lower, upper) < 1e-6, kind


@pytest.mark.parametrize(
    ("cubic", "constrained"), slow_after(2, [(0.0, False), (1.0, True), (10.0, False)])
)
@pytest.mark.slow
def test_negated_and_weighted_equations_are_solved_as_often_as_written(cubic, constrained):
    rng, index = np.random.default_rng(1), np.arange(SIZE)
    lower, normals = np.where(index % 2, -np.inf, 0), rng.normal(size=(6, 4))
    is_equation = np.isinf(lower) & (index >= 4)  # the constraints act on the first four
    options = {"inequalities": lambda x: normals @ x[:4] - 20} if constrained else {}

    def f(x, matrix, offset):
        return matrix @ x + offset + (cubic * (index < 8) * x**3 if cubic else 0)

    @jax.jit
    def solve(weights, x0, *data):
        return jaxvi.solve(lambda x: weights * f(x, *data), jaxvi.Box(lower), x0, **options)

    solved = []
    for kind in ["definite", "sparse", "low rank", "triangular", "skew", "linear program"] * 10:
        matrix, is_active = monotone_matrix(rng, kind), (lower == 0) & (rng.random(SIZE) < 0.5)
        root = np.where(is_active, 0, rng.uniform(0, 2, SIZE))
        data = matrix, is_active * rng.random(SIZE) - f(root, matrix, 0)
        x0 = rng.integers(2) * rng.uniform(0, 2, SIZE)
        for _ in range(4 * bool(solve(np.ones(SIZE), x0, *data).converged)):
            factors = rng.choice([-1, 1], SIZE) * 10 ** rng.uniform(-3, 3, SIZE)
            sol = solve(np.where(is_equation, factors, 1), x0, *data)
            solved.append(bool(sol.converged))
            fx = np.array(f(sol.x, *data))
            fx[:4] += sol.multipliers.inequalities @ normals if constrained else 0
            assert not sol.converged or box_residual(sol.x, fx, lower) < 1e-6, kind
    assert len(solved) >= 230
    assert np.mean(solved) >= 0.99


def test_an_equation_s_own_sign_is_tried_first():
    """Newton's method stalls where |f| is least. Downhill from there lies a minimum."""

    def f(x):
        return (x**2 - 1) * ((x - 0.3) ** 2 + 0.05)

    solve = jax.jit(lambda sign: jaxvi.solve(lambda x: sign * f(x), jaxvi.Zero(), 0.2).check())
    assert solve(1.0).info.attempts > 1
    assert_allclose([solve(1.0).x, solve(-1.0).x], [1, -1])


@jax.jit
def fitted_weights(matrix):
    return weights_for(EntryPairs.of_matrix(matrix))


def weights_for(pairs):
    q = flat_problem(jnp.positive, jaxvi.Zero(), SIZE).q
    ones, yes = jnp.ones(SIZE), jnp.array(True)
    return monotone_weights(pairs, q, ones, yes, yes)


def test_the_weights_that_hide_monotonicity_are_found_in_any_units_of_x():
    rng = np.random.default_rng(0)
    weights, units = 10 ** rng.uniform(-3, 3, (2, SIZE))
    found = fitted_weights(monotone_matrix(rng, "skew") * units / weights[:, None])
    assert_allclose(found / found[0], weights * units / (weights * units)[0], rtol=1e-6)


def test_rows_keep_their_weights_if_no_others_make_f_more_monotone():
    rng = np.random.default_rng(0)
    assert_array_equal(fitted_weights(monotone_matrix(rng, "definite")), 1)
    assert_array_equal(fitted_weights(rng.normal(size=(SIZE, SIZE)) * (1 - np.eye(SIZE))), 1)


@pytest.mark.parametrize("long_rows", [0, 2])
def test_a_sparse_format_gives_the_weights_of_a_dense_one(long_rows):
    rng = np.random.default_rng(0)
    upper = np.triu(rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.12), 1)
    upper += np.eye(SIZE, k=1)
    upper[:long_rows, long_rows:] = rng.normal(size=(long_rows, SIZE - long_rows))
    matrix = (upper - upper.T + np.diag(rng.random(SIZE))) / 10 ** rng.uniform(-3, 3, (SIZE, 1))
    matrix[5, 4] = 0  # so that the pattern is not symmetric
    coloring = Coloring(scipy.sparse.csr_array(matrix != 0))
    assert len(coloring.long_rows) == long_rows

    pairs = coloring.entry_pairs(Jacobian(lambda v: matrix @ v, jnp.ones(SIZE)))
    assert_allclose(pairs.diagonal, matrix.diagonal())
    assert_allclose(pairs.sum_rows(pairs.entry * pairs.mirror), (matrix * matrix.T).sum(1))
    assert_allclose(weights_for(pairs), expected := fitted_weights(matrix), rtol=1e-6)
    assert np.ptp(np.log10(expected)) > 3


def capacity_market(v, invest, cost, available, demand, hours):
    """Stated for each MWh. It is monotone once the rows are multiplied by their hours."""
    return {
        "capacity": invest - hours @ (available * v["rent"]),
        "output": cost + v["rent"] - v["price"][:, None],
        "rent": available * v["capacity"] - v["output"],
        "shed": 3000 - v["price"],
        "price": v["output"].sum(-1) + v["shed"] - demand,
    }


def least_cost_capacity(invest, cost, available, demand, hours):
    """The planner's linear program, in capacity, output and shed load."""
    count, kinds = available.shape
    limits = np.c_[-available.reshape(-1, 1) * np.tile(np.eye(kinds), (count, 1))]
    limits = np.c_[limits, np.eye(count * kinds), np.zeros((count * kinds, count))]
    supply = np.c_[np.zeros((count, kinds)), np.kron(np.eye(count), np.ones(kinds)), np.eye(count)]
    costs = np.r_[invest, (hours[:, None] * cost).ravel(), 3000 * hours]
    bounds = np.r_[np.zeros(count * kinds), -demand]
    return scipy.optimize.linprog(costs, np.r_[limits, -supply], bounds).x[:kinds]


@pytest.mark.parametrize(("scenarios", "periods"), slow_after(1, [(5, 6), (20, 12)]))
@pytest.mark.slow
def test_a_capacity_market_that_is_stated_for_each_hour(scenarios, periods):
    rng, count = np.random.default_rng(0), scenarios * periods
    invest, durations = np.array([4.2e5, 1.9e5, 9e4, 1.1e5]), np.arange(1, 2 * periods, 2)
    hours = np.tile(8760 * durations / durations.sum() / scenarios, scenarios)
    for _ in range(4):
        cost = np.repeat([10, 30, 55, 0] * rng.lognormal(0, 0.3, (scenarios, 4)), periods, 0)
        available = np.c_[np.ones((count, 3)), rng.beta(2, 3, count)]
        demand = np.outer(rng.lognormal(0, 0.1, scenarios), np.linspace(6e4, 2.5e4, periods))
        args = invest, cost, available, demand.ravel(), hours
        zero, zeros = np.zeros(count), np.zeros((count, 4))
        x0 = {"capacity": np.zeros(4), "output": zeros, "rent": zeros, "shed": zero, "price": zero}
        sol = jaxvi.solve(capacity_market, jaxvi.NonNegative(), x0, args)
        assert sol.converged
        assert_allclose(sol.x["capacity"], least_cost_capacity(*args), rtol=1e-6, atol=1e-3)
