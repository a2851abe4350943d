"""Each quick route gives what the plain one would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvi._call.compile_time import unoptimised
from jaxvi._jaxpr.columns import columns_of
from jaxvi.linear.dense.lu import solver_for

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


def test_users_keep_their_own_level_of_optimisation(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert unoptimised() == {"xla_backend_optimization_level": 0}
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert unoptimised() is None
