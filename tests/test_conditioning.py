"""Ill-conditioned, singular and inconsistent problems are told apart, in any units."""

import conditioned
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK, affine, slow_after, string

import jaxvi
from jaxvi import NonNegative, Reason, Zero, solve

single = np.float32
COUNT = 60
KINDS = pytest.mark.parametrize(
    ("dtype", "size", "curved"),
    slow_after(
        2,
        [(single, 12, True), (np.float64, 4, False), (single, 40, False), (np.float64, 40, False)],
    ),
)


@KINDS
@pytest.mark.slow
def test_up_to_the_limit_of_the_dtype_an_answer_is_right_or_refused(dtype, size, curved):
    eps = float(np.finfo(dtype).eps)
    easy, hard = (
        conditioned.regular(dtype, size, np.geomspace(*ends, COUNT) / eps, curved)
        for ends in ((eps, 1e-3), (1e-3, 0.1))
    )
    assert easy.converged.all()
    assert np.isfinite(easy.slope_error).all()
    assert 10 <= hard.converged.sum() < COUNT
    assert np.mean(hard.reason[~hard.converged] == Reason.PRECISION_LIMIT) > 0.8
    for found in easy, hard:
        good = found.converged
        assert found.isolated[good].all()
        assert found.estimate[good].max() <= 0.01
        assert found.error[good].max() <= 0.01
        assert not np.any(found.slope_error[good] > 0.01)
        assert np.all(found.estimate[good] >= found.error[good] / 10)
        assert np.median(found.estimate[good] / found.error[good]) <= 100


@KINDS
def test_redundant_equations_are_solved_and_called_not_isolated(dtype, size, curved):
    found = conditioned.singular(dtype, size, COUNT, curved=curved)
    assert found.converged.all()
    assert np.mean(found.isolated) < 0.05
    assert found.estimate.max() <= 0.01
    assert found.error.max() <= (5e-3 if dtype is single else 2e-6)
    assert np.mean(found.slope_error <= 0.01) > 0.9
    assert not np.any(found.slope_error > 0.01)


@KINDS
@pytest.mark.parametrize("start", slow_after(1, [1, 1e15]))
def test_equations_that_contradict_each_other_are_not_solved(dtype, size, curved, start):
    assert not conditioned.singular(dtype, size, COUNT, 0.1, start, curved).converged.any()


def _chain(x, stiffness):
    """Springs to the ground, and a stiff link between each two neighbours. All rest at 2."""
    ends = jnp.pad(x, 1, "edge")
    return x - 2 + stiffness * (2 * x - ends[2:] - ends[:-2])


@pytest.mark.parametrize("size", slow_after(1, [5, 200, 20_000]))
@pytest.mark.slow
def test_a_stiff_link_is_not_taken_for_a_redundant_one_at_any_size(size):
    sols = [solve(_chain, Zero(), np.ones(size, single), (single(k),)) for k in (1e2, 1e7, 1e9)]
    assert_allclose(sols[0].check().x, 2, rtol=1e-3)
    for sol in sols[1:]:
        assert sol.info.reason == Reason.PRECISION_LIMIT
        assert sol.info.error > 0.01
        assert "float64" in sol.message
        assert "rescale" in sol.message


@pytest.mark.slow
def test_a_stiff_block_is_refused_beside_a_redundant_one():
    def f(x, stiffness):
        return jnp.append(_chain(x[:3], stiffness), jnp.full(2, 0.7 * x[3] + 1.3 * x[4] - 3))

    for stiffness, solvable in (1e2, True), (1e6, False), (1e9, False):
        sol = solve(f, Zero(), np.ones(5, single), (single(stiffness),))
        assert sol.converged == solvable
        assert not (sol.converged and sol.info.isolated)


@pytest.mark.slow
def test_constraints_that_are_nearly_parallel():
    def lines(x, angle):
        return jnp.stack([x[0] + x[1] - 3, x[0] + x[1] - 3 + angle * (x[0] - 1)])

    solved = 0
    for angle in single(10.0 ** -np.arange(1, 5.6, 0.5)):
        sol = solve(lambda x, _: x - 1.6, Zero(), np.zeros(2, single), (angle,), equalities=lines)
        assert not sol.converged or np.allclose(sol.x, [1, 2], rtol=0.01)
        solved += int(sol.converged)
    assert solved >= 3


@pytest.mark.slow
def test_an_unstable_recurrence_is_refused_once_it_has_lost_its_digits():
    """The integrals of tᵏ·exp(t − 1) over (0, 1)."""

    def f(x, count):
        k = np.arange(1, 17, dtype=single)
        return jnp.where(k <= count, x - 1 + k * jnp.append(single(1 - np.exp(-1)), x[:-1]), x - 1)

    exact = np.zeros(61)
    for k in range(60, 0, -1):
        exact[k - 1] = (1 - exact[k]) / k
    for count in range(4, 17):
        sol = solve(f, Zero(), np.ones(16, single), (count,))
        assert sol.converged or count > 6
        assert not sol.converged or np.allclose(sol.x[:count], exact[1 : count + 1], rtol=0.01)


@pytest.mark.parametrize("dtype", [np.float64, single])
@pytest.mark.slow
def test_what_is_isolated(dtype):
    def outcome(*problem, **options):
        sol = solve(*problem, **options).check()
        assert ("not isolated" in sol.message) != bool(sol.info.isolated)
        return np.asarray(sol.x), bool(sol.info.isolated)

    legs = dtype([[1, 1, 1], [1, 1, -1], [1, -1, -1], [1, -1, 1]])  # a table's, and their levers
    x, isolated = outcome(affine, NonNegative(), np.zeros(4, dtype), (legs @ legs.T, dtype(-4)))
    assert_allclose(legs.T @ x, [4, 0, 0], atol=1e-5)
    assert not isolated

    def budget(x, cost):
        return dtype([1, 3]) * (x.sum() - 1)  # twice, so its multipliers are not unique

    for cost, expected in ([1, 1, 2], False), ([1, 3, 2], True):
        problem = lambda x, cost: cost, NonNegative(), np.zeros(3, dtype), (dtype(cost),)  # noqa: E731
        x, isolated = outcome(*problem, equalities=budget)
        assert_allclose(x @ cost, 1, rtol=1e-6)
        assert isolated == expected

    # f is flat along (1, −1), but the bounds allow neither sense.
    assert outcome(affine, NonNegative(), np.ones(2, dtype), (np.ones((2, 2), dtype), dtype(0)))[1]
    assert not outcome(lambda x: jnp.maximum(x - 1, 0), Zero(), dtype(0.5))[1]


def test_with_a_given_tol_there_is_no_estimate():
    sol = solve(affine, Zero(), np.zeros(2), (np.ones((2, 2)), -1.0), tol=1e-9).check()
    assert np.isnan(sol.info.error)
    assert sol.info.isolated


@pytest.mark.parametrize("mode", slow_after(1, [jax.jacfwd, jax.jacrev]))
def test_with_a_given_tol_a_derivative_is_still_right_or_nan(mode):
    def rest(ground, stiffness):
        x0 = np.full(3, 2, single)
        return solve(lambda x: _chain(x, stiffness) - ground, Zero(), x0, **QUICK | {"tol": 1e-3}).x

    slope = jax.jit(mode(rest))
    slopes = np.array([slope(single(0), k) for k in single(10.0 ** np.arange(11))])
    assert_allclose(slopes[:5], 1, rtol=0.01)
    assert not np.any(abs(slopes - 1) > 0.01)


@pytest.mark.parametrize("mode", slow_after(1, [jax.jacfwd, jax.jacrev]))
@pytest.mark.slow
def test_entries_that_are_tiny_at_the_solution_have_right_derivatives(mode):
    tail = np.eye(100) + 0.1 * np.asarray(jax.jacfwd(string)(np.zeros(100), 0))
    cancelling = np.array([[1, -1, 0], [1, 1, 1], [0, 0, 3.0]])
    for matrix, load in (tail, np.eye(100)[0]), (cancelling, [0, 0.1, 0.3]):

        def x_of(load, matrix=matrix):
            return solve(affine, Zero(), jnp.ones_like(load), (single(matrix), -load)).x

        assert_allclose(mode(x_of)(single(load)), np.linalg.inv(matrix), atol=1e-5)


def test_a_plan_that_decays_through_the_rounding_error_of_its_target():
    """The controls and multipliers of a regulator tend to 0, while its state tends to 1,000."""

    def dynamics(plan):
        return jnp.diff(plan["state"], prepend=single(900)) - plan["control"]

    def f(plan):
        return {"state": plan["state"] - single(1000.1), "control": plan["control"]}

    x0 = dict.fromkeys(("state", "control"), np.zeros(40, single))
    sol = solve(f, Zero(), x0, equalities=dynamics).check()
    decay = (3 - 5**0.5) / 2
    assert_allclose(sol.x["state"], 1000.1 - 100.1 * decay ** np.arange(1, 41), rtol=1e-6)
    assert sol.info.isolated


def _five_point(u):
    u = jnp.pad(u, 1)
    return 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]


@pytest.mark.slow
@pytest.mark.parametrize("side", [40, 256])
def test_a_membrane_with_lines_of_zeros_in_float32(side):
    wave = np.sin(2 * np.pi * np.arange(1, side + 1) / (side + 1))
    exact = np.outer(wave, wave)
    load = single(_five_point(exact))
    sol = solve(lambda u: _five_point(u) - load, Zero(), np.zeros_like(load))
    assert_allclose(sol.check().x, exact, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, single])
def test_an_iterative_solver_does_not_pass_over_a_small_field(dtype):
    source = np.zeros((70, 70), dtype)
    source[35, 35] = 1

    def f(x, pressure):
        return (
            x
            + _five_point(x[0])[None] * dtype([1, 0])[:, None, None]
            + jnp.stack([-pressure + 0 * source, 5 * _five_point(x[1]) - source])
        )

    pressures = 1, 1e6 if dtype is single else 1e13
    sols = [solve(f, Zero(), np.zeros((2, 70, 70), dtype), (dtype(p),)) for p in pressures]
    assert "Krylov" in sols[0].info.linear_solver
    assert_allclose(sols[1].check().x[1], sols[0].check().x[1], atol=1e-5)


@pytest.mark.slow
def test_a_fine_obstacle_in_float32():
    with jax.enable_x64(False):
        rough = solve(*jaxvi.problems.obstacle(256)).check()
    assert_allclose(rough.x, solve(*jaxvi.problems.obstacle(256)).check().x, atol=2e-3)


@pytest.mark.slow
def test_a_plateau_in_one_entry_is_not_hidden_by_another_in_the_same_row():
    def f(x, kind):
        rows = jnp.exp(-x[0]) + (x[1] - 1) ** 2, jnp.exp(-(x[0] ** 2)) + x[1] - 1
        return jnp.stack([jax.lax.select_n(kind, *rows), x[1] - 1])

    for kind in np.int32([0, 1]):
        assert not solve(f, Zero(), np.array([1000, 1.0]), (kind,)).converged


def test_a_large_constant_inside_f_limits_the_accuracy_as_an_entry_would():
    def f(x, offset):
        return jax.lax.optimization_barrier(x + offset) - offset - 20

    good, coarse = (solve(f, Zero(), single(18), (single(c),)) for c in (1e4, 1e8))
    assert abs(good.check().x / 20 - 1) <= 10 * good.info.error <= 0.01
    assert coarse.info.reason == Reason.PRECISION_LIMIT
