"""The paper's Table 1, its random family, and each of its methods."""

import operator

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    METHODS,
    blockwise_residual,
    counting_identity,
    differences,
    every_term,
    family_residual,
    name_of,
    optimised_jit,
    slow_after,
)

import jaxvi
from jaxvi.problems import cournot, diagnostics, random_family

TABLE_1 = {
    False: (
        [49.411, 51.140, 54.236, 48.054, 43.095],
        [-377.239, -459.943, -639.952, -503.445, -507.100],
        [0.800, 0, 5.831, 0, 0],
        0.207905,
    ),
    True: (
        [97.191, 51.140, 51.320, 43.254, 39.470],
        [-427.320, -325.770, -491.385, -367.618, -387.836],
        [24.691, 0, 0, 0, 0],
        0.033474,
    ),
}


@pytest.mark.parametrize("concave", [False, True])
def test_algorithm_1_gives_table_1_superlinearly(concave):
    market = cournot(concave=concave)
    sol = jaxvi.solve(*market, method=jaxvi.Newton(gamma=1), tol=1e-10, history=True)
    strategies, objectives, changes, eigenvalue = TABLE_1[concave]
    change = market.q.weight * abs(sol.x - market.q.center)
    assert_allclose(sol.x, strategies, atol=5e-4)
    assert_allclose(market.args[0].losses(sol.x) + change, objectives, atol=5e-4)
    assert_allclose(change, changes, atol=5e-4)
    assert_allclose(diagnostics(market, sol.x).mu_f, eigenvalue, atol=5e-7)
    assert sol.x[1] == 51.14

    steps = int(sol.stats.newton_steps)
    residuals = np.asarray(sol.history.residual[: steps + 1])
    ratios = (residuals[1:] / residuals[:-1])[-3:]
    assert steps <= 8
    assert ratios[0] > ratios[1] > ratios[2]
    assert ratios[2] < 1e-4
    assert jaxvi.check_nash(market.f, market.q, sol, market.args).certified


def test_market_f_is_each_firms_own_derivative():
    market = cournot(12, concave=True)
    x = np.linspace(20, 90, 12)
    own = np.diagonal(jax.jit(jax.jacfwd(market.args[0].losses))(x))
    assert_allclose(jax.jit(market.f)(x, *market.args), own, rtol=1e-12)
    assert jaxvi.solve(*market).converged


@pytest.mark.parametrize("method", METHODS[2:], ids=name_of)
def test_paper_methods_solve_the_easy_family_and_count_their_work(method):
    if isinstance(method, jaxvi.ForwardBackward):
        method = jaxvi.ForwardBackward()
    instance = random_family(jax.random.key(1), 100, 1.0)
    sol = jaxvi.solve(*instance, method=method, tol=1e-8, history=True)
    assert sol.converged
    assert family_residual(instance, sol.x) <= 1e-8
    steps = np.sum(sol.history.kind > jaxvi.StepKind.START)
    newton, splitting, f_evals = sol.stats
    if hasattr(method, "advance"):
        assert (newton, splitting) == (0, steps)
    else:
        assert newton == steps <= 15
    assert f_evals > steps


@pytest.mark.parametrize("method", METHODS[4:8], ids=name_of)
def test_hybrids_solve_the_hard_family(method):
    instance = random_family(jax.random.key(0), 40, 1e-2)
    sol = jaxvi.solve(*instance, method=method, tol=1e-8)
    assert family_residual(instance, sol.x) <= 1e-8
    assert sol.stats.global_steps > 0


def test_splitting_alone_fails_honestly_on_the_hard_family():
    instance = random_family(jax.random.key(0), 40, 1e-4)
    sol = jaxvi.solve(*instance, method=jaxvi.ForwardBackward(), tol=1e-8, max_steps=300)
    assert sol.status == jaxvi.Status.MAX_STEPS
    assert_allclose(sol.residual, family_residual(instance, sol.x), rtol=1e-9)
    assert np.all((instance.q.xi[:, 0] <= sol.x) & (sol.x <= instance.q.xi[:, -1]))


@pytest.mark.parametrize("method", slow_after(2, METHODS), ids=name_of)
def test_every_method_works_with_every_term_under_strict_promotion(method):
    f, q, x0, args = every_term()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        sol = jaxvi.solve(f, q, x0, args, method=method, tol=1e-9)
    assert sol.converged
    assert blockwise_residual(f, q, sol.x, args) <= 1.01e-9


@pytest.mark.parametrize("method", [METHODS[0], METHODS[3], METHODS[6], METHODS[7]], ids=name_of)
def test_f_evals_counts_the_evaluations_of_f(method):
    counted, calls = counting_identity()
    f, q, x0, args = random_family(jax.random.key(0), 10, 1e-2)
    sol = jaxvi.solve(lambda x: f(counted(x), *args), q, x0, method=method, tol=1e-8)
    jax.effects_barrier()
    assert sol.stats.f_evals == len(calls)


@pytest.mark.parametrize(("beta", "most"), [(1.0, 15), (1e-2, 70), (1e-4, 70)])
@pytest.mark.slow
def test_auto_on_the_family(beta, most):
    for n, count in ((150, 3), (300, 1)):
        instances = [
            random_family(key, n, beta) for key in jax.random.split(jax.random.key(0), count)
        ]
        sols = [jaxvi.solve(*instance, tol=1e-8) for instance in instances]
        assert max(map(family_residual, instances, (sol.x for sol in sols))) <= 1e-8
        assert np.mean([sol.stats.newton_steps for sol in sols]) <= most


@pytest.mark.slow
def test_gradient_through_the_reduced_dense_system():
    f, q, x0, (gram, skew, factor) = random_family(jax.random.key(0), 150, 0.1)

    def loss(p):
        term = jaxvi.Polygonal(q.xi, p[0] * q.eta)
        return (jaxvi.solve(f, term, x0, (gram, skew, p[1] * factor), tol=1e-12).x ** 2).sum()

    assert_allclose(jax.grad(loss)(np.ones(2)), differences(loss, np.ones(2), 1e-6), rtol=1e-5)


@pytest.mark.slow
def test_auto_solves_ten_thousand_small_instances():
    keys = jax.random.split(jax.random.key(7), 10_000)
    draw = optimised_jit(jax.vmap(lambda key, beta: random_family(key, 20, beta), (0, None)))
    solve = optimised_jit(lambda batch: jaxvi.solve_batch(*batch, in_axes=(0, 0, 0), tol=1e-8))
    for beta in (1.0, 1e-2, 1e-4):
        instances = draw(keys, beta)
        sols = solve(instances)
        assert sols.converged.all()
        pick = operator.itemgetter(np.argmax(sols.residual))
        assert family_residual(jax.tree.map(pick, instances), pick(sols.x)) <= 1.001e-8


def test_diagnostics_of_a_known_problem():
    q = jaxvi.Polygonal([[0, 4], [0, 4], [0, 4]], [[0, 2], [0, 12], [0, 0.4]])
    matrix = np.diag([2.0, 4, 5])
    instance = jaxvi.problems.Instance(
        lambda x: matrix @ x - np.array([5, 7, -1]), q, np.zeros(3), ()
    )
    assert_allclose(diagnostics(instance, np.array([2.0, 1, 0])), [5, 0.5, 2, 0.5])
