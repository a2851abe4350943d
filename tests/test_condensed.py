"""Eliminating the inequalities' multipliers changes a dense solve's speed, and nothing else."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import differences, users_jit

import jaxvi
from jaxvi.linear import thresholds
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.dense import Condensed
from jaxvi.linear.dense.condensed import CondensedFactors
from jaxvi.terms.base import ProxJacobian
from jaxvi.terms.separable_sum import BlockProxJacobian, Layout

N, EQUALITIES, INEQUALITIES = 12, 2, 36
SIZE = N + EQUALITIES + INEQUALITIES
CONSTRAINTS = {
    "equalities": lambda x, Q, c, A, b, G, h: A @ x - b,
    "inequalities": lambda x, Q, c, A, b, G, h: G @ x - h,
}


def gradient(x, Q, c, *_):
    return Q @ x + c


def program(kind, seed):
    rng = np.random.default_rng(seed)
    C, A, G = (rng.normal(size=(rows, N)) for rows in (N, EQUALITIES, INEQUALITIES))
    Q, c = C @ C.T / N + np.eye(N) / 10, 3 * rng.normal(size=N)
    inside, slack = rng.normal(size=N) / 10, rng.uniform(size=INEQUALITIES)
    if kind == "linear":
        Q, c = 0 * Q, -G.T @ rng.uniform(size=INEQUALITIES)
    if kind == "degenerate":
        slack[: 2 * N] = 0
    if kind == "nearly repeated":
        G[18:], slack[18:] = G[:18] + 1e-5 * G[18:], slack[:18]
    if kind == "two-sided":
        G[3:6], slack[:6] = -G[:3], 0
    if kind == "not symmetric":
        Q = C - C.T + np.eye(N) / 1000
    return Q, c, A, A @ inside, G, G @ inside + slack


def kkt_error(sol, Q, c, A, b, G, h, project=lambda x: x):
    x, (lam, mu) = np.asarray(sol.x, float), sol.multipliers
    stationarity = x - project(x - (Q @ x + c + G.T @ lam + A.T @ mu))
    return abs(np.concatenate([stationarity, A @ x - b, np.minimum(lam, h - G @ x)])).max()


def newton_system(kind, active_count, pivot, dtype):
    Q, _, A, _, G, _ = program(kind, 0)
    C = np.vstack([G, A])
    matrix = jnp.array(np.block([[Q, C.T], [-C, np.zeros((len(C), len(C)))]]), dtype)
    solver, ones = Condensed(N, INEQUALITIES), jnp.ones(SIZE, dtype)
    # Each active row's twin is active too.
    active = np.arange(INEQUALITIES) % 18 < active_count // 2
    free = jnp.concatenate([ones[:N], active.astype(dtype), ones[:EQUALITIES]])
    prox_jacobian = BlockProxJacobian(Layout(((SIZE,),)), [ProxJacobian(free)])
    jacobian = solver.format.linearize(matrix.dot, ones)
    assert_allclose(jacobian.matrix, matrix)
    assert_allclose(jacobian.row_sums(free), abs(matrix) @ free, rtol=1e-5)
    return solver, NewtonSystem(jacobian, prox_jacobian, ones, pivot * ones)


@pytest.mark.parametrize(
    ("kind", "active_count", "pivot", "dtype", "stays_condensed"),
    [
        ("plain", 6, 1e-15, np.float64, True),
        ("plain", 6, 5e-7, np.float32, True),
        ("plain", 24, 1e-9, np.float64, True),
        ("nearly repeated", 6, 1e-15, np.float64, False),
    ],
)
def test_a_step_has_the_backward_error_of_the_whole_lu(
    kind, active_count, pivot, dtype, stays_condensed
):
    solver, system = newton_system(kind, active_count, pivot, dtype)
    rhs = jnp.array(np.random.default_rng(1).normal(size=SIZE), dtype)
    _, is_accurate = jax.jit(lambda: CondensedFactors.of(system, INEQUALITIES).solve(rhs))()
    assert is_accurate == stays_condensed
    x = np.asarray(jax.jit(lambda: solver.solve(system, rhs, 0))(), float)
    error = abs(np.asarray(system.matrix(), float) @ x - rhs).max() / abs(x).max()
    assert error <= 4 * np.finfo(dtype).eps ** 0.75


def solve(data, q=jaxvi.Zero(), **options):  # noqa: B008
    return jaxvi.solve(gradient, q, jnp.zeros(N, data[0].dtype), data, **CONSTRAINTS, **options)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_awkward_programs_are_solved_and_an_infeasible_one_is_named(dtype):
    assert thresholds.is_worth_condensing(SIZE, INEQUALITIES)
    run = users_jit(lambda *data: solve(tuple(part.astype(dtype) for part in data)))
    for kind in ("plain", "linear", "degenerate", "nearly repeated", "two-sided", "not symmetric"):
        for seed in range(10):
            data = program(kind, seed)
            sol = run(*data).check()
            scale = 1 + abs(sol.multipliers.inequalities).max()
            assert kkt_error(sol, *data) <= 10 * np.finfo(dtype).eps ** 0.7 * scale, (kind, seed)
    *rest, h = program("two-sided", 0)
    assert run(*rest, h - 0.1).status == jaxvi.Status.INFEASIBLE


@pytest.mark.slow
def test_a_term_that_couples_entries():
    data = program("plain", 0)
    sol = solve(data, jaxvi.Ball(0.42)).check()
    assert np.linalg.norm(sol.x) == pytest.approx(0.42)
    assert kkt_error(sol, *data, lambda x: x / max(1, np.linalg.norm(x) / 0.42)) <= 1e-10


@pytest.mark.slow
def test_a_row_that_is_switched_off_and_the_gradient():
    *rest, h = program("plain", 1)

    @jax.jit
    def total(h):
        return solve((*rest, h.at[0].set(np.inf))).x.sum()

    assert_allclose(jax.grad(total)(jnp.array(h)), differences(total, jnp.array(h)), atol=1e-7)


@pytest.mark.slow
def test_many_nonlinear_constraints_on_few_unknowns():
    """The nearest point of 300 discs that all hold the origin."""
    rng = np.random.default_rng(0)
    centres, target = rng.normal(size=(300, 2)), np.array([5.0, 3])
    radii = np.linalg.norm(centres, axis=1) + rng.uniform(0.5, 1, 300)
    outside = functools.partial(lambda x, c: jnp.sum((x - c) ** 2, 1) - radii**2, c=centres)
    sol = jaxvi.solve(lambda x: x - target, jaxvi.Zero(), np.zeros(2), inequalities=outside)
    x, lam = sol.check().x, sol.multipliers.inequalities
    assert sol.info.linear_solver == "dense LU"
    assert_allclose(x - target + 2 * lam @ (x - centres), 0, atol=1e-10)
    assert_allclose(np.minimum(lam, -outside(x)), 0, atol=1e-10)
