"""Constraints that move with the solution, or that bind only some players."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from support import differences, shifted

import jaxvi
from jaxvi import Box, Status, Zero, quasi, solve


def _first_cost(x, cap):
    return (x[0] - 3) ** 2


def _second_cost(x, cap):
    return (x[1] - 3) ** 2


def _first_keeps_the_sum(y, x, cap):
    return y[0] + x[1] - cap


GAME, PRIVATE = jaxvi.nash(_first_cost, _second_cost), quasi(_first_keeps_the_sum)


def test_a_private_constraint_binds_one_player():
    sol = solve(GAME, Zero(), (0.0, 0.0), (4.0,), inequalities=PRIVATE).check()
    assert_allclose(sol.x, [1, 3])
    assert_allclose(sol.multipliers.inequalities, 4)
    assert jaxvi.check_nash(GAME, Zero(), sol, (4.0,), inequalities=PRIVATE).certified
    assert solve(GAME, Zero(), sol, (4.0,), inequalities=PRIVATE).check().stats.newton_steps == 0


def test_a_game_and_its_constraints_can_be_pickled():
    game, private = pickle.loads(pickle.dumps((GAME, PRIVATE)))
    assert_allclose(solve(game, Zero(), (0.0, 0.0), (5.0,), inequalities=private).x, [2, 3])


@pytest.mark.slow
def test_check_nash_does_not_hold_a_player_to_the_constraint_of_another():
    """The second player sits at a maximum, and nothing stops it from leaving."""
    game = jaxvi.nash(_first_cost, lambda x, cap: -_second_cost(x, cap))
    sol = solve(game, Zero(), (1.0, 3.0), (4.0,), inequalities=PRIVATE).check()
    assert jaxvi.check_nash(game, Zero(), sol, (4.0,), inequalities=PRIVATE).refuted


@pytest.mark.slow
def test_check_nash_sees_only_the_curvature_in_the_choice():
    """The constraint is y₁ ≤ 1 at the solution, and curves only as the outcome moves."""
    game, g = jaxvi.nash(lambda x: (x[0][0] - 2) ** 2 + x[0][1] ** 2), quasi(_tilting)
    sol = solve(game, Zero(), (np.zeros(2),), inequalities=g).check()
    assert_allclose(sol.x[0], [1, 0], atol=1e-12)
    assert jaxvi.check_nash(game, Zero(), sol, inequalities=g).certified


def _tilting(y, x):
    return y[0][0] - 1 - 10 * y[0][1] * x[0][1]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_derivatives_see_both_arguments(dtype):
    def first(target):  # x₁ = 4 − x₂², and x₂ = target
        moving = quasi(lambda y, x, _: y[0] + x[1] ** 2 - 4)
        targets = jnp.array([9, target], dtype)
        return solve(shifted, Zero(), np.zeros(2, dtype), (targets,), equalities=moving).x[0]

    assert_allclose(jax.value_and_grad(first)(dtype(1.5)), [1.75, -3], rtol=1e-5)


def _neighbours(u):
    padded = jnp.pad(u, 1)
    return padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]


def _membrane(u, softness):
    return (4 * u - _neighbours(u)) * (len(u) + 1) ** 2 + 10


def _soft_floor(y, x, softness):
    """The floor sinks where the membrane around it does."""
    return -0.2 + softness * jnp.tanh(_neighbours(x) / 4) - y


def _by_fixed_point(m, softness):
    """Freeze the floor, take a step of the primal-dual active set method, and repeat."""
    line = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(m, m))
    around = scipy.sparse.kronsum(line, line).tocsr()
    stiffness = ((4 * scipy.sparse.eye_array(m * m) - around) * (m + 1) ** 2).tocsr()
    u = np.zeros(m * m)
    for _ in range(200):
        floor = -0.2 + softness * np.tanh(around @ u / 4)
        free = stiffness @ u + 10 <= u - floor
        new = np.where(free, 0, floor)
        rhs = -(10 + stiffness @ new)[free]
        new[free] = scipy.sparse.linalg.spsolve(stiffness[free][:, free], rhs)
        u, change = new, abs(new - u).max()
        if change < 1e-14:
            return u.reshape(m, m)
    raise AssertionError("the fixed-point iteration did not converge")


@pytest.mark.parametrize("m", [6, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_moving_obstacle_agrees_with_a_fixed_point_iteration(m):
    def depth(softness):
        sol = solve(
            _membrane, Zero(), np.zeros((m, m)), (softness,), inequalities=quasi(_soft_floor)
        )
        return sol.x.mean(), sol

    slope, sol = jax.grad(depth, has_aux=True)(0.3)
    assert_allclose(sol.check().x, _by_fixed_point(m, 0.3), atol=1e-10)
    assert 0.02 < np.mean(sol.multipliers.inequalities > 0) < 0.9
    expected = differences(lambda s: _by_fixed_point(m, s[0]).mean(), np.array([0.3]), 1e-6)
    assert_allclose(slope, expected[0], rtol=1e-5)
    assert ("dense" in sol.info.linear_solver) == (m == 6)


@pytest.mark.slow
def test_a_batch_of_moving_obstacles():
    def depth(softness):
        sols = jaxvi.solve_batch(
            _membrane, Zero(), np.zeros((6, 6)), (softness,),
            in_axes=(None, None, 0), inequalities=quasi(_soft_floor),
        )  # fmt: skip
        return sols.x.sum(), sols

    softness = np.array([0.0, 0.2, 0.4])
    slopes, sols = jax.grad(depth, has_aux=True)(softness)
    assert_allclose(sols.check().x, [_by_fixed_point(6, s) for s in softness], atol=1e-10)
    expected = differences(lambda p: sum(_by_fixed_point(6, s).sum() for s in p), softness, 1e-6)
    assert_allclose(slopes, expected, rtol=1e-5)


@pytest.mark.slow
def test_follow():
    branch = jaxvi.follow(GAME, Zero(), (0.0, 0.0), span=(2.0, 8.0), inequalities=PRIVATE)
    assert branch.t[-1] == 8
    assert_allclose(branch.x[0], np.minimum(branch.t - 3, 3), atol=1e-7)
    assert_allclose(branch.x[1], 3)


@pytest.mark.slow
def test_solve_all():
    """Everyone wants 3, but the ration grows with what they all take."""
    ration = quasi(lambda y, x: y - 1 - 1.5 * jnp.tanh(4 * (x - 1)))
    sols = jaxvi.solve_all(lambda x: x - 3, Box(-2, 4), 0.0, inequalities=ration, starts=64)
    assert_allclose(np.sort(sols.x), [-0.5, 1, 2.5], atol=1e-4)


def _rations(y, x, share):
    return {"loose": y[1] - 9, "ration": 2 - y[0] - share * x[1]}


@pytest.mark.slow
def test_infeasibility_is_judged_over_both_arguments():
    def run(share):
        pulled = lambda x, share: x - jnp.array([0.0, 1.0])  # noqa: E731
        return solve(pulled, Box(0, 1), np.zeros(2), (share,), inequalities=quasi(_rations))

    # From the start no choice is feasible, but the outcome makes room.
    assert_allclose(run(1.5).check().x, [0.5, 1])
    sol = run(0.5)
    assert sol.status == Status.INFEASIBLE
    assert "residuals: inequalities['ration']" in sol.message


@pytest.mark.slow
def test_a_feasible_problem_without_an_equilibrium_is_not_called_infeasible():
    """The second player takes 0, which leaves the first no choice. Yet (1, 1) is feasible."""
    sol = solve(
        lambda x, share: x + 1, Box(0, 1), np.zeros(2), (1.5,), inequalities=quasi(_rations)
    )
    assert sol.status not in (Status.CONVERGED, Status.INFEASIBLE)
    assert "inequalities['ration']" in sol.message


@pytest.mark.slow
def test_a_collision_constraint_is_not_called_infeasible_where_the_players_coincide():
    def too_close(x):
        return 1 - jnp.sum((x[0] - x[1]) ** 2)

    for x0 in [[0, 0], [0, 0]], [[-0.02, 0.05], [0.02, 0.04]], [[-0.5, 1.4], [0.1, 2.3]]:
        sol = solve(jnp.positive, Box(-0.6, 0.6), x0, inequalities=too_close).check()
        assert_allclose(np.linalg.norm(sol.x[0] - sol.x[1]), 1)
    no_room = solve(jnp.positive, Box(-0.3, 0.3), x0, inequalities=too_close)
    assert no_room.status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: quasi(3.0), "needs a function"),
        (lambda: quasi(PRIVATE), "needs a function"),
        (lambda: solve(PRIVATE, Zero(), 0.0), "pass it as inequalities="),
        (
            lambda: solve(jnp.sin, Zero(), 0.0, inequalities=quasi(lambda x: x)),
            r"g\(y, x, \*args\)",
        ),
        (lambda: solve(jnp.sin, Zero(), 0.0, equalities=lambda x: PRIVATE(x)), "Pass it whole"),
        (lambda: solve(jnp.sin, Zero(), 0.0, equalities=quasi(lambda y, x: y < x)), "equalities"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(TypeError, match=words):
        call()
