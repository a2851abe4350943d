"""Points that look like solutions and are not, and solutions that do not look it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import affine, name_of, resting_string, string

import jaxvi
from jaxvi import Box, NonNegative, Polygonal, Zero, solve

single = np.float32
SCALARS = {  # f, the start, and the root or None
    "a far start": (lambda x: 1e-12 * (jnp.exp(x) - 2), 40, np.log(2)),
    "a flat start": (
        lambda x: 10 * (1 - jnp.exp(x / 4 - 15)) + 5 * (jnp.exp(x / 4 - 20) - 1),
        0,
        4 * (15 - np.log(2 - np.exp(-5))),
    ),
    "a triple root at 0": (lambda x: x**3, 1, 0),
    "a double root at 0, beside a 1": (lambda x: 1 - jnp.cos(x), 1, 0),
    "a double root, expanded": (lambda x: x * x - 2 * x + 1, 3, 1),
    "a root at 0 but for rounding": (lambda x: 0.3 * jnp.exp(x) - 0.1 - 0.2, 3, 0),
    "a small root beside a 1": (lambda x: jnp.exp(x) - 1 - 1e-9, 3, 1e-9),
    "small x, and no root": (lambda x: (x / 1e-6) ** 2 + 1, 3e-6, None),
    "f saturates": (lambda x: jnp.tanh(x) - 1, 1, None),
    "f has saturated": (lambda x: jnp.tanh(x + 40) - 1, 0, None),
    "it has within a branch": (
        lambda x: jax.lax.cond(x > -1e9, lambda: jnp.tanh(x + 40) - 1, lambda: 0 * x - 2),
        0,
        None,
    ),
    "f has underflowed": (lambda x: jnp.exp(-((x - 40) ** 2)), 0, None),
}


def _scalar(x, kind):
    return jax.lax.select_n(kind, *(f(x) for f, _, _ in SCALARS.values()))


@pytest.mark.parametrize("dtype", [np.float64, single])
@pytest.mark.parametrize("name", SCALARS)
def test_scalar_equations(name, dtype):
    _, start, root = SCALARS[name]
    sol = solve(_scalar, Zero(), dtype(start), (np.int32(list(SCALARS).index(name)),))
    assert sol.converged == (root is not None)
    if root is not None:
        error = np.finfo(dtype).eps ** (0.5 if "double" in name else 1)
        assert abs(sol.x - root) <= 16 * error * max(root, 1)


def test_a_flat_f_is_balanced_by_q():
    sol = solve(lambda x: -3.0, Polygonal([0, 10, 20], [1, 1, 10]), 0)
    assert_allclose(sol.check().x, 110 / 9)


def test_small_x_and_stiff_contacts_in_float32():
    rng = np.random.default_rng(0)
    links = rng.normal(size=(100, 2, 2))
    matrices, loads = 1e9 * (links @ links.mT + np.eye(2) / 4), 1000 * rng.normal(size=(100, 2))
    matrices[0], loads[0] = 1e9 * np.array([[1, 1], [1, 2]]), (2000, 1000)
    data = single(matrices), single(-loads)
    sols = jaxvi.solve_batch(
        affine, NonNegative(), np.zeros(2, single), data, in_axes=(None, None, 0)
    )
    for x, matrix, load in zip(np.asarray(sols.check().x), matrices, loads, strict=True):
        root = np.linalg.cholesky(matrix)
        expected = scipy.optimize.nnls(root.T, np.linalg.solve(root, load))[0]
        assert_allclose(x, expected, atol=1e-10)
    assert_allclose(sols.x[0], [2e-6, 0], rtol=1e-5)


@pytest.mark.parametrize("n", [2000, 20_000])
@pytest.mark.slow
def test_an_ill_conditioned_string_in_float32(n):
    sol = solve(string, Box(-0.3, np.inf), np.zeros(n, single), (10.0,), max_steps=150)
    if sol.converged:
        assert_allclose(sol.x, resting_string(n, 10, -0.3), atol=0.01)
    else:
        assert "float32" in sol.message


@pytest.mark.slow
def test_a_part_of_f_in_float32_is_as_good_as_rounding_allows():
    sol = solve(lambda x: 2 * x + jnp.tanh(x.astype(single)) - np.arange(1, 9), Zero(), np.ones(8))
    assert_allclose(2 * sol.check().x + np.tanh(sol.x), np.arange(1, 9), atol=2e-6)


def test_f_may_hold_a_solve_or_a_callback_that_has_no_derivative():
    def f(x):
        held = jax.lax.stop_gradient(x)
        root = solve(lambda y, x: y**3 - x, Zero(), 1.0, (x,), method=jaxvi.Newton(), tol=1e-14).x
        return root - jax.pure_callback(lambda x: 0 * x + 2, held, held, vmap_method="sequential")

    assert_allclose(solve(f, Zero(), 5.0).check().x, 8)


def test_rows_of_different_scale():
    sol = solve(lambda x: jnp.array([x[0] - x[1], x[0] * x[1] - 1e-14]), Zero(), [1, 1])
    assert_allclose(abs(sol.check().x), 1e-7)


def _logit(price, appeal, cost):
    share = jax.nn.softmax(jnp.append(appeal - price, 0))[:3]
    return -share * (1 - (price - cost) * (1 - share))


@pytest.mark.slow
def test_logit_markets_where_f_tends_to_0():
    rng = np.random.default_rng(0)
    appeal, cost = rng.uniform(0, 10, (101, 3)), rng.uniform(1, 3, (101, 3))
    appeal[0], cost[0] = (9, 2, 5), 1
    sols = [solve(_logit, NonNegative(), c, (d, c)) for d, c in zip(appeal, cost, strict=True)]
    assert_allclose(sols[0].check().x, [5.044, 2.014, 2.280], atol=1e-3)
    good = np.array([sol.converged for sol in sols])
    price = np.array([sol.x for sol in sols])[good]
    weights = np.exp(appeal[good] - price)
    share = weights / (1 + weights.sum(1, keepdims=True))
    assert_allclose((price - cost[good]) * (1 - share), 1, rtol=1e-9)
    assert good[1:].sum() >= 95


@pytest.mark.slow
def test_a_plateau_and_a_pole_on_the_bound_are_no_solutions():
    def f(x, pole):
        return jnp.where(pole, 1 / x, -jnp.exp(-x))

    for pole in np.array([False, True]):
        assert not solve(f, NonNegative(), 1.0, (pole,)).converged


@pytest.mark.slow
def test_the_rest_of_a_block_cannot_hide_an_entry_that_tends_to_0():
    def f(x):
        return jnp.array([-jnp.exp(-x[0]), x[1] - 1])

    for start in (1, 40, 70):
        assert not solve(f, jaxvi.SecondOrderCone(), single([start, 1])).converged


@pytest.mark.slow
def test_a_far_start_cannot_drown_an_inconsistency():
    for dtype in (single, np.float64):
        args = np.array([[1, -1], [-1, 1]], dtype), -1.0
        for start in 10.0 ** np.arange(20):
            assert not solve(affine, Zero(), np.full(2, start, dtype), args).converged


def test_a_prox_keeps_the_residual():
    options = {"tol": 1e-6, "method": jaxvi.Newton()}
    for big in (1e9, 1e30):
        wide = Polygonal(single([-big, big]), single([-big, big]))
        assert_allclose(
            solve(affine, wide, np.zeros(1, single), (np.eye(1), -0.3), **options).check().x,
            0.15,
            rtol=1e-5,
        )
    sol = solve(lambda x: 1e20 * (x - 0.5), jaxvi.Ball(1), np.zeros(2, single), **options)
    assert_allclose(sol.check().x, 0.5)


@pytest.mark.parametrize("solver", [None, jaxvi.Krylov()], ids=name_of)
@pytest.mark.slow
def test_a_tail_that_decays_to_nothing_is_converged(solver):
    n, load = 400, -np.eye(400)[0]

    def f(x):
        return string(x, 0) + x + load

    ratio = (3 - 5**0.5) / 2
    sol = solve(f, NonNegative(), np.zeros(n), linear_solver=solver)
    assert_allclose(sol.check().x, ratio ** np.arange(1, n + 1), atol=1e-13)


def test_check_nash_allows_for_the_error_in_x():
    game = jaxvi.nash(lambda x: x[0] ** 3)
    for tol in (None, 1e-6):
        sol = solve(game, Zero(), (1.0,), tol=tol).check()
        assert not jaxvi.check_nash(game, Zero(), sol).certified


def test_check_nash_looks_at_both_sides_of_a_breakpoint():
    game = jaxvi.nash(lambda x: -(x[0] ** 2) / 2)
    for left, right, certified in ((3, 0.5, False), (0.5, 3, False), (2, 3, True)):
        q = Polygonal([-1, 0, 1], [-left, 0, right])
        check = jaxvi.check_nash(game, q, solve(game, q, (0.0,), tol=1e-9))
        assert (check.certified, check.refuted) == (certified, False)
        assert_allclose(check.curvature, min(left, right) - 1)


def test_a_custom_rule_that_gives_another_value_does_not_decide_what_is_a_root():
    @jax.custom_jvp
    def cube(x):
        return x**3

    cube.defjvp(lambda x, t: jax.jvp(lambda x: x**3 + 1e-3, x, t))
    sol = jaxvi.solve(lambda x: cube(x) - 8, jaxvi.Zero(), np.ones(1))
    assert_allclose(sol.check().x, 2, rtol=1e-12)


@pytest.mark.slow
def test_a_huge_entry_does_not_hide_a_force_that_its_block_cannot_resist():
    def f(x):
        return jnp.array([[-2.0, x[0, 1]], x[1] ** 3 - jnp.array([2, 3])])

    assert not solve(f, jaxvi.GroupL2(1.0), np.array([[4e22, 0], [1, 1]])).converged
