"""Kinds of model that PATH's users bring, each with default settings and a natural start."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import dijkstra
from support import affine, box_residual, slow_after

import jaxvi
from jaxvi import Box, NonNegative, solve, solve_batch

BATCH = (None, None, 0)


def congested_oligopoly(v, choke, slope, cost, toll, jam):
    """Each of three firms ships to three markets, over links that all of them congest."""
    return {
        "make": cost + v["make"] - v["worth"],
        "ship": v["worth"][:, None] + toll + jam * v["load"] ** 2 + slope * v["ship"] - v["price"],
        "load": v["load"] - v["ship"].sum(0),
        "price": v["ship"].sum(0) - (choke - v["price"]) / slope,
        "worth": v["make"] - v["ship"].sum(1),
    }


@pytest.mark.slow
def test_a_start_on_every_bound_is_as_good_as_an_interior_one():
    rng = np.random.default_rng(0)
    ranges = (20, 30), (0.01, 0.3), (1, 2), (1, 3), (0.1, 1)
    data = tuple(rng.uniform(*bounds, (40, 3)) for bounds in ranges)
    zeros = dict.fromkeys(["make", "load", "price", "worth"], np.zeros(3)) | {
        "ship": np.zeros((3, 3))
    }
    sols, from_ones = (
        solve_batch(congested_oligopoly, NonNegative(), x0, data, in_axes=BATCH).check()
        for x0 in (zeros, jax.tree.map(np.ones_like, zeros))
    )
    rows = jax.vmap(congested_oligopoly)(sols.x, *data)
    assert max(box_residual(sols.x[name], rows[name]) for name in rows) < 1e-9
    assert sols.stats.newton_steps.mean() < 1.5 * from_ones.stats.newton_steps.mean()


@pytest.mark.slow
def test_a_water_network_is_solved_with_its_equations_in_any_sign():
    def f(x, pipe_sign, balance_signs):
        flow, head = x[:4], x[4:]
        pipe = pipe_sign * (head[0] - 30 + 5000 * flow[0] * abs(flow[0]))
        reducing = jnp.maximum(head[1] - head[0], 25 - head[0])
        sustaining = jnp.maximum(head[2] - head[1], head[2] - 35)
        links = jnp.stack([pipe, reducing, sustaining, -head[2]])
        return jnp.concatenate([links, balance_signs * jnp.diff(flow)])

    signs, is_valve = (
        np.array(list(itertools.product([1.0, -1], repeat=4))),
        np.isin(range(7), [1, 2]),
    )
    q = Box(np.where(is_valve, 0, -np.inf), np.where(np.arange(7) == 3, 0.04, np.inf))
    sols = solve_batch(f, q, np.zeros(7), (signs[:, 0], signs[:, 1:]), in_axes=BATCH).check()
    assert_allclose(sols.x, [[0.001**0.5] * 4 + [25, 0, 0]] * 16, atol=1e-9)


@pytest.mark.slow
def test_a_square_slides_on_two_corners_with_any_friction():
    matrix = np.array([[5, -3, -1, -3], [-3, 5, 3, 5], [-1, 3, 5, 3], [-3, 5, 3, 5]]) / 2

    def velocity(impulse, free):
        return (matrix @ impulse.ravel()).reshape(2, 2) + free

    run = jax.jit(lambda mu, free: solve(*jaxvi.coulomb(velocity, mu), np.zeros((2, 2)), (free,)))
    assert_allclose(
        run(50.0, np.array([-0.25, 3])).check().x, [[0, 0], [1.28125, -1.96875]], atol=1e-9
    )
    rng = np.random.default_rng(0)
    for mu, free in zip(
        10 ** rng.uniform(0, 2.3, 40), rng.uniform([-1, -4], [0, 4], (40, 2)), strict=True
    ):
        impulse = np.asarray(run(mu, free).check().x)
        (normal, friction), (gap, slip) = impulse.T, velocity(impulse, free).T
        assert box_residual(normal, gap) < 1e-8
        assert box_residual(friction, slip, -mu * normal, mu * normal) < 1e-8


def test_a_cone_s_prox_takes_another_step_size_for_its_tail():
    rng, cone = np.random.default_rng(0), jaxvi.SecondOrderCone(5.0)
    z, t = rng.normal(size=(50, 3)) * [1, 9, 9], np.array([0.1, 7, 7])
    x = np.asarray(cone.prox(z, t))
    normal = (x - z) / t  # in the dual cone, and orthogonal to x
    assert np.all(np.hypot(*x[:, 1:].T) <= 5 * x[:, 0] + 1e-12)
    assert np.all(5 * np.hypot(*normal[:, 1:].T) <= normal[:, 0] + 1e-12)
    assert_allclose((x * normal).sum(1), 0, atol=1e-11)


@pytest.mark.slow
def test_a_circuit_whose_only_active_set_is_not_the_one_that_its_start_suggests():
    """Equations in any order, and two comparators. At 0 the first seems off, which is singular."""
    rng, lower = np.random.default_rng(0), np.r_[np.full(8, -np.inf), 0, 0]
    for _ in range(10):
        matrix = np.eye(10)
        matrix[1:8, :8] = np.eye(8)[1 + rng.permutation(7)] * rng.choice([-1, 1], (7, 1))
        matrix[1:8, 1:] += (rng.random((7, 9)) < 0.15) * 10 ** rng.uniform(0, 4, (7, 9))
        matrix[0], matrix[8, 0] = 20 * np.eye(10)[8], -1
        root = np.r_[5, rng.normal(size=7), 4, 1e-4]
        data = matrix, -matrix @ root
        x = np.asarray(solve(affine, Box(lower), np.zeros(10), data).check().x)
        assert box_residual(x, affine(x, *data), lower) < 1e-6


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_indefinite_lcps_with_every_row_at_zero(start):
    rng = np.random.default_rng(0)
    matrices, roots = (
        rng.normal(size=(10, 30, 30)),
        rng.random((10, 30)) * (rng.random((10, 30)) < 0.4),
    )
    data = matrices, -np.einsum("kij,kj->ki", matrices, roots)
    sols = solve_batch(affine, NonNegative(), np.full(30, start), data, in_axes=BATCH).check()
    assert box_residual(sols.x, jax.vmap(affine)(sols.x, *data)) < 1e-9


@pytest.mark.slow
def test_zero_sum_games_with_tied_payoffs():
    payoffs, uniform = 1.0 * np.random.default_rng(3).integers(-1, 2, (300, 5, 5)), np.full(5, 0.2)
    sols = solve_batch(
        lambda z, a: (-a @ z[1], a.T @ z[0]),
        jaxvi.Simplex(),
        (uniform,) * 2,
        (payoffs,),
        in_axes=BATCH,
    )
    x, y = sols.check().x
    gaps = np.einsum("kij,kj->ki", payoffs, y).max(1) - np.einsum("kij,ki->kj", payoffs, x).min(1)
    assert gaps.max() < 1e-10


def test_a_row_that_passes_its_least_value_does_not_shorten_a_step():
    """Near a solution, second-order terms turn many rows round. Policy scenarios start there."""
    rng = np.random.default_rng(0)
    mixing = np.eye(20) + rng.normal(size=(20, 20)) / 15

    def f(x, shock):
        return mixing @ (x - 1) + (jnp.roll(x, 1) - 1) ** 2 - shock

    shocks = 0.1 * rng.normal(size=(40, 20)) * (rng.random((40, 20)) < 0.3) - 1e-3
    sols = solve_batch(
        f, NonNegative(), np.ones(20), (shocks,), in_axes=BATCH, history=True
    ).check()
    assert np.mean(sols.history.step_size[:, 1] == 1) > 0.95
    assert np.median(sols.stats.newton_steps) <= 5


@pytest.mark.parametrize("max_work", slow_after(1, [0, np.inf]), ids=["multifrontal", "simplicial"])
@pytest.mark.usefixtures("_new_programs")
@pytest.mark.slow
def test_traffic_on_a_grid_of_streets(max_work, monkeypatch):
    monkeypatch.setattr("jaxvi.linear.thresholds.MAX_SIMPLICIAL_WORK", max_work)
    rng, streets = (
        np.random.default_rng(0),
        scipy.sparse.diags_array([1.0, 1], offsets=[-1, 1], shape=(5, 5)),
    )
    tail, head = scipy.sparse.kronsum(streets, streets).nonzero()
    minutes, trips = rng.uniform(0.5, 3, len(tail)), rng.lognormal(4, 1, (6, 25))
    need = trips - np.eye(6, 25) * trips.sum(1, keepdims=True)

    def times(x):
        return minutes * (1 + 0.15 * (x.sum(0) / 900) ** 4)

    sol = solve(
        lambda x: jnp.broadcast_to(times(x), x.shape),
        NonNegative(),
        np.zeros((6, len(tail))),
        equalities=lambda x: jnp.asarray(-need).at[:, head].add(x).at[:, tail].add(-x),
    )
    x = np.asarray(sol.check().x)
    shortest = dijkstra(scipy.sparse.csr_array((times(x), (tail, head))), indices=range(6))
    assert sol.info.linear_solver == "sparse factorisation"
    assert_allclose(times(x) @ x.sum(0), (trips * shortest).sum(), rtol=1e-10)


@pytest.mark.parametrize(("share", "vapour"), [(0.1, 0), (0.4, 0.2), (0.9, 1)])
def test_a_phase_that_vanishes(share, vapour):
    """Two substances that prefer the vapour and the liquid, each twice as much as the other."""
    energy = -np.log([[2, 0.5], [1, 1]])

    def f(v, totals):
        amounts = v["amount"] @ v["y"] - totals
        return {"y": energy - v["potential"], "amount": 1 - v["y"].sum(1), "potential": amounts}

    q = {"y": jaxvi.Entropy(), "amount": NonNegative(), "potential": jaxvi.Zero()}
    x0 = {"y": np.full((2, 2), 0.5), "amount": np.ones(2), "potential": np.zeros(2)}
    amount = solve(f, q, x0, (np.array([share, 1 - share]),)).check().x["amount"]
    assert_allclose(amount, [vapour, 1 - vapour], atol=1e-10)
    assert vapour not in (0, 1) or amount.min() == 0
