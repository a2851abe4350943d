"""All solutions, from many starts."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import affine

import jaxvi
from jaxvi import NonNegative, Zero, solve_all


def test_solve_all_finds_the_three_solutions_of_aggarwal():
    matrix = np.kron([[0, 1], [1, 0]], [[30.0, 20], [10, 25]])
    sols = solve_all(affine, NonNegative(), np.zeros(4), (matrix, -1.0))
    expected = [[0, 1 / 20, 1 / 10, 0], np.array([1, 4, 1, 4]) / 110, [1 / 10, 0, 0, 1 / 20]]
    assert_allclose(sols.check().x, expected, atol=1e-12)


def enumerate_supports(a, b):
    n, found = len(a), 0
    subsets = [list(itertools.combinations(range(n), k)) for k in range(1, n + 1)]

    def is_best_reply(cost, own, other):
        system = np.block(
            [[cost[np.ix_(own, other)], -np.ones((len(own), 1))], [np.ones(len(own)), 0]]
        )
        *mix, value = np.linalg.solve(system, np.eye(len(own) + 1)[-1])
        return min(mix) > 0 and (cost[:, other] @ mix >= value - 1e-12).all()

    for same_size in subsets:
        for rows, columns in itertools.product(same_size, repeat=2):
            found += is_best_reply(a, rows, columns) and is_best_reply(b.T, columns, rows)
    return found


GAME = jaxvi.nash(lambda x, a, b: x[0] @ a @ x[1], lambda x, a, b: x[0] @ b @ x[1])


@pytest.mark.slow
def test_solve_all_matches_support_enumeration():
    for seed in range(3):
        costs = tuple(np.random.default_rng(seed).normal(size=(2, 4, 4)))
        sols = solve_all(GAME, jaxvi.Simplex(), (np.ones(4) / 4,) * 2, costs, starts=200, tol=1e-10)
        assert len(sols.status) == enumerate_supports(*costs)


@pytest.mark.slow
def test_solve_all_in_float32_with_no_solution_or_a_continuum():
    def f(x, level, slope):
        return slope * (x * x - level)

    def run(*args):
        return solve_all(f, Zero(), np.float32(1), args, starts=40)

    assert_allclose(run(4.0, 1.0).x, [-2, 2])
    assert run(-4.0, 1.0).x.shape == (0,)
    assert_array_equal(run(0.0, 0.0).x, run(0.0, 0.0).x)
    assert len(run(0.0, 0.0).x) > 20


@pytest.mark.slow
def test_solve_all_tells_a_multiple_root_from_close_ones():
    def f(x, coefficients):
        return sum(c * x**k for k, c in enumerate(coefficients[::-1]))

    for roots in ([1, 1, 1], [1, 1, 1, 1], [-2, 1.3, 1.3, 1.3], [0.99, 1, 1.01]):
        coefficients = np.pad(np.poly(roots), (4 - len(roots), 0))
        found = jaxvi.solve_all(f, jaxvi.Zero(), 2.0, (coefficients,))
        assert_allclose(found.x, np.unique(roots), atol=4e-4)


@pytest.mark.slow
def test_solve_all_finds_the_nine_equilibria_of_three_players():
    """McKelvey and McLennan's game, which has as many as a regular 2 × 2 × 2 game can."""
    payoffs = np.zeros((3, 2, 2, 2))
    payoffs[:, 0, 0, 0], payoffs[:, 1, 1, 0] = (9, 8, 12), (9, 8, 2)
    payoffs[:, 0, 1, 1] = 3, 4, 6
    payoffs[:, 1, 0, 1] = 3, 4, 4
    game = jaxvi.nash(*(lambda x, u=u: -jnp.einsum("ijk,i,j,k", u, *x) for u in payoffs))
    found = jaxvi.solve_all(game, jaxvi.Simplex(), (np.ones(2) / 2,) * 3)
    assert len(found.status) == 9
    for x in zip(*found.x, strict=True):
        for u, own, axis in zip(payoffs, x, "ijk", strict=True):
            others = [v for v in x if v is not own]
            gains = np.einsum(f"ijk,{','.join('ijk'.replace(axis, ''))}", u, *others)
            assert gains @ own >= gains.max() - 1e-9
