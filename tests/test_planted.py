"""`converged` and gradients in random units, for every term."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from numpy.testing import assert_allclose
from support import slow_after

import jaxvi

COUNT = 18
# Each case compiles, so here the terms take turns at the dtypes. `planted.py` runs every pair.
DTYPES = np.float64, np.float32


@pytest.mark.parametrize(("turn", "name"), slow_after(2, enumerate(planted.TERMS)))
def test_converged_means_near_the_planted_solution(turn, name):
    dtype = DTYPES[turn % 2]
    converged, errors, gradient_errors = planted.with_solutions(name, dtype, COUNT)
    near, right = planted.LIMITS[dtype]
    assert converged[::2].all()
    assert errors[converged].max() <= near
    assert gradient_errors[converged].max() <= right


@pytest.mark.parametrize(
    ("turn", "name"), slow_after(2, enumerate(["NonNegative", "L1", "GroupL2", "Prox"]))
)
def test_without_a_solution_nothing_converges(turn, name):
    assert not planted.without_solutions(name, DTYPES[turn % 2], COUNT).any()


def test_a_value_that_underflows_under_the_solvers_own_weights_is_no_root():
    """Rows of norm 1 have weights far below 1 where x is in small units."""

    def f(x, unit):
        return jnp.array([-jnp.exp(-x[0] / unit), x[1] / unit - 1])

    units = np.logspace(-6, -2, 24, dtype=np.float32)
    x0 = np.outer(units, np.float32([1, 2]))
    sols = jaxvi.solve_batch(f, jaxvi.Zero(), x0, (units,), in_axes=(None, 0, 0))
    assert not sols.converged.any()


@pytest.mark.parametrize(
    ("q", "resistance", "far"),
    [(jaxvi.SecondOrderCone(0.7), 0, 4500), (jaxvi.GroupL2(1.0), 1, 1030)],
    ids=["cone", "norm"],
)
@pytest.mark.slow
def test_a_steep_row_hides_no_plateau_in_its_block(q, resistance, far):
    def f(x):
        return jnp.stack([-1 / (1 + x[0] ** 2) - resistance, x[1]])

    starts = np.float32(np.outer(np.geomspace(far, 100 * far, 20), [1, 0]))
    for x0 in starts:
        assert not jaxvi.solve(f, q, x0, method=jaxvi.Auto(fallback=False)).converged


def test_a_constant_push_is_not_hidden_by_the_size_of_its_block():
    q = jaxvi.Prox(lambda z, t: jnp.sign(z) * jnp.maximum(abs(z) - t / 2, 0))
    options = {"method": jaxvi.Auto(fallback=False), "max_steps": 0}
    for far in np.geomspace(1e10, 1e18, 17):
        x0 = np.array([far, 0, 0])
        assert not jaxvi.solve(lambda x: x.at[0].set(-0.5) - 1, q, x0, **options).converged


@pytest.mark.slow
def test_a_heavy_block_at_zero_does_not_spoil_the_gradient_of_a_light_one():
    rng = np.random.default_rng(0)
    noise, z = rng.normal(size=(8, 8)) / 3, np.array([-np.eye(2), [[-3, 2], [2, 2.5]]])
    q, loss_weights = jaxvi.PositiveSemidefinite(), rng.normal(size=planted.SHAPE)
    data = np.eye(8) + noise - noise.T, np.asarray(q.prox(z))

    def loss(force, weights):
        args = 1.0, weights[:, None, None], *data, force
        sol = jaxvi.solve(planted._solvable, q, data[1], args, method=jaxvi.Auto(fallback=False))
        return jnp.sum(loss_weights * sol.x)

    plain, *weighted = (jax.grad(loss)(z - data[1], np.array([w, 1 / w])) for w in (1, 1e8, 1e12))
    assert_allclose(weighted, [plain] * 2, atol=1e-8)
