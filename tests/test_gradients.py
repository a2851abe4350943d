"""Derivatives of solutions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from support import (
    COSTS,
    METHODS,
    QUICK,
    differences,
    every_term,
    monotone_data,
    name_of,
    nash5,
    shifted,
    slow_after,
)

import jaxvi
from jaxvi import NonNegative, Zero, solve

ORDERS = list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2))


def _shrink_groups(weight, z, t):
    return z * jnp.maximum(1 - t * weight / jnp.linalg.norm(z, axis=-1, keepdims=True), 0)


def soft_group(weight):
    return jaxvi.Prox(jax.tree_util.Partial(_shrink_groups, weight))


# In this order, no two neighbours are merged into one term.
TERMS = {
    "Zero": lambda p: Zero(),
    "Polygonal": lambda p: jaxvi.Polygonal([-2, p / 4, p / 4, 3 * p], [-2, -p, p, 1]),
    "NonNegative": lambda p: NonNegative(),
    "GroupL2": lambda p: jaxvi.GroupL2(jnp.array([p, 9, p])),
    "Box": lambda p: jaxvi.Box(-p, jnp.array([p**2, jnp.inf, 1])),
    "Ball": lambda p: jaxvi.Ball(jnp.array([p, 9, p])),
    "L1": lambda p: jaxvi.L1(p, p / 3, -1, 2 * p),
    "Simplex": lambda p: jaxvi.Simplex(3 * p),
    "SecondOrderCone": jaxvi.SecondOrderCone,
    "Prox": soft_group,
}


@pytest.mark.slow
def test_every_term_to_second_order_in_every_mode():
    """Each term has a problem of its own. Side by side in one x, they share the compilations."""
    (matrix, offset), ones = monotone_data(9, seed=4), np.ones(len(TERMS))

    def f(blocks, p):
        x, p = jnp.stack(blocks).reshape(-1, 9), p[:, None]
        return list((x @ matrix.T + p * offset + p * x**3 / 10).reshape(-1, 3, 3))

    @jax.jit
    def score(x):
        return jnp.sum(jnp.sin(jnp.stack(x) + offset.reshape(3, 3)), (1, 2))

    @jax.jit
    def on_a_line(s):
        """The term's arrays and f's argument both move."""
        rows = zip(TERMS.values(), 0.6 + s, strict=True)
        return [term(p) for term, p in rows], (1.1 - 2 * s,)

    def losses(s):
        q, args = on_a_line(s)
        x = solve(f, q, [np.ones((3, 3))] * len(q), args, tol=1e-12).x
        return score(x)

    def forwards(fn):
        return lambda s: jax.jvp(fn, (s,), (ones,))

    def backwards(fn):
        def value_and_slopes(s):
            value, pull_back = jax.vjp(fn, s)
            return value, pull_back(ones)[0]

        return value_and_slopes

    before, here, after = (np.asarray(losses(s * ones)) for s in (-2e-4, 0.0, 2e-4))
    assert abs(after - before).min() > 1e-6
    for outer, inner in itertools.product([forwards, backwards], repeat=2):
        first, second = outer(lambda s, inner=inner: inner(losses)(s)[1])(0 * ones)
        assert_allclose(first, (after - before) / 4e-4, rtol=1e-5)
        assert_allclose(second, (after - 2 * here + before) / 4e-8, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_second_derivative_of_ridge_regression():
    rng = np.random.default_rng(0)
    design, observed = rng.normal(size=(6, 3)), rng.normal(size=6)

    def f(x, t):
        return design.T @ (design @ x - observed) + t * x

    def ridge(t):
        return solve(f, Zero(), np.zeros(3), (t,)).x

    inverse = np.linalg.inv(design.T @ design + 0.7 * np.eye(3))
    expected = 2 * np.linalg.matrix_power(inverse, 3) @ design.T @ observed
    for outer, inner in ORDERS:
        assert_allclose(outer(inner(ridge))(0.7), expected, rtol=1e-8)
    by_closure = jax.hessian(lambda t: solve(lambda x: f(x, t), Zero(), np.zeros(3), **QUICK).x)
    assert_allclose(jax.jit(by_closure)(0.7), expected, rtol=1e-8)


def test_small_free_variables_and_kinks():
    slope = jax.grad(lambda p: solve(shifted, NonNegative(), 1.0, (p,)).x)
    assert_allclose([slope(5e-4), slope(-5e-4)], [1, 0])
    assert slope(0.0) in (0, pytest.approx(1))


@pytest.mark.parametrize("method", slow_after(1, [METHODS[2], METHODS[7], METHODS[9]]), ids=name_of)
def test_the_rule_is_the_same_for_every_method(method):
    def total(cost):
        return solve(nash5, NonNegative(), [30] * 5, (cost,), method=method, tol=1e-9).x.sum()

    x = solve(nash5, NonNegative(), [30] * 5).x
    assert_allclose(jax.grad(total)(COSTS), -np.linalg.inv(jax.jacfwd(nash5)(x)).sum(0), rtol=1e-6)


@pytest.mark.slow
def test_closures_over_arrays_and_traced_indices():
    @jax.jit
    def loss(target, order):
        sol = solve(lambda x: x - target[order], NonNegative(), jnp.ones(3), **QUICK)
        return sol.x @ jnp.array([1.0, 2, 3])

    with jax.checking_leaks():
        assert_allclose(jax.grad(loss)(jnp.array([1.0, -1, 2]), jnp.array([2, 0, 1])), [2, 0, 1])


@pytest.mark.slow
def test_multipliers_are_differentiable_even_with_redundant_constraints():
    def solution(budget):
        sol = solve(
            lambda x, b: x - jnp.array([3.0, 1, 0]),
            Zero(),
            np.zeros(3),
            (budget,),
            inequalities=lambda x, b: x[0] + x[1] - b,
            equalities=lambda x, b: jnp.array([1.0, 2]) * (x[2] - b),
        )
        return jnp.append(sol.x, sol.multipliers.inequalities)

    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(mode(solution)(2.0), [0.5, 0.5, 1, -0.5], atol=1e-9)


@pytest.mark.slow
def test_infinite_slopes_and_apexes_leave_gradients_finite():
    def loss(p):
        def f(x):
            return jnp.sqrt(p * x[0]) + jnp.array([1, -p]), x[1], x[2], x[3]

        q = NonNegative(), jaxvi.GroupL2(p), jaxvi.SecondOrderCone(p), soft_group(p)
        return ravel_pytree(solve(f, q, (np.ones(2), *[np.zeros(2)] * 3)).x)[0].sum()

    assert_allclose(jax.grad(loss)(2.0), 1)


def test_memory_does_not_depend_on_the_step_limit():
    def memory(max_steps):
        def total(cost):
            return solve(nash5, NonNegative(), [10] * 5, (cost,), max_steps=max_steps).x.sum()

        _, pull_back = jax.vjp(total, COSTS)
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert memory(20) == memory(20_000) < 2000


@pytest.mark.parametrize("solver", [jaxvi.Krylov(), jaxvi.Sparse()], ids=name_of)
@pytest.mark.slow
def test_other_linear_solvers_differentiate_every_term(solver):
    f, q, x0, (matrix, offset) = every_term()

    def at_least_two(x, *_):
        return 2 - x["box-free"].sum()

    def run(offset, start=x0):
        return solve(
            f, q, start, (matrix, offset),
            inequalities=at_least_two,
            linear_solver=solver, method=jaxvi.ProximalNewton(), tol=1e-12,
        )  # fmt: skip

    def loss(offset, start=x0):
        sol = run(offset, start)
        return jnp.sum(jnp.sin(ravel_pytree((sol.x, sol.multipliers))[0]))

    near = run(offset)
    expected = differences(lambda moved: loss(moved, near), offset)
    assert np.linalg.norm(expected) > 1
    assert_allclose(jax.grad(loss)(offset), expected, atol=1e-5)


def test_calibration_recovers_the_costs():
    f, q, x0, (market,) = jaxvi.problems.cournot()
    spending = jnp.linspace(3000, 8000, 12)

    def equilibria(cost):
        def scenario(x, spending):
            return f(x, market._replace(unit_cost=cost, spending=spending))

        return jaxvi.solve_batch(scenario, q, x0, (spending,), in_axes=(None, None, 0), **QUICK).x

    observed = equilibria(market.unit_cost)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, 400))

    @jax.jit
    def update(cost, state):
        gradient = jax.grad(lambda cost: jnp.mean((equilibria(cost) - observed) ** 2))(cost)
        change, state = optimiser.update(gradient, state)
        return cost + change, state

    cost = jnp.full(5, 5.0, float)
    state = optimiser.init(cost)
    for _ in range(400):
        cost, state = update(cost, state)
    assert_allclose(cost, market.unit_cost, atol=1e-3)
