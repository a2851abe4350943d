"""The sparse and matrix-free linear solvers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    METHODS,
    affine,
    blockwise_residual,
    box_residual,
    every_term,
    monotone_data,
    name_of,
    resting_string,
    string,
)

import jaxvi
from jaxvi import Krylov, Sparse, solve
from jaxvi.problems import friction, obstacle

each_solver = pytest.mark.parametrize("solver", [Krylov(), Sparse()], ids=name_of)


def chain(x, load):
    padded = jnp.pad(x, 1)
    return 2.01 * x - padded[2:] - padded[:-2] - load


@each_solver
@pytest.mark.slow
def test_every_term(solver):
    f, q, x0, args = every_term()
    sol = solve(f, q, x0, args, linear_solver=solver, tol=1e-9)
    assert blockwise_residual(f, q, sol.check().x, args) <= 1.01e-9


@each_solver
@pytest.mark.parametrize("method", [METHODS[i] for i in (2, 3, 5, 7, 10)], ids=name_of)
@pytest.mark.slow
def test_the_papers_methods(solver, method):
    data = monotone_data(12)
    x = solve(affine, jaxvi.NonNegative(), np.ones(12), data, method=method, linear_solver=solver).x
    assert box_residual(x, affine(x, *data)) <= 1e-9


@each_solver
@pytest.mark.slow
def test_obstacle_with_and_without_convection_under_vmap_and_grad(solver):
    f, q, x0, _ = obstacle(24)

    def volume(convection):
        x = solve(f, q, x0, (1.0, convection), linear_solver=solver, tol=1e-12).x
        return x.sum(), x

    speeds = np.array([0, 20 - 1e-4, 20, 20 + 1e-4])
    (values, xs), gradients = jax.vmap(jax.value_and_grad(volume, has_aux=True))(speeds)
    for x, speed in zip(xs, speeds, strict=True):
        assert box_residual(x, f(x, 1.0, speed), q.lower, q.upper) <= 1e-11
    assert_allclose(gradients[2], (values[3] - values[1]) / 2e-4, rtol=1e-5)


@each_solver
@pytest.mark.slow
def test_friction(solver):
    f, q, x0, args = friction(32)
    sol = solve(f, q, x0, args, linear_solver=solver, tol=1e-10).check()
    x = sol.x
    assert sol.stats.newton_steps <= 25
    assert np.linalg.norm(x - q.prox(x - f(x, *args), 1.0)) <= 1.01e-10


@each_solver
@pytest.mark.slow
def test_no_square_array_even_with_a_long_constraint_and_a_long_simplex(solver):
    n = 5003
    load = np.sin(np.arange(n) / 40) / 50

    def run(load):
        sol = solve(
            lambda x: (chain(x[0], load), chain(x[1], load)),
            (jaxvi.NonNegative(), jaxvi.Simplex(50.0)),
            (np.zeros(n), np.zeros(n)),
            equalities=lambda x: x[0].sum() - 50,
            linear_solver=solver,
            tol=1e-9,
        )
        return sol.x[0] @ load, sol

    lowered = jax.jit(jax.grad(run, has_aux=True)).lower(load)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", lowered.as_text()))
    assert max(np.prod([int(d) for d in shape[:-1].split("x")]) for shape in shapes) < n * n / 2
    gradient, sol = lowered.compile()(load)
    assert_allclose(*sol.check().x, atol=1e-7)  # the two blocks state the same problem
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_the_default_fits_and_dense_refuses():
    f, q, x0, args = obstacle(130)
    with pytest.raises(ValueError, match="Sparse.*Krylov"):
        solve(f, q, x0, args, linear_solver=jaxvi.Dense())
    x = solve(f, q, x0, args).check().x
    assert box_residual(x, f(x, *args), q.lower, q.upper) <= 1e-9


@pytest.mark.parametrize("tilt", [0.0, 0.3])
@pytest.mark.slow
def test_an_exact_preconditioner_makes_the_first_step_exact(tilt):
    n = 200
    matrix = 2.1 * np.eye(n) - (1 + tilt) * np.eye(n, k=1) - (1 - tilt) * np.eye(n, k=-1)
    inverse, steps = np.linalg.inv(matrix), []
    for solver in (Krylov(), Krylov(lambda v: inverse @ v)):
        sol = solve(affine, jaxvi.Zero(), np.zeros(n), (matrix, -1.0), linear_solver=solver)
        assert_allclose(sol.check().x, inverse.sum(1))
        steps.append(sol.stats.newton_steps)
    assert steps[0] > steps[1] == 1


@pytest.mark.slow
def test_given_patterns():
    n = 30
    band = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n))
    solvers = [Sparse(band), Sparse(band.toarray() != 0), Sparse(BCOO.from_scipy_sparse(band))]
    assert solvers[0] == solvers[1] == solvers[2] != Sparse()
    problem = chain, jaxvi.NonNegative(), np.zeros(n), (0.1,)
    limit = {"inequalities": lambda x, load: x[0] * x[-1] + x.sum() - 10}
    expected = solve(*problem, **limit)
    sol = solve(*problem, linear_solver=solvers[0], **limit).check()
    assert_allclose(sol.x, expected.x, atol=1e-9)
    assert sol.stats.newton_steps <= expected.stats.newton_steps + 2
    with pytest.raises(ValueError, match="pattern has shape"):
        solve(*problem, linear_solver=Sparse(np.eye(3)))


def test_a_network_given_by_index_arrays():
    n = 3000

    def f(x, tails, heads):
        flow = x[tails] - x[heads]
        return (x - jnp.cos(jnp.arange(n))).at[tails].add(flow).at[heads].add(-flow)

    edges = np.arange(n), (np.arange(n) + 7) % n
    x = solve(f, jaxvi.NonNegative(), np.zeros(n), edges, linear_solver=Sparse()).check().x
    assert box_residual(x, f(x, *edges)) < 1e-9
    with pytest.raises(ValueError, match="integer array"):
        jax.jit(lambda edges: solve(f, jaxvi.Zero(), np.zeros(n), edges, linear_solver=Sparse()))(
            edges
        )


def test_a_singular_matrix_fails_its_instance_alone():
    sols = jaxvi.solve_batch(
        lambda x, slope: slope * x - 1,
        jaxvi.Zero(),
        np.ones(3),
        (np.array([2.0, 0, 4]),),
        in_axes=(None, None, 0),
        method=jaxvi.Newton(),
        linear_solver=Sparse(),
    )
    assert_array_equal(sols.status, [0, jaxvi.Status.NONFINITE, 0])
    assert_allclose(sols.x[::2, 0], [0.5, 0.25])


@each_solver
@pytest.mark.slow
def test_a_string_on_a_fine_grid_meets_the_floor_in_few_steps(solver):
    """The contact set has thousands of nodes to travel, and ∇f a condition number of 1e7."""
    sol = solve(string, jaxvi.Box(-0.3, np.inf), np.zeros(4000), (10.0,), linear_solver=solver)
    assert_allclose(sol.check().x, resting_string(4000, 10, -0.3), atol=1e-6)
    assert sol.stats.newton_steps < 60
