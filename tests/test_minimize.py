"""Leaders' problems."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import NonNegative, Zero


def gauvin(v, y):
    x, u = v
    return jnp.array([4 * (y + 2 * x - 30) + u, 20 - y - x])


# The objective, the follower's f and size, the bounds, and the least value. The first two are in
# the MacMPEC collection.
PROBLEMS = {
    "stackelberg1": (
        lambda x, y: y**2 / 2 + x[0] * y / 2 - 95 * y,
        lambda x, y: 2 * x + y / 2 - 100,
        1,
        (0, 200),
        -9800 / 3,
    ),
    "gauvin": (lambda x, y: y**2 + (x[0] - 10) ** 2, gauvin, 2, (0, 15), 20),
    "two minima": (
        lambda x, y: (y + 1) ** 2 - 4 * x[0] + 3 * x[0] ** 2,
        lambda x, y: x - y,
        1,
        (-3, 3),
        0,
    ),
    "kink": (lambda x, y: 2 * x[0] - y, lambda x, y: x - y, 1, (-1, 1), 0),
}


def positive_part(y):
    return (lambda x, y: x - y), NonNegative(), np.ones(np.shape(y)), (y,)


@pytest.mark.parametrize(
    ("unit", "money"),
    [(1, 1), *(pytest.param(*p, marks=pytest.mark.slow) for p in [(1e-4, 1e6), (1e5, 1e-7)])],
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_known_optima_in_any_units(name, unit, money):
    objective, f, size, bounds, least = PROBLEMS[name]
    best = jaxvi.minimize(
        lambda x, y: money * objective(x, y / unit),
        lambda y: (f, NonNegative(), np.ones(size), (y / unit,)),
        1.0 * unit,
        bounds=tuple(unit * bound for bound in bounds),
        starts=4 if name == "two minima" else 1,
    )
    assert best.converged, best.message
    assert best.value / money == pytest.approx(least, rel=1e-6, abs=1e-6)
    x, y = np.asarray(best.solution.x), float(best.params) / unit
    assert_allclose(np.minimum(x, f(x, y)), 0, atol=1e-10)
    assert objective(x, y) == pytest.approx(least, rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_a_cap_on_the_outcome_and_a_tree_of_parameters(capsys):
    """Two taxes raise the most revenue, while the goods' total use stays below 4."""

    def market(tax):
        def f(x, tax):
            return x + jnp.array([tax["oil"] - 10, tax["gas"] - 6])

        return f, NonNegative(), np.ones(2), (tax,)

    best = jaxvi.minimize(
        lambda x, tax: -tax["oil"] * x[0] - tax["gas"] * x[1],
        market,
        {"oil": 1, "gas": 1},
        bounds=(0, {"oil": 20, "gas": None}),
        constraints=lambda x, tax: x.sum() - 4,
        progress=True,
    )
    assert best.converged, best.message
    assert_allclose([best.params["oil"], best.params["gas"], best.value], [7, 5, -26], rtol=1e-6)
    assert "100%" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(best)).value == best.value


def test_scenarios_share_one_decision_and_one_trace():
    """The mean revenue is greatest at a toll of 3.5, but the busiest day needs one of 5."""
    demand, traces = np.array([2.0, 6.0, 8.0]), []

    def road(toll):
        traces.append(toll)
        return (lambda x, toll, demand: x + toll - demand), NonNegative(), 1.0, (toll, demand)

    best = jaxvi.minimize(
        lambda x, toll: -toll * x,
        road,
        1.0,
        bounds=(0, 10),
        constraints=lambda x, toll: x - 3,
        in_axes=(None, None, (None, 0)),
    )
    assert best.converged, best.message
    assert_allclose([best.params, best.value, *best.solution.x], [5, -20 / 3, 0, 1, 3], atol=1e-7)
    assert len(traces) <= 3 < best.solves


def test_a_trial_at_which_the_follower_fails_is_no_value():
    """exp(x) = y has no solution for y ≤ 0, where x runs down and the objective with it."""
    tried = []

    def objective(x, y):
        jax.debug.callback(lambda y: tried.append(float(y)), y)
        return y - 0.1 * jnp.maximum(x, -8) + 100 * jnp.minimum(y, 0)

    best = jaxvi.minimize(
        objective, lambda y: (lambda x, y: jnp.exp(x) - y, Zero(), 0.0, (y,)), 5.0
    )
    assert min(tried) <= 0
    assert best.converged, best.message
    assert best.params == pytest.approx(0.1, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "options", "cause"),
    [
        (lambda x, y: -x, {}, "unbounded"),
        (lambda x, y: y, {"bounds": (-3, 3), "constraints": lambda x, y: 1 + x}, "infeasible"),
        (lambda x, y: (x - 3) ** 4, {"max_iterations": 1}, "max_iterations"),
        (lambda x, y: jnp.log(-x), {}, "not finite"),
        (lambda x, y: x, {"max_steps": 0, "bounds": (2, 3)}, "follower fails at the start"),
    ],
)
def test_a_failure_names_its_cause(objective, options, cause):
    best = jaxvi.minimize(objective, positive_part, 1.0, **options)
    assert not best.converged
    assert cause in best.message


@pytest.mark.slow
def test_a_crossing_of_many_kinks_in_float32():
    target = np.linspace(-1, 1, 6, dtype=np.float32)

    def problem(y):
        return (lambda x, y: x - y + target), NonNegative(), np.ones(6, np.float32), (y,)

    best = jaxvi.minimize(lambda x, y: jnp.sum(3 * x - y), problem, np.full(6, 2, np.float32))
    assert best.converged, best.message
    assert best.params.dtype == np.float32
    assert_allclose(best.params, target, atol=2e-3)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"bounds": (1, 0)}, ValueError, "crossed"),
        ({"bounds": 3}, TypeError, "a pair"),
        ({"bounds": (0, np.ones(3))}, ValueError, "like params"),
        ({"starts": 0}, ValueError, "starts"),
        ({"params": np.array([1, np.nan])}, ValueError, "NaN"),
        ({"objective": lambda x, y: x}, ValueError, "scalar"),
        ({"problem": lambda y: y}, TypeError, "must return the tuple"),
        ({"tolerance": 1}, TypeError, "tolerance"),
    ],
)
def test_bad_input(change, error, message):
    call = {"objective": lambda x, y: x.sum(), "problem": positive_part, "params": np.ones(2)}
    with pytest.raises(error, match=message):
        jaxvi.minimize(**call | change)
