"""Each criterion of the termination test, at points that are chosen and not iterated to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from support import affine, flat_problem

import jaxvi
from jaxvi import NonNegative, Zero, solve
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.termination.criteria import judge
from jaxvi._iteration.termination.noise import neighbour_of
from jaxvi._jaxpr.saturation import jvp_with_marks
from jaxvi._solution import Criterion

single = np.float32


def verdicts(f, points, q=None):
    """The first criterion that each row of `points` fails."""
    points = jnp.asarray(points).reshape(len(points), -1)
    problem = flat_problem(f, q or Zero(), points.shape[1], dtype=points.dtype)

    def failed_criterion(x):
        neighbour = problem.at(neighbour_of(problem, x))
        return judge(
            problem, Scales.at(problem, problem.at(x)), neighbour, jnp.array(True)
        ).failed_criterion

    found = lax.map(failed_criterion, points)
    return [Criterion(int(one)) for one in found]


def accepted(f, points, q=None):
    return np.array(verdicts(f, points, q)) == Criterion.NONE


def _scatter(x):
    """Values in (−1, 1) that change with every bit of x, and have no derivative."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> 31)) * np.uint64(0x9E3779B97F4A7C15)
    return (bits >> 11) / 2.0**52 - 1


def test_each_criterion_stops_its_own_kind_of_point():
    assert verdicts(lambda x: x * x - 2, [2**0.5, 1.414]) == [
        Criterion.NONE,
        Criterion.BACKWARD_ERROR,
    ]
    matrix = np.array([[1, 1], [1, 1 + 1e-11]])
    assert verdicts(lambda x: matrix @ (x - 1), [[1, 1], [1.1, 0.9], [1.9, 0.1]]) == [
        Criterion.NONE,
        Criterion.NEWTON_CORRECTION,
        Criterion.BACKWARD_ERROR,
    ]
    assert verdicts(lambda x: jnp.tanh(x) - 1, [25.0]) == [Criterion.PLATEAU]


@pytest.mark.slow
def test_the_message_names_the_criterion():
    def f(x, shift):
        return jnp.tanh(x) - shift

    assert "plateau test" in solve(f, Zero(), 25.0, (1.0,)).message
    assert "No point had a small backward error" in solve(f, Zero(), 0.0, (2.0,)).message
    assert solve(f, Zero(), 1.0, (0.5,)).message == "Converged."
    inconsistent = solve(affine, Zero(), np.full(2, 1e15), (np.array([[1, -1], [-1, 1.0]]), -1.0))
    assert "Newton correction" in inconsistent.message


@pytest.mark.slow
def test_an_entry_that_is_infinite_at_0_does_not_excuse_an_inconsistency_elsewhere():
    def f(x):
        return jnp.array([x[0] - x[1] - 1, x[1] - x[0] - 1, jnp.log(x[2])])

    assert not solve(f, Zero(), np.array([1e15, 1e15, 1])).converged


@pytest.mark.parametrize("amplitude", [1e-9, 1e-5, 1e-3, 0.02, 0.1, 10])
def test_noise_excuses_its_own_size_and_never_more_than_a_hundredth(amplitude):
    def f(x):
        return x - 1 + amplitude * _scatter(x)

    errors = np.geomspace(amplitude / 100, 0.9, 300) * np.resize([1, -1], 300)
    x = 1 + errors
    passed, residuals = accepted(f, x), np.abs(f(jnp.asarray(x)))
    assert np.all(abs(errors[passed]) <= min(40 * amplitude, 0.0102))
    if amplitude < 0.01:
        assert np.mean(passed[residuals < amplitude]) > 0.9


NOT_NOISE = {  # each has the root 1
    "a derivative that is too small": lambda x: x - 1 + 3 * lax.stop_gradient(x - 1),
    "a derivative that is too large": lambda x: x - 1 - 0.9 * lax.stop_gradient(x - 1),
    "a curve without its derivative": lambda x: x - 1 + lax.stop_gradient(jnp.sin(3 * (x - 1))) / 4,
    "a clip without its derivative": lambda x: (
        x - 1 + 9 * lax.stop_gradient(jnp.clip(x - 1, -1, 1))
    ),
    "many kinks": lambda x: x - 1 + 2e-4 * jnp.abs(jnp.sin(2e3 * (x - 1))),
    "fast oscillation": lambda x: x - 1 + 5e-7 * jnp.sin(1e6 * (x - 1)),
}


@pytest.mark.parametrize("name", NOT_NOISE)
def test_what_is_not_noise_excuses_nothing(name):
    errors = np.geomspace(1e-10, 10, 200) * np.resize([1, -1], 200)
    assert not accepted(NOT_NOISE[name], 1 + errors).any()
    assert accepted(NOT_NOISE[name], [1.0]).all()


def test_the_search_for_noise_ends_at_once_in_a_row_that_it_cannot_reach():
    calls = []

    def kkt(x):  # the last row does not depend on its own entry, and the other entry is 0
        jax.debug.callback(lambda: calls.append(1))
        return jnp.array([x[0] + x[1], x[0] - 1])

    assert verdicts(kkt, [[0.0, 0.0]]) == [Criterion.BACKWARD_ERROR]
    jax.effects_barrier()
    assert 0 < len(calls) < 20


def test_a_jump_or_a_pole_is_no_root():
    near = 1 + np.geomspace(3e-16, 1e-3, 60) * np.resize([1, -1], 60)
    assert not accepted(lambda x: x - 1 + jnp.where(x > 1, 1e-4, -1e-4), near).any()
    assert not accepted(lambda x: 1 / (x - 1), near).any()


SATURATING = {
    "tanh": lambda x: jnp.tanh(x) - 1,
    "erf": lambda x: jax.scipy.special.erf(x) - 1,
    "arctan": lambda x: jnp.arctan(x) - np.pi / 2,
    "a ratio": lambda x: x / (1 + x) - 1,
    "a ratio in small units": lambda x: 1e-9 * x / (1e-9 + x) - 1e-9,
    "a root": lambda x: x / jnp.sqrt(1 + x * x) - 1,
    "logarithms": lambda x: jnp.log(x + 1) - jnp.log(x),
    "a power": lambda x: x**-40,
    "an incomplete gamma function": lambda x: jax.scipy.special.gammaincc(2, x),
    "a product of exponentials": lambda x: jnp.exp(-x) * jnp.exp(-2 * x),
    "an exponential beside a 1": lambda x: lax.optimization_barrier(1 + jnp.exp(-x)) - 1,
    "a loop": lambda x: lax.fori_loop(0, 3, lambda _, y: y * jax.nn.sigmoid(-x), 1 + 0 * x),
}


@pytest.mark.parametrize("dtype", [np.float64, single])
@pytest.mark.parametrize("name", SATURATING)
def test_no_point_of_a_function_that_only_saturates_passes(name, dtype):
    points = np.append(np.linspace(1, 30, 200), np.geomspace(30, 1e18, 400))
    assert not accepted(SATURATING[name], dtype(points)).any()


EXACT_ZEROS = {  # f and a root
    "a dead zone": (lambda x: jnp.maximum(x - 1, 0) / 3, [0.5]),
    "its edge": (lambda x: jnp.maximum(x * jnp.exp(x), 0), [0.0]),
    "a dead zone of an exponential": (lambda x: jax.nn.relu(jnp.exp(x) - 5), [1.0]),
    "a dead zone inside a saturation": (lambda x: jnp.tanh(x - jnp.clip(x, 0, 2)), [1.0]),
    "a masked row": (lambda x: np.array([1, 0]) * (jnp.exp(x) - 1), [0, 3.0]),
    "an unused unknown": (lambda x: jnp.array([jnp.log(x[0]), 0]), [1, 3.0]),
    "rows in another order": (lambda x: jnp.array([jnp.exp(x[1]) - 1, x[0] - 1]), [1, 0.0]),
    "a root that f cannot tell from 0": (lambda x: jnp.exp(x) - 1 - 1e-20, [1e-20]),
    "a root at 0, in large units": (lambda x: jnp.exp(x / 1e20) - 1, [0.0]),
    "the edge of f's domain": (jnp.sqrt, [0.0]),
    "a double root": (lambda x: 1 - jnp.cos(x - 1), [1.0]),
}


@pytest.mark.parametrize("dtype", [np.float64, single])
@pytest.mark.parametrize("name", EXACT_ZEROS)
def test_a_root_where_f_is_flat_or_coarse_passes(name, dtype):
    f, root = EXACT_ZEROS[name]
    assert verdicts(lambda x: f(x).astype(dtype), dtype([root])) == [Criterion.NONE]


def test_neither_underflow_nor_overflow_makes_a_root():
    assert verdicts(lambda x: -(x**60), single([0.15]), jaxvi.Box(0.1, 1)) == [Criterion.PLATEAU]
    assert verdicts(lambda x: jnp.exp(x - 2e6), single([2e6])) == [Criterion.PLATEAU]


@pytest.mark.slow
def test_the_edge_of_a_smooth_dead_zone_is_reached():
    assert solve(lambda x: jnp.maximum(x - 1, 0) ** 2, Zero(), 3.0).check().x <= 1 + 1e-11


def test_the_rows_that_can_saturate_are_those_that_an_unknown_operation_reaches():
    def f(x):
        return jnp.array(
            [
                x[0] ** 2 - jnp.abs(x[1]) / jnp.exp(2.0),
                jax.nn.relu(x[0]),
                0 * jnp.exp(x[0]),
                jnp.exp(-900 * x[0]),
                1 / x[1],
                (x[0] / 1e9) ** 60,
                jax.scipy.special.i0e(x[0]),
                jax.nn.softplus(-900 * x[0]),
            ]
        )

    x = jnp.array([1.0, 2.0])
    assert (jvp_with_marks(f, x, 0 * x, True)[1] != 0).tolist() == [False] * 3 + [True] * 5


def _kinetics(u, last, dt):
    """An implicit Euler step of Robertson's reaction."""
    a, b, c = 0.04 * u[0], 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
    return u - last - dt * jnp.array([b - a, a - b - c, c])


def _exact_step(last, dt):
    """u₁, by bisection on u₂: the third equation gives u₃, and conservation gives u₁."""

    def state(u2):
        u3 = last[2] + dt * 3e7 * u2**2
        return np.array([last.sum() - u2 - u3, u2, u3])

    low, high = 0, 1e-4
    for _ in range(200):
        u = state((low + high) / 2)
        too_low = u[0] - last[0] - dt * (1e4 * u[1] * u[2] - 0.04 * u[0]) > 0
        low, high = (u[1], high) if too_low else (low, u[1])
    return u[0]


@pytest.mark.slow
def test_a_stiff_step_in_float32_is_right_or_not_converged():
    listed = single([4.38789e-5, 1.755232e-10, 0.9999561])
    assert_allclose(_exact_step(np.float64(listed), 10**8.5), 1.40e-5, rtol=5e-3)
    for dt in 10 ** np.arange(5, 11.1, 0.25):
        for last in (listed, single([1e-3, 4e-9, 0.999]), single([5e-6, 2e-11, 0.999995])):
            sol = solve(_kinetics, NonNegative(), last, (last, single(dt)))
            if sol.converged:
                assert_allclose(sol.x[0], _exact_step(np.float64(last), dt), rtol=0.03)


def test_singular_but_consistent_systems_in_float32():
    rng = np.random.default_rng(0)
    for _ in range(20):
        factor = rng.normal(size=(12, 7))
        matrix, x = factor @ factor.T, rng.uniform(1, 2, 12)
        sol = solve(
            affine, NonNegative(), np.ones(12, single), (single(matrix), single(-matrix @ x))
        )
        assert_allclose(factor.T @ sol.check().x, factor.T @ x, atol=1e-4)


def test_a_singular_system_whose_data_are_consistent_to_thirteen_digits():
    matrix = np.array([[1, 1], [1, 1.0]])
    for mismatch, expected in ((4e-13, Criterion.NONE), (3e-11, Criterion.BACKWARD_ERROR)):
        constant = 2 + np.array([mismatch, -mismatch]) / 2
        assert verdicts(lambda x, b=constant: matrix @ x - b, [[1.0, 1]]) == [expected]


@pytest.mark.slow
def test_an_entry_that_its_domain_stops_is_not_on_a_plateau():
    def cubic(x, offset):
        return x + x**3 + offset

    # Open, grazing and frictionless contacts, with entries of f that are exactly 0.
    offset = np.array([[2, 1, 0], [0, 0, 0], [-2, 0, 0.0]])
    cone = jaxvi.SecondOrderCone(np.array([0.5, 0.2, 0]))
    sol = solve(cubic, cone, np.zeros((3, 3)), (offset,)).check()
    assert_allclose(sol.x, [[0, 0, 0], [0, 0, 0], [1, 0, 0]], atol=1e-12)
    fixed = jaxvi.Box(np.array([1, -5]), np.array([1, 5]))
    assert_allclose(solve(cubic, fixed, np.zeros(2), (np.array([-2.0, 2]),)).check().x, [1, -1])


@pytest.mark.slow
def test_pivoting_leaves_no_correction_in_an_entry_that_a_bound_holds():
    """Such an entry is 0, so no rounding error in it would count as small."""
    loads = np.random.default_rng(0).normal(size=(256, 200))[200:]

    def f(x, load):
        return jnp.pad(x, 1)[2:] - jnp.pad(x, 1)[:-2] + x / 20 + load

    q = jaxvi.NonNegative()
    sols = jaxvi.solve_batch(f, q, np.zeros(200), (loads,), in_axes=(None, None, 0)).check()
    assert abs(np.minimum(sols.x, jax.vmap(f)(sols.x, loads))).max() < 1e-11
    assert sols.stats.newton_steps.max() <= 4
