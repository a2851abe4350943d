"""What real models do to a solver. Each case stands for a kind of fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    COSTS,
    METHODS,
    NASH5_SOLUTION,
    affine,
    box_residual,
    compilations,
    name_of,
    nash5,
    shifted,
)

import jaxvi
from jaxvi import Box, NonNegative, Status, Zero, solve


def test_a_nan_trial_shortens_the_step():
    for method in (jaxvi.Auto(), jaxvi.LineSearchNewton()):
        sol = solve(lambda x: (x - 0.15) ** 0.2 - 0.4, Zero(), 0.4, method=method)
        assert_allclose(sol.check().x, 0.16024)


@pytest.mark.parametrize("start", [5.0, -1.0, 0.0])
def test_f_undefined_outside_the_bounds(start):
    assert_allclose(solve(_log_plus_three, NonNegative(), start).check().x, np.exp(-3))


def _log_plus_three(x):
    return jnp.log(x) + 3


@pytest.mark.slow
def test_infinite_slope_on_a_bound():
    def f(x):
        return jnp.array([jnp.sqrt(x[0]) + x[1] - 2, x[1] - 1])

    assert_allclose(solve(f, NonNegative(), [0, 0]).check().x, [1, 1])
    assert_allclose(solve(lambda x: -f(-x), Box(-np.inf, 0), [0, 0]).check().x, [-1, -1])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_warm_start_with_an_infinite_slope_takes_no_step(unit):
    def f(x, unit):
        return unit * (jnp.sqrt(x[0]) + jnp.array([1.0, x[1] ** 2 - 2]))

    assert solve(f, NonNegative(), [0, 2**0.5], (unit,)).check().stats.newton_steps == 0


def _quadratic(x, unit, linear, constant):
    return unit * (x**2 + linear * x + constant)


def test_zero_derivative_at_the_start():
    sol = solve(_quadratic, Zero(), 1.0, (1.0, -2.0, 0.0)).check()
    assert min(abs(sol.x), abs(sol.x - 2)) < 1e-9


@pytest.mark.slow
def test_singular_at_the_solution():
    sol = solve(lambda x: (x - jnp.array([1, 2])) ** 2, Zero(), [2, 2])
    assert_allclose(sol.check().x, [1, 2], atol=1e-4)


def test_solutions_that_are_not_isolated():
    sol = solve(affine, Zero(), [5, -1], (np.ones((2, 2)), -np.ones(2)))
    assert_allclose(sol.check().x.sum(), 1)


HOPELESS = {
    "pushed away": (lambda x: -jnp.ones_like(x), NonNegative(), 1.0, ()),
    "no root": (_quadratic, Zero(), 1.0, (1.0, 0.0, 1.0)),
    "inconsistent": (lambda x: x - x[::-1] - 1, NonNegative(), [0.0, 0.0], ()),
    "just infeasible": (
        lambda x: (
            jnp.array([-x[1] - x[2], x[0] - 1e-4, -x[0] + 0 * x[2]]) - jnp.array([0, 0, 1e-4])
        ),
        NonNegative(),
        [0.0, 0.0, 0.0],
        (),
    ),
}


@pytest.mark.parametrize("name", HOPELESS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_solution_ends_soon_and_says_why(name, dtype):
    f, q, x0, args = HOPELESS[name]
    sol = solve(f, q, np.array(x0, dtype), args, max_steps=100_000)
    assert sol.status in (Status.STALLED, Status.DIVERGED)
    assert sol.stats.newton_steps < 300
    assert "no solution" in sol.message
    lower = 0 if isinstance(q, NonNegative) else -np.inf
    assert_allclose(
        sol.residual, box_residual(sol.x, f(np.asarray(sol.x), *args), lower), rtol=1e-5
    )


def _undefined(x, later):
    return jax.lax.cond(later, lambda: jnp.sqrt(x) + 1, lambda: jnp.log(-1 - x**2))


@pytest.mark.slow
def test_statuses_tell_failures_apart():
    assert solve(*HOPELESS["pushed away"]).status == Status.DIVERGED
    for later in np.array([True, False]):
        assert solve(_undefined, Zero(), 1.0, (later,)).status == Status.NONFINITE


@pytest.mark.slow
def test_the_step_limit_has_a_status():
    assert solve(nash5, NonNegative(), [10] * 5, max_steps=2).status == Status.MAX_STEPS


@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_no_method_claims_to_solve_the_unsolvable(method):
    sol = solve(*HOPELESS["pushed away"], method=method, max_steps=200)
    assert not sol.converged
    assert sol.residual == 1


def test_fixed_variables():
    sol = solve(shifted, Box([1, 1, 0], [1, 1, 9]), [0, 5, 5], (np.array([-7.0, 7, 3]),))
    assert_allclose(sol.check().x, [1, 1, 3])


def test_a_bound_is_not_a_root():
    assert solve(lambda x: x - 5, Box(0, 2), 1).check().x == 2


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 2e-8), (np.float32, 1e-4)])
def test_units_of_f_do_not_matter(dtype, rtol):
    def f(x, unit):
        return unit * nash5(x)

    for unit in (1e-8, 1.0, 1e8):
        sol = solve(f, NonNegative(), np.full(5, 10, dtype), (dtype(unit),))
        assert_allclose(sol.check().x, NASH5_SOLUTION, rtol=rtol)


def test_a_residual_whose_square_underflows_is_not_zero():
    sol = solve(_quadratic, Zero(), np.float32(1), (1e-25, 0.0, 1.0), max_steps=20)
    assert not sol.converged
    assert sol.residual >= 0.99e-25


@pytest.mark.slow
def test_variables_on_very_different_scales():
    units = np.array([1e-4, 1e-2, 1, 1e4, 1e7])
    sol = solve(lambda x: nash5(x / units), NonNegative(), 10 * units)
    assert_allclose(sol.check().x / units, NASH5_SOLUTION, rtol=1e-7)


def test_a_far_start_does_not_loosen_the_default_tolerance():
    assert_allclose(solve(lambda x: jnp.exp(x) - 2, Zero(), 60.0).check().x, np.log(2), atol=1e-10)


def test_a_warm_start_takes_no_step():
    first = solve(nash5, NonNegative(), [10] * 5)
    assert solve(nash5, NonNegative(), first.x).check().stats.newton_steps == 0


def test_integers_lists_and_scalars():
    for start in ([1, 2], np.array([1, 2]), jnp.array([1, 2])):
        assert_allclose(solve(shifted, Zero(), start, (0.5,)).x, [0.5, 0.5])
    assert solve(shifted, Zero(), 1, (0.5,)).x.shape == ()


def test_float32_data_while_x64_is_on():
    sol = solve(lambda x: x, Zero(), np.ones(10, np.float32)).check()
    assert sol.x.dtype == sol.residual.dtype == np.float32
    assert abs(sol.x).max() < 1e-5


@pytest.mark.slow
def test_x64_off():
    with jax.enable_x64(False):
        market = jaxvi.problems.cournot()
        assert_allclose(
            solve(*market).check().x, [49.411, 51.140, 54.236, 48.054, 43.095], atol=1e-2
        )
        strict = solve(lambda x: x * x - 2, Zero(), 1.0, tol=1e-12)
        keys = jax.random.split(jax.random.key(0), 200)
        family = jax.vmap(lambda key: jaxvi.problems.random_family(key, 30, 1e-2))(keys)
        many = jaxvi.solve_batch(*family, in_axes=(0, 0, 0))
    assert not strict.converged
    assert "float32" in strict.message
    assert many.converged.all()
    assert many.x.dtype == np.float32
    assert many.residual.max() < 1e-3


def test_scalar_bounds_broadcast_to_every_leaf():
    x0 = {"a": np.zeros((2, 2)), "b": (np.zeros(3), 0.5)}
    target = {"a": np.array([[-1, 2], [0.5, 3]]), "b": (np.array([9.0, -9, 0.25]), 7.0)}
    sol = solve(lambda x: jax.tree.map(jnp.subtract, x, target), Box(0, 1), x0)
    jax.tree.map(lambda x, t: assert_allclose(x, np.clip(t, 0, 1)), sol.check().x, target)


@pytest.mark.slow
def test_kinks_and_bounds_are_hit_exactly_after_smoothing():
    f, q, x0, args = jaxvi.problems.random_family(jax.random.key(3), 60, 1e-4)
    sol = solve(f, q, x0, args, tol=1e-6, history=True)
    assert np.any(sol.history.kind == jaxvi.StepKind.INTERIOR_POINT)
    gaps = np.abs(q.xi - sol.x[:, None]).min(1)
    assert_array_equal(gaps[gaps < 1e-5], 0)
    assert np.sum(gaps == 0) > 20


def test_new_values_never_compile_again():
    def call(k):
        q = Box(np.zeros(5), 30.0 + k)
        return solve(
            nash5, q, np.full(5, 9.0 + k), (COSTS + k / 50,), tol=1e-9 * (k + 1), max_steps=99 + k
        )

    call(0)
    live = len(jax.live_arrays())
    with compilations() as seen:
        assert all(call(k).converged for k in range(100))
    assert not seen
    assert len(jax.live_arrays()) <= live + 5
