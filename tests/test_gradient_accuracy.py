"""A derivative is right, or it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from support import QUICK, name_of, shifted, string

import jaxvi
from jaxvi import Krylov, NonNegative, Sparse, Zero, solve


@pytest.mark.slow
def test_the_shift_leaves_no_bias_in_float32():
    def first(b):
        budget = {"equalities": lambda x, b: x.sum() - b}
        return solve(lambda x, b: 1e6 * x, Zero(), np.zeros(2, np.float32), (b,), **budget).x[0]

    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(mode(first)(np.float32(1)), 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("solver", "n"), [(Krylov(), 1000), (Sparse(), 1000), (None, 1000), (None, 30_000)], ids=name_of
)
def test_on_a_fine_grid_in_float32(solver, n):
    def mean(load):
        x0 = np.zeros(n, np.float32)
        return -solve(
            string, Zero(), x0, (load,), linear_solver=solver, **QUICK | {"tol": 1}
        ).x.mean()

    slope = jax.grad(mean)(np.float32(1))
    assert (np.isnan(slope) and (n > 1000 or solver == Krylov())) or abs(slope - 0.0834) < 5e-4


@pytest.mark.slow
def test_every_block_in_units_of_its_own():
    rng = np.random.default_rng(0)
    units, loads = 10 ** rng.uniform(-12, 12, (2, 200, 4, 1)), rng.normal(size=(4, 2))
    matrix = np.eye(8) + rng.normal(size=(8, 8)) / 4

    def f(x, loads, length, force):
        return force * ((matrix @ (x / length).ravel()).reshape(4, 2) - loads)

    def total(loads, x0, length, force):
        sol = solve(f, cone, x0 * length, (loads, length, force), method=jaxvi.Newton())
        return jnp.sum(sol.x / length)

    cone = jaxvi.SecondOrderCone()
    x = solve(f, cone, 0 * loads, (loads, 1.0, 1.0), **QUICK | {"tol": 1e-14}).check().x
    units[:, 0] = 1
    slopes = jax.vmap(jax.grad(total), (None, None, 0, 0))(loads, x, *units)
    assert abs(slopes[0]).max() > 0.1
    assert_allclose(slopes - slopes[0], 0, atol=1e-8)


def _branching(x, p):
    switched = jnp.where(x > 0, x - jnp.roll(x, 1), jnp.roll(x, -1) - x)
    return jnp.where(np.arange(8) % 3 == 0, x, 3 * x - p) + switched


def _looping(x, p):
    def spread(carry):
        return carry[0] + 1, carry[1] + jnp.roll(carry[1], 1) / 4

    return 2 * x + jax.lax.while_loop(lambda carry: carry[0] < 2, spread, (0, x))[1] - p


@pytest.mark.parametrize(
    ("f", "solver"), [(_branching, Sparse()), (_looping, Sparse()), (_looping, Sparse(np.eye(8)))]
)
def test_a_pattern_that_is_hard_to_find_or_given_short(f, solver):
    def x_of(p):
        return solve(f, Zero(), np.ones(8), (p,), linear_solver=solver, **QUICK).x

    p = np.linspace(1, 2, 8)
    x, change = jax.jvp(x_of, (p,), (np.ones(8),))
    assert abs(f(x, p)).max() < 1e-9
    by_x, by_p = jax.jacfwd(f, (0, 1))(x, p)
    assert_allclose(change, -np.linalg.solve(by_x, by_p.sum(1)), atol=1e-12)


def test_reverse_mode_through_a_while_loop_names_that_cause():
    def total(p):
        return solve(_looping, Zero(), np.ones(8), (p,), **QUICK).x.sum()

    with pytest.raises(ValueError, match="while_loop"):
        jax.eval_shape(jax.grad(total), 1.0)


def test_an_infinite_derivative_is_not_a_number():
    def root(p):
        return solve(lambda x, p: x**3 - p, Zero(), 0.0, (p,), **QUICK).x

    assert np.isnan([jax.grad(root)(0.0), jax.jvp(root, (0.0,), (1.0,))[1]]).all()


def test_a_batch_does_not_copy_what_it_shares():
    shared = jnp.ones((500, 500))

    def f(x, shared, own):
        return x + (shared[:, :2] @ x) @ shared @ shared[:, :2] / 1e6 - own

    def loss(shared, own):
        axes = None, None, (None, 0)
        return jaxvi.solve_batch(
            f, NonNegative(), [1, 1], (shared, own), in_axes=axes, **QUICK
        ).x.sum()

    compiled = jax.jit(jax.grad(loss)).lower(shared, jnp.ones((256, 2))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * shared.nbytes


@pytest.mark.slow
def test_an_f_with_only_a_reverse_derivative():
    def miss(start, rate):
        return odeint(lambda y, t: -rate * y, start, jnp.array([0, 1.0]))[-1] - 1

    def start(rate):
        return solve(miss, Zero(), 1.0, (rate,), method=jaxvi.Newton()).x

    assert_allclose(jax.value_and_grad(start)(0.5), np.exp(0.5), rtol=1e-6)


def test_gradient_smoothing_leaves_x_exact():
    @jax.jit
    @jax.value_and_grad
    def contact(p, width):
        return solve(shifted, NonNegative(), 1.0, (p,), gradient_smoothing=width, **QUICK).x

    for p, width in ((-1.0, 0.5), (2.0, 0.1), (-1.0, 0.0)):
        assert_allclose(contact(p, width), [max(p, 0), (1 + p / np.hypot(p, 2 * width)) / 2])


@pytest.mark.slow
def test_gradient_smoothing_lets_a_linear_program_learn():
    def f(x, cost):
        return cost

    options = {"equalities": lambda x, cost: x.sum() - 1, "tol": 1e-9}

    def share(cost, width):
        sol = solve(f, NonNegative(), np.zeros(3), (cost,), gradient_smoothing=width, **options)
        return sol.x[1]

    gradient, cost = jax.value_and_grad(share), np.array([1.0, 2, 3])
    (value, smooth), (_, exact) = gradient(cost, 0.3), gradient(cost, 1e-30)
    assert value == 0
    assert_allclose(exact, 0, atol=1e-20)
    assert smooth[1] < -0.01 < 0.01 < smooth[0]
    assert abs(smooth.sum()) < 1e-9
