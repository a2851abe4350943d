"""The leader's optimiser, on functions whose minima are known, and with no follower."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvi._modelling.local_search import Ending, LocalSearch, Trial


def greatest(*values):
    """`jnp.max` can have a derivative of inf in JAX 0.10, where it rounds its copies apart."""
    return jnp.array(values)[jnp.argmax(jnp.array(values))]


def cb3(x):
    return [greatest(x[0] ** 4 + x[1] ** 2, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0]))]


def hs71(x):
    return [x[0] * x[3] * x[:3].sum() + x[2], 25 - x.prod(), x @ x - 40, 40 - x @ x]


FREE = -np.inf, np.inf
# The objective with the constraints, the start, the bounds, and the least value.
PROBLEMS = {
    "three pieces meet": (cb3, [2, 2], FREE, 2),
    "a curved kink": (lambda x: [20 * greatest(x @ x - 1, 0) - x[0]], [0.8, 0.6], FREE, -1),
    "a saddle": (lambda x: [x[0] ** 2 - x[1] ** 2], [1, 0], (-1, 1), -1),
    "a flat start": (lambda x: [(greatest(x[0] - 3, 0) - 1) ** 2], [1], (0, 10), 0),
    "a constraint's kink": (lambda x: [-x[0] - 2 * x[1], abs(x).sum() - 1], [1, 1], (-5, 5), -2),
    "an equality": (hs71, [1, 5, 5, 1], (1, 5), 17.0140173),
    "a start at 0": (lambda x: [(x[0] - 5) ** 2 + abs(x[1] + 2) + 3], [0, 0], FREE, 3),
}


def search(fn, start, bounds, unit=1.0, money=1.0):
    def values(point):
        return money * jnp.array(fn(point / unit))

    linearise = jax.jit(lambda point: (values(point), jax.jacfwd(values)(point)))

    def evaluate(point, near):
        return Trial(point, *map(np.asarray, linearise(point)), None, True, np.finfo(float).eps)

    lower, upper = (np.full(len(start), unit * bound) for bound in bounds)
    searcher = LocalSearch(evaluate, lower, upper, 200, lambda steps: None)
    return searcher.run(unit * np.array(start)), searcher.best.values[0] / money


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-4, 1e6), (1e5, 1e-7)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_known_minima(name, units):
    *problem, least = PROBLEMS[name]
    assert search(*problem, *units) == (Ending.STATIONARY, pytest.approx(least, 1e-6, 1e-6))


def test_a_lower_point_without_a_gradient_still_refutes_a_minimum():
    def fn(x):  # beyond 3 it falls, and its derivative is NaN
        return [1 - greatest(x[0] - 3, 0) + jax.lax.cond(x[0] > 3, jnp.sqrt, jnp.square, 0 * x[0])]

    assert search(fn, [1], (0, 10)) == (Ending.BLOCKED, 1)


def test_the_edge_of_the_domain_is_no_minimum():
    ending, value = search(lambda x: [jnp.where(x[0] > 1, x[0], jnp.nan)], [30], FREE)
    assert (ending, value) == (Ending.BLOCKED, pytest.approx(1, 1e-3))
