"""Each quick route gives what the plain one would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import monotone_data

import jaxvi
from jaxvi._backend.compiler import TREE_REDUCTION_PASSES, skipping_flags
from jaxvi._jaxpr.columns import columns_of
from jaxvi._jaxpr.reductions import has_only_short_sums
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.dense.lu import solver_for
from jaxvi.linear.jacobian import Jacobian
from jaxvi.terms.base import ProxJacobian
from jaxvi.terms.separable_sum import BlockProxJacobian, Layout

SQUARE = np.random.default_rng(0).normal(size=(7, 7))
WIDE = SQUARE[:3, :4]
LINEAR_MAPS = {
    "from the left": lambda v: SQUARE @ v,
    "from the right": lambda v: v @ SQUARE + 2 * v,
    "blocks": lambda v: jnp.concatenate([v[4:] @ WIDE, WIDE @ v[:4] - v[1:6][1:4]]),
    "strided": lambda v: SQUARE[:, :4] @ v[::2] + SQUARE[:, :0] @ v[:0],
    "inner and outer": lambda v: jnp.einsum("i,j", v, SQUARE[0]).sum(0) + v @ SQUARE[1],
    "three axes": lambda v: jnp.einsum("ijk,j", np.stack([SQUARE, SQUARE**2], 2), v)[:, 1],
}


@pytest.mark.parametrize("name", LINEAR_MAPS)
def test_columns_that_are_read_off_are_the_images_of_unit_vectors(name):
    apply, like, chosen = LINEAR_MAPS[name], np.zeros(7), np.array([5, 0, 7], np.int32)

    @jax.jit
    def all_three():
        expected = jax.vmap(apply)(jnp.eye(8, 7))  # a padded block chooses entries past the end
        return columns_of(apply, like), columns_of(apply, like, chosen), expected

    every, some, expected = jax.device_get(all_three())
    assert_allclose(every, expected[:7], atol=1e-14)
    assert_allclose(some, expected[chosen], atol=1e-14)


def test_reading_columns_takes_no_product_in_a_batch_either():
    read = jax.vmap(lambda matrix: columns_of(lambda v: matrix @ v, np.zeros(7)))
    matrices = np.stack([SQUARE, SQUARE**2])
    assert "dot_general" not in str(jax.make_jaxpr(read)(matrices))
    assert_allclose(jax.jit(read)(matrices), matrices.transpose(0, 2, 1))


@pytest.mark.parametrize("n", [1, 2, 5, 10])
def test_a_batch_of_tiny_systems_is_pivoted_and_a_singular_one_spoils_no_other(n):
    rng = np.random.default_rng(n)
    matrices, rhs = rng.normal(size=(64, n, n)), rng.normal(size=(64, n))
    matrices[0] = 0
    matrices[1] = np.eye(n)[::-1] + 1e-18
    found = np.asarray(jax.jit(jax.vmap(lambda a, b: solver_for(a)(b)))(matrices, rhs))
    assert not np.isfinite(found[0]).all()
    assert_allclose(found[1:], np.linalg.solve(matrices[1:], rhs[1:, :, None])[..., 0], 1e-9, 1e-12)


def test_long_sums_keep_their_tree_and_users_keep_their_flags(monkeypatch):
    def is_short(terms, dtype):
        f = jax.make_jaxpr(lambda x: (x[:, None] * np.ones(terms, dtype)).sum(1))
        return has_only_short_sums(f(np.ones(3, dtype)))

    assert is_short(100, np.float32)
    assert is_short(10_000, np.float64)
    assert not is_short(10_000, np.float32)
    monkeypatch.setenv("XLA_FLAGS", "")
    assert skipping_flags(TREE_REDUCTION_PASSES)
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=algsimp")
    assert not skipping_flags(TREE_REDUCTION_PASSES)


def test_a_lagged_solve_is_accurate_and_does_not_depend_on_its_batch():
    n, rng = 256, np.random.default_rng(0)
    matrix, rhs = monotone_data(n)
    # Few rows matter in the first; most in the second; the third may not lag.
    weights = np.where(rng.random((3, n)) < [[0.1], [0.9], [0.1]], 0.9, 5e-4)
    may_lag, dense = np.array([True, True, False]), jaxvi.Dense()

    def direction(p, may_lag):
        prox_jacobian = BlockProxJacobian(Layout(((n,),)), [ProxJacobian(p)])
        jacobian = Jacobian(lambda v: matrix @ v, p)
        system = NewtonSystem(jacobian, prox_jacobian, jnp.ones(n), jnp.zeros(n))
        return dense.solve_lagged(system, jnp.asarray(rhs), 0.01, dense.init_lagged(p), may_lag)[0]

    alone = np.array(list(map(jax.jit(direction), weights, may_lag)))
    exact = [np.linalg.solve(np.diag(1 - p) + p[:, None] * matrix, rhs) for p in weights]
    errors = np.abs(alone - exact).max(1)
    assert 1e-6 < errors[0] < 1e-2
    assert errors[1] < 1e-2
    assert errors[2] < 1e-12
    assert_allclose(jax.jit(jax.vmap(direction))(weights, may_lag), alone, atol=3e-6)
