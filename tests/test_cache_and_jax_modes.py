"""The cache, and the settings of JAX under which a solve may be called."""

import dataclasses
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK, affine, run_python, shifted

import jaxvi
from jaxvi import Zero, solve


@pytest.mark.parametrize("eq", [True, False])
def test_a_changed_object_is_noticed(eq):
    @dataclasses.dataclass(eq=eq)
    class Firm:
        cost: float
        tax: np.ndarray

    def f(x, firm):
        return x - firm.cost - firm.tax.sum()

    firm = Firm(2.0, np.zeros(2))
    assert solve(f, Zero(), 0.0, (firm,), **QUICK).x == 2
    firm.cost = 5.0
    assert solve(f, Zero(), 0.0, (firm,), **QUICK).x == 5
    firm.tax[0] = 1
    assert solve(f, Zero(), 0.0, (firm,), **QUICK).x == 6


@pytest.mark.parametrize("holder", ["f", "q"])
def test_a_dropped_closure_frees_its_arrays(holder):
    def run(target):
        if holder == "f":
            return solve(lambda x: x - target, Zero(), np.zeros(3), **QUICK)
        return solve(shifted, jaxvi.Prox(lambda z, t: target + 0 * z), np.zeros(3), (0,), **QUICK)

    target = jnp.arange(3.0)
    watch = weakref.ref(target)
    assert_allclose(run(target).x, [0, 1, 2])
    del target
    gc.collect()
    assert watch() is None


def test_bools_are_static():
    def f(x, taxed):
        return x - (2 if taxed else 3)

    assert [solve(f, Zero(), 0.0, (flag,), **QUICK).x for flag in (True, False)] == [2, 3]


class Layer(eqx.Module):
    linear: eqx.nn.Linear
    dropout: eqx.nn.Dropout

    def __call__(self, z):
        return z - jnp.tanh(self.dropout(self.linear(z))) / 2


def test_an_equinox_module_as_f_and_in_args():
    layer = Layer(eqx.nn.Linear(2, 2, key=jax.random.key(0)), eqx.nn.Dropout(inference=True))
    for f, args in ((layer, ()), (lambda z, layer: layer(z), (layer,))):
        assert abs(layer(solve(f, Zero(), np.zeros(2), args, **QUICK).check().x)).max() < 1e-10


def test_inside_shard_map():
    mesh = jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Auto,))
    split, whole = jax.P("data"), jax.P()

    def share(own, shared):
        return solve(lambda x: shared * x - own, jaxvi.NonNegative(), np.ones(2), **QUICK).x

    def total(own, shared):
        return jax.shard_map(share, mesh=mesh, in_specs=(split, whole), out_specs=split)(
            own, shared
        ).sum()

    value, gradients = jax.jit(jax.value_and_grad(total, (0, 1)))(jnp.array([4.0, -1]), 2.0)
    assert_allclose([value, *gradients[0], gradients[1]], [2, 0.5, 0, -1])


def test_batched_sparse_with_x64_switched_on_for_a_while():
    script = """
import jax, numpy as np, jaxvi
with jax.enable_x64(True):
    sols = jaxvi.solve_batch(
        lambda x, p: x - p, jaxvi.Zero(), np.zeros(3), (np.full((999, 3), 0.1),), tol=1e-14,
        in_axes=(None, None, 0), linear_solver=jaxvi.Sparse(), method=jaxvi.Newton())
assert abs(np.asarray(sols.check().x) - 0.1).max() < 1e-14
"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr


def test_debug_nans_with_jit_disabled():
    def output(offset):
        return solve(affine, jaxvi.NonNegative(), np.ones(1), (np.eye(1), offset)).x[0]

    with jax.debug_nans(True), jax.disable_jit():
        assert_allclose(jax.value_and_grad(output)(-2.0), [2, -1])


@pytest.mark.slow
def test_the_persistent_cache_hits_in_another_process(tmp_path):
    script = """
import jax, jaxvi
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
jaxvi.solve(lambda x: x * x - 2, jaxvi.Box(0, 2), 1.0, tol=1e-5).check()
print(sum("cache_hits" in event for event in hits), sum("cache_misses" in event for event in hits))
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (run_python("-c", script, **settings).stdout.split() for _ in range(2))
    assert second == first[::-1]
    assert int(second[0]) > 0


@pytest.mark.parametrize("size", [3, 300, 1001])
@pytest.mark.parametrize("power", [1, 3])
def test_every_phase_and_the_default_test_trace_under_strict_promotion(size, power):
    def run(x0, matrix):
        f = (lambda x: matrix @ x) if power == 1 else (lambda x: matrix @ x**power)
        constraints = {"inequalities": jnp.sum} if (size, power) == (3, 3) else {}
        return jaxvi.solve(f, jaxvi.NonNegative(), x0, history=True, **constraints).check()

    x0, matrix = (jax.ShapeDtypeStruct((size,) * rank, np.float32) for rank in (1, 2))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(run, x0, matrix).x.dtype == np.float32
