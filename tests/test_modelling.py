"""Friction, branches, all solutions, fitting, and the terms that came with them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, affine, needs_rescue, shifted

import jaxvi
from jaxvi import Box, NonNegative, Status, Zero, follow, solve, solve_all


def _particle(impulse, free):
    return free + impulse


@pytest.mark.parametrize(("dtype", "width"), [(np.float64, 3), (np.float32, 2)])
def test_coulomb_slides_sticks_and_opens_with_gradients(dtype, width):
    free = np.array([[-1, 2, 0], [-1, 0.2, 0], [-1, 0, 0], [1, 2, 0]], dtype)[:, :width]

    def speed(mu):
        after = free + solve(*jaxvi.coulomb(_particle, mu), 0 * free, (free,)).x
        return after[:, 1].sum(), after

    slope, after = jax.grad(speed, has_aux=True)(dtype(0.5))
    assert_allclose(after[:, :2], [[0, 1.5], [0, 0], [0, 0], [1, 2]], atol=1e-6)
    assert_allclose(slope, -1, rtol=1e-5)


def test_coulomb_takes_a_coefficient_for_each_instance():
    f, q = jaxvi.coulomb(_particle, np.array([0.1, 0.4]))
    args, options = (np.array([[-1.0, 2], [-1, 2]]),), {"method": jaxvi.Newton(), "tol": 1e-9}
    sols = jaxvi.solve_batch(f, q, np.zeros((2, 2)), args, in_axes=(0, None, None), **options)
    assert_allclose(sols.x[..., 1], [[-0.1, -0.1], [-0.4, -0.4]])


@needs_rescue
def test_piles_with_many_redundant_contacts():
    def velocity(impulse, rows, free):
        outside = jnp.linalg.norm(impulse[:, 1:], axis=1) - 0.7 * impulse[:, 0]
        inside = jnp.all(outside <= 1e-9 * abs(impulse).max())
        return jnp.where(inside, rows @ (free + jnp.tensordot(impulse, rows)), jnp.nan)

    rng, (f, q), steps = np.random.default_rng(0), jaxvi.coulomb(velocity, 0.7), []
    projected = jax.jit(lambda x, *args: q.prox(x - f(x, *args)))
    for _ in range(20):
        rows, free = rng.normal(size=(30, 3, 30)), rng.normal(size=30)
        sol = solve(f, q, np.zeros((30, 3)), (rows, free)).check()
        assert_allclose(projected(sol.x, rows, free), sol.x, atol=1e-8)
        steps.append(sol.stats.newton_steps)
    assert np.median(steps) <= 25


YIELDS = np.array([1, 1, 1, 300, 240, 180])  # a box's inverse mass and inertias


def _at_corners(impulse, rows, motion):
    return rows @ (motion + YIELDS * jnp.tensordot(impulse, rows))


def test_the_choice_among_redundant_impulses_moves_continuously():
    def step(state, _):
        heading, motion, impulse = state
        arms = jnp.exp(1j * heading) * np.array([10 + 8j, 10 - 8j, -10 + 8j, -10 - 8j]) / 100
        arms, axes = jnp.stack([arms.real, arms.imag, np.full(4, -0.05)], 1), np.eye(3)[[2, 0, 1]]
        rows = jnp.concatenate([np.tile(axes, (4, 1, 1)), jnp.cross(arms[:, None], axes)], 2)
        motion = motion.at[2].add(-0.04)
        sol = solve(*jaxvi.coulomb(_at_corners, 0.3), impulse, (rows, motion))
        motion += YIELDS * jnp.tensordot(sol.x, rows)
        return (heading + 0.004 * motion[5], motion, sol.x), sol

    slide = jax.jit(lambda v: jax.lax.scan(step, (0.0, v, np.zeros((4, 3))), length=150)[1])
    for motion in np.random.default_rng(0).normal(size=(30, 6)) * [2, 2, 0, 0, 0, 6]:
        assert_allclose(slide(motion).check().x, slide(motion * (1 + 1e-7)).x, atol=1e-6)


def _cubic(x, t):
    return x**3 - 3 * x - t


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_follow_gives_all_three_parts_of_an_s_curve(dtype):
    branch = follow(_cubic, Zero(), dtype(-2), span=(-4, 4)).check()
    assert (branch.t[0], branch.t[-1], branch.x.dtype) == (-4, 4, dtype)
    assert_allclose(_cubic(branch.x, branch.t), 0, atol=1e-10 if dtype == np.float64 else 2e-4)
    assert 0 < np.diff(branch.x).min() < np.diff(branch.x).max() < 0.2
    assert_allclose(branch.t[branch.folds], [2, -2], atol=0.01)


def _ways_to_end(x, t, kind):
    return jax.lax.select_n(kind, -x - t, x * x + t * t - 1, x * x + t, t * x - 1, 0 * x - t)


def test_follow_turns_at_kinks_and_says_how_it_ended():
    def run(kind, x0, span, lower=-np.inf, upper=np.inf):
        return follow(_ways_to_end, Box(lower, upper), x0, (np.int32(kind),), span=span)

    zigzag = run(0, 0.0, (-2, 1), 0.0, 1.0).check()  # t runs to 0, back to −1, and on
    assert_allclose(zigzag.t[zigzag.folds], [0, -1], atol=1e-6)
    assert (zigzag.x[0], zigzag.x[-1]) == (0, 1)
    jump = run(4, 0.0, (-1, 1), 0.0, 1.0).check()  # a linear program, with every x at t = 0
    assert np.diff(jump.x).max() < 0.1
    assert "closed loop" in run(1, 1.0, (0, 2)).message
    assert "turned back" in run(2, 1.0, (-1, 1)).message
    assert run(3, 1.0, (1, -1)).status == Status.DIVERGED
    assert "no solution at t = 1" in run(2, 1.0, (1, 2)).message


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


def test_solve_all_matches_support_enumeration():
    for seed in range(3):
        costs = tuple(np.random.default_rng(seed).normal(size=(2, 4, 4)))
        sols = solve_all(GAME, jaxvi.Simplex(), (np.ones(4) / 4,) * 2, costs, starts=200, tol=1e-10)
        assert len(sols.status) == enumerate_supports(*costs)


def test_solve_all_in_float32_with_no_solution_or_a_continuum():
    def f(x, level, slope):
        return slope * (x * x - level)

    def run(*args):
        return solve_all(f, Zero(), np.float32(1), args, starts=40)

    assert_allclose(run(4.0, 1.0).x, [-2, 2])
    assert run(-4.0, 1.0).x.shape == (0,)
    assert_array_equal(run(0.0, 0.0).x, run(0.0, 0.0).x)
    assert len(run(0.0, 0.0).x) > 20


def test_a_nearest_correlation_matrix_agrees_with_alternating_projections():
    given = np.array([[2.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 2]])
    x, debt = given, 0
    for _ in range(500):
        values, vectors = np.linalg.eigh(x - debt)
        projected = vectors * values.clip(0) @ vectors.T
        debt, x = projected - (x - debt), projected + np.diag(1 - projected.diagonal())
    unit_diagonal = {"equalities": lambda x, _: jnp.diag(x) - 1}
    sol = solve(shifted, jaxvi.PositiveSemidefinite(), np.eye(4), (given,), **unit_diagonal)
    assert_allclose(sol.check().x, x, atol=1e-9)


def test_the_semidefinite_derivative_holds_at_repeated_eigenvalues():
    def nearest(given):
        q = jaxvi.PositiveSemidefinite()
        return solve(shifted, q, np.eye(4), (given,), method=jaxvi.Newton(), tol=1e-12).x

    given, move = np.diag([2.0, 2, -1, -1]), np.random.default_rng(0).normal(size=(4, 4))
    differences = (nearest(given + 1e-6 * move) - nearest(given - 1e-6 * move)) / 2e-6
    assert_allclose(jax.jvp(nearest, (given,), (move,))[1], differences, atol=1e-7)


def test_a_masked_entry_is_zero_whatever_f_is_there():
    mask = np.array([[True, True, True], [True, False, True]])
    sol = solve(lambda x: jnp.log(x), jaxvi.Simplex([3.0, 1], mask), np.ones((2, 3)), tol=1e-9)
    assert_allclose(sol.check().x, [[1, 1, 1], [0.5, 0, 0.5]])


def test_fit_recovers_costs_and_counts_the_instances_that_fail(capsys):
    demand = np.array([10, 12, np.nan, 15], np.float32)

    def problem(cost):
        def f(x, demand):
            return cost + x + x.sum() - demand

        return f, NonNegative(), np.ones(2, np.float32), (demand,)

    observed = (np.nan_to_num(demand)[:, None] + np.array([0, -3])) / 3  # for costs of 1 and 2
    result = jaxvi.fit(
        lambda x, cost: jnp.sum((x - observed) ** 2, 1),
        problem,
        np.zeros(2, np.float32),
        optax.sgd(0.5),
        steps=120,
        in_axes=(None, None, 0),
        progress=True,
        keep_path=True,
        method=jaxvi.Newton(),
        tol=1e-5,
    )
    assert_allclose(result.params, [1, 2], atol=1e-3)
    assert_array_equal(result.failures, np.ones(121))
    assert_array_equal(result.path[-1], result.params)
    assert result.losses[-1] < 1e-6 < result.losses[0]
    assert "120/120" in capsys.readouterr().err


def _fit(loss=lambda x, p: x, optimizer=None, steps=1):
    problem = lambda p: (shifted, Zero(), np.zeros(2), (p,))  # noqa: E731
    options = {"steps": steps, "method": jaxvi.Newton(), "tol": 1}
    return jaxvi.fit(loss, problem, 1.0, optimizer or optax.sgd(1), **options)


def test_fit_starts_each_solve_from_the_last():
    assert _fit(lambda x, p: x.sum(), optax.sgd(0.0)).solution.check().stats.newton_steps == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxvi.coulomb(3, 0.5), "velocity must be a function"),
        (lambda: solve(*jaxvi.coulomb(jnp.sin, 0.5), np.zeros((2, 4))), r"\(contacts, 2\)"),
        (lambda: solve(*jaxvi.coulomb(jnp.ravel, 0.5), np.zeros((2, 3))), "impulse's shape"),
        (lambda: solve(*jaxvi.coulomb(jnp.sin, -1), np.zeros((2, 3))), "mu must be"),
        (lambda: follow(_cubic, Zero(), 0.0, span=(1, 1)), "span must be"),
        (lambda: follow(_cubic, Zero(), 0.0, span=(0, 1), toll=1), "unknown options: toll"),
        (lambda: jax.jit(lambda x: follow(_cubic, Zero(), x, span=(0, 1)))(0.0), "outside jit"),
        (lambda: solve_all(jnp.sin, Zero(), 0.0, starts=0), "starts must be"),
        (lambda: jax.jit(lambda x: solve_all(jnp.sin, Zero(), x))(0.0), "outside jit"),
        (lambda: _fit(optimizer=optax.sgd), "optimizer must be"),
        (lambda: _fit(steps=1.5), "steps must be"),
        (_fit, "loss must return a scalar"),
        (lambda: solve(jnp.sin, jaxvi.PositiveSemidefinite(), np.ones((2, 3))), "square"),
        (lambda: solve(jnp.sin, jaxvi.Simplex(mask=[0, 0]), np.ones(2)), "mask must leave"),
        (lambda: solve(jnp.sin, jaxvi.Simplex(mask=[1, 0, 1]), np.ones(2)), "mask has shape"),
        (lambda: solve(jnp.sin, Zero(), 0.0, gradient_smoothing=-1), "gradient_smoothing"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_coulomb_s_friction_is_batched_with_its_cone_also_through_jit():
    f, q = jaxvi.coulomb(lambda r, free: free + r, [0.1, 0.5])
    free = np.array([[-1, 2.0], [-1, 2]])

    def run(f, q):
        return jaxvi.solve_batch(f, q, np.zeros((2, 2)), (free,), in_axes=(0, None, None))

    for sols in (run(f, q), jax.jit(run)(f, q)):
        assert_allclose(sols.check().x, [[[1, -0.1]] * 2, [[1, -0.5]] * 2])


@pytest.mark.parametrize("optimizer", [optax.sgd(0.05), optax.lbfgs()], ids=["sgd", "lbfgs"])
def test_fit_leaves_out_rows_with_missing_values(optimizer):
    inputs = np.array([1, 2, np.nan, 3, np.inf, 1])
    targets = np.array([2, 4, np.nan, 6, np.inf, np.nan])
    result = jaxvi.fit(
        lambda x, p: (x - targets) ** 2 + 0 * p * targets,
        lambda p: (lambda x, b: x - b, jaxvi.Zero(), 0.0, (p * inputs,)),
        1.0,
        optimizer,
        steps=40,
        in_axes=(None, None, 0),
        **QUICK,
    )
    assert_allclose(result.params, 2, rtol=1e-8)
    assert (result.failures == 3).all()


def test_fit_says_so_if_it_never_moves():
    def problem(p):
        return lambda x: x - p, jaxvi.Zero(), 0.0, ()

    with pytest.warns(UserWarning, match="the gradient of the loss is not finite"):
        result = jaxvi.fit(
            lambda x, p: x + jnp.sqrt(p - 1), problem, 1.0, optax.sgd(0.1), steps=2, **QUICK
        )
    assert result.params == 1


def test_fit_accumulates_gradients_with_multi_steps():
    result = jaxvi.fit(
        lambda x, _: (x - 3) ** 2,
        lambda p: (lambda x: x - p, jaxvi.Zero(), 0.0, ()),
        1.0,
        optax.MultiSteps(optax.sgd(0.25), 2),
        steps=4,
        keep_path=True,
        **QUICK,
    )
    assert_allclose(result.path, [1, 1, 2, 2, 2.5])


@pytest.mark.parametrize("power", [1.5, 0.5])
def test_follow_reaches_an_end_past_which_f_is_undefined(power):
    branch = jaxvi.follow(lambda x, t: x - 1 - t**power, jaxvi.Zero(), 2.0, span=(1, 0)).check()
    assert branch.t[-1] == 0
    assert_allclose(branch.x, 1 + branch.t**power)


def test_solve_all_tells_a_multiple_root_from_close_ones():
    def f(x, coefficients):
        return sum(c * x**k for k, c in enumerate(coefficients[::-1]))

    for roots in ([1, 1, 1], [1, 1, 1, 1], [-2, 1.3, 1.3, 1.3], [0.99, 1, 1.01]):
        coefficients = np.pad(np.poly(roots), (4 - len(roots), 0))
        found = jaxvi.solve_all(f, jaxvi.Zero(), 2.0, (coefficients,))
        assert_allclose(found.x, np.unique(roots), atol=4e-4)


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
