"""Models with answers in closed form, where units or conditioning once gave a wrong one."""

import conditioned
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK, slow_after, string

import jaxvi
from jaxvi import NonNegative, Reason, Zero, solve, solve_batch

single = np.float32


def alone_and_in_a_batch(f, q, x0, values, **options):
    """The solutions for each value of the one argument, by both routes."""
    alone = [solve(f, q, x0, (value,), **options) for value in values]
    yield jax.tree.map(lambda *leaves: np.stack(leaves), *alone)
    batch = solve_batch(
        f, q, x0, (np.resize(values, (64, *values.shape[1:])),), in_axes=(None, None, 0), **options
    )
    yield jax.device_get(batch)[: len(values)]


@pytest.mark.parametrize("size", [64, 65])
@pytest.mark.slow
def test_a_tracer_beside_a_pressure_that_it_does_not_depend_on(size):
    pressure, inlet = np.linspace(1e5, 5e4, size + 2), np.eye(size, dtype=single)[0]
    ends = single(1e5 * inlet + 5e4 * inlet[::-1])

    def f(x, dose):
        p, c = x[:size], x[size:]
        return jnp.append(string(p, 0) - ends, c + 10 * (string(c, 0) - dose * inlet))

    decay = 1.05 - np.sqrt(1.05**2 - 1)
    x0 = single(np.r_[pressure[1:-1], np.zeros(size)])
    for sols in alone_and_in_a_batch(f, Zero(), x0, single([0.01])):
        assert_allclose(sols.check().x[0, size:][:30], 0.01 * decay ** np.arange(1, 31), rtol=1e-3)


@pytest.mark.slow
def test_a_violated_constant_is_not_excused_by_a_heavy_row_beside_it():
    def limits(x, level):
        return jnp.stack([1e4 * (x.sum() - 5), level - 1])

    levels = single([1.01, 1, np.nextafter(single(1), single(2))])
    problem = lambda x, _: x - single([3, 4]), Zero(), np.zeros(2, single)  # noqa: E731
    for sols in alone_and_in_a_batch(*problem, levels, inequalities=limits):
        assert sols.converged.tolist() == [False, True, True]
        assert_allclose(sols.x[1:], [[2, 3]] * 2, rtol=1e-5)


@pytest.mark.slow
def test_no_contact_penetrates_under_high_friction():
    compliance = single(
        [
            [2.5700881, 1.4983617, -0.4983616, 1.5700881],
            [1.4983617, 2.4299119, -1.4299119, 2.4983616],
            [-0.4983616, -1.4299119, 2.4299119, -1.4983617],
            [1.5700881, 2.4983616, -1.4983617, 2.5700881],
        ]
    )
    free = single([[[-1.8066767, 0.139026], [-0.1585772, 0.0786503]]])

    def velocity(impulse, free):
        return (compliance @ impulse.ravel()).reshape(2, 2) + free

    f, q = jaxvi.coulomb(velocity, 100.0)
    for sols in alone_and_in_a_batch(f, q, np.zeros((2, 2), single), free):
        assert not sols.converged[0] or velocity(sols.x[0], free[0])[:, 0].min() > -1e-3


@pytest.mark.slow
def test_stiff_kinetics_that_float32_cannot_resolve():
    last = single([1.7723888e-6, 7.0895676e-12, 0.99999821])

    def step(u, dt):
        a, b, c = 0.04 * u[0], 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return u - last - dt * jnp.stack([b - a, a - b - c, c])

    for sols in alone_and_in_a_batch(step, NonNegative(), last, single([1e3, 1e9, 1e10, 1e11])):
        errors = abs(sols.x[:, 0] / [1.77239e-6, 1.144e-6, 5.124e-7, 1.820e-7] - 1)
        assert sols.converged[0]
        assert np.all(errors[sols.converged] < 0.01)


@pytest.mark.parametrize("dtype", [single, np.float64])
@pytest.mark.slow
def test_traces_in_steam_are_balanced_or_refused(dtype):
    atoms = dtype([[2, 0, 2, 1, 1, 0], [0, 2, 1, 1, 0, 1]])  # of H₂, O₂, H₂O, OH, H and O

    def energy(n, kelvin):
        return dtype([0, 0, -29000, 4700, 26200, 30000]) / kelvin + dtype([0, 0, 6.6, -1.9, -7, -8])

    options = {"equalities": lambda n, _: atoms @ n - dtype([2, 1])}
    kelvins = dtype([3000, 800, 900, 1000, 1100, 1200])
    for sols in alone_and_in_a_batch(
        energy, jaxvi.Entropy(), np.ones(6, dtype), kelvins, **options
    ):
        n = sols.x[sols.converged]
        assert_allclose(n @ [2, 0, 0, 0, 1, 0], n @ [0, 4, 0, 1, 0, 2], rtol=0.01)
        assert sols.converged[0] if dtype is single else sols.converged.all()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_parameter_at_the_end_of_its_range_has_the_one_sided_derivative(mode):
    x0 = np.ones(3)

    def by_weight(weight):
        return solve(lambda x: x - np.array([2, -1.0]), jaxvi.Entropy(weight), x0[:2], **QUICK).x

    def by_total(total):
        return solve(lambda x: x + np.array([3, 1.0, 2]), jaxvi.Simplex(total), x0, **QUICK).x

    for x_of, expected in (by_weight, [-np.log(2), 0]), (by_total, [0, 1, 0]):
        assert_allclose(mode(x_of)(0.0), expected, atol=1e-12)


@pytest.mark.slow
def test_demand_and_its_slope_at_any_income_in_float32():
    """Five goods, with a constant elasticity of substitution of 2."""
    tastes, prices = single([1, 2, 3, 4, 5]), single([0.4, 1.7, 9, 2.5, 30])

    def demand(income):
        budget = {"inequalities": lambda x: prices @ x - income}
        sol = solve(lambda x: -tastes / jnp.sqrt(x), NonNegative(), np.ones(5, single), **budget)
        return sol.x, sol.multipliers.inequalities

    each = (tastes / prices) ** 2 / np.sum(tastes**2 / prices)
    with_slopes = jax.jit(lambda income: jax.jvp(demand, (income,), (income,)))
    for income in single(10.0 ** np.arange(-3, 11)):
        (x, price_of_money), (slopes, _) = with_slopes(income)
        assert_allclose([x, slopes], [each * income] * 2, rtol=1e-3)
        assert_allclose(price_of_money, tastes[0] / np.sqrt(x[0]) / prices[0], rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, single])
@pytest.mark.slow
def test_a_regression_with_a_group_of_zeros_has_no_estimate(dtype):
    """Poisson's. Only a combination of the coefficients runs off, so each row stays sensitive."""
    design, counts = dtype([[1, 0], [1, 0], [1, 2], [1, 2], [1, 2]]), dtype([0, 0, 3, 1, 4])

    def score(w, counts):
        return design.T @ (jnp.exp(design @ w) - counts)

    assert_allclose(
        solve(score, Zero(), np.zeros(2, dtype), (counts + 1,)).check().x[0], 0, atol=1e-5
    )
    for start in 0, 10, 50, 1000:
        sol = solve(score, Zero(), dtype([-start, start / 2 + 0.5]), (counts,))
        assert not sol.converged
        assert sol.info.reason in (Reason.PLATEAU, Reason.PRECISION_LIMIT)


@pytest.mark.slow
def test_marginal_utilities_that_underflow_are_refused_and_not_called_infeasible():
    def budget(c, wealth):
        return c[0] + c[1] / 1.05 - wealth

    shares = np.array([1, 1.05**0.2]) / (1 + 1.05**-0.8)
    for wealth in np.float32([1e3, 1.7e4, 5e4, 2e5, 1e7, 1e9]):
        start = np.ones(2, np.float32)
        sol = solve(lambda c, _: -(c**-5.0), NonNegative(), start, (wealth,), equalities=budget)
        assert sol.status != jaxvi.Status.INFEASIBLE
        if sol.converged or wealth < 1e5:
            assert_allclose(sol.check().x, wealth * shares, rtol=1e-4)


@pytest.mark.parametrize("order", slow_after(1, [1, -1]))
@pytest.mark.slow
def test_rounding_in_another_entry_lends_no_root_to_a_row_that_only_tends_to_zero(order):
    def f(x, unit):
        return jnp.stack([jnp.exp(-x[0] / unit) + (x[1] - 1), x[1] - 1])[::order]

    for unit in np.float32(1.7 * np.logspace(-3, 6, 12)):
        assert not solve(f, Zero(), np.zeros(2, np.float32), (unit,)).converged


@pytest.mark.slow
def test_dispatch_in_watts_and_float32():
    for demand in np.float32([1e3, 1.7e10, 1e13]):
        sol = solve(
            lambda x, demand: jnp.array([20, 30, 50]) + x / demand,
            jaxvi.Box(0, 0.4 * demand),
            np.zeros(3, np.float32),
            (demand,),
            equalities=lambda x, demand: x.sum() - demand,
        )
        assert_allclose(sol.check().x, demand * np.array([0.4, 0.4, 0.2]), rtol=1e-5)


@pytest.mark.slow
def test_a_heavy_equation_does_not_excuse_a_light_one_that_contradicts_another():
    assert not conditioned.singular(np.float64, 4, 120, 0.1, 1e8).converged.any()


@pytest.mark.parametrize("dtype", slow_after(1, [single, np.float64]))
@pytest.mark.slow
def test_water_filling_takes_few_steps_however_little_power_there_is(dtype):
    noise, watts = dtype([0.1, 0.3, 2]), dtype(np.logspace(-12, 0, 24))
    sols = solve_batch(
        lambda x, watts: -1 / (noise * watts + x),
        NonNegative(),
        np.zeros(3, dtype),
        (watts,),
        in_axes=(None, None, 0),
        equalities=lambda x, watts: x.sum() - watts,
    )
    assert_allclose(sols.check().x / watts[:, None], [[0.6, 0.4, 0]] * 24, rtol=1e-4)
    assert np.median(sols.stats.newton_steps) <= 12
    assert sols.stats.newton_steps.max() <= 60
