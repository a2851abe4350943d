"""`vmap(solve)` runs `solve_batch`'s schedule, for the platform that it is meant for."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, affine, for_a_gpu, run_python, shifted, string

import jaxvi
from jaxvi import NonNegative, solve
from jaxvi._jaxpr import interpreter


def scaled(x, scale, target):
    return scale * x - target


def solve_scaled(scale, target):
    return solve(scaled, NonNegative(), 1.0, (scale, target), **QUICK)


@pytest.mark.parametrize(("count", "schedule"), [(5, "sequential"), (100, "lockstep")])
def test_vmap_is_solve_batch(count, schedule):
    scales, targets = np.linspace(1, 2, count), np.linspace(-1, 1, count)
    scales[2] = np.nan
    batch = jaxvi.solve_batch(
        scaled, NonNegative(), 1.0, (scales, targets), in_axes=(None, None, 0), **QUICK
    )
    for run in (jax.vmap(solve_scaled), jax.vmap(jax.jit(solve_scaled))):
        sols = run(scales, targets)
        assert sols.info.schedule == schedule
        jax.tree.map(assert_array_equal, sols, batch)
    assert_allclose(np.delete(batch.x, 2), np.delete(np.maximum(targets, 0) / scales, 2))


def test_under_grad_and_scan():
    def last(target):
        def step(target, _):
            sol = solve_scaled(2.0, target)
            return sol.x, sol

        return jax.lax.scan(step, target, length=3)

    targets = np.linspace(-1, 1, 100)
    slopes, sols = jax.jit(jax.vmap(jax.grad(last, has_aux=True)))(targets)
    assert sols.info.schedule == "lockstep"
    assert_allclose(slopes, (targets > 0) / 8)


def test_nested_axes_make_one_batch():
    """No axis alone is wide enough to step together."""
    rng = np.random.default_rng(0)
    scales, targets, upper = rng.uniform(1, 2, (3, 5)), rng.normal(size=4), rng.random((3, 4, 5, 2))

    def one(scale, target, upper):
        return solve(scaled, jaxvi.Box(0, upper), np.ones(2), (scale, target), **QUICK)

    inner = jax.vmap(jax.vmap(one, (0, None, 0)), (None, 0, 0))
    sols = jax.vmap(lambda _: jax.vmap(inner, (0, None, 0))(scales + _, targets, upper))(
        np.zeros(2)
    )
    assert sols.info.schedule == "lockstep"
    expected = np.clip((targets[:, None] / scales[:, None])[..., None], 0, upper)
    assert_allclose(sols.x, [expected] * 2, atol=1e-12)


def test_an_input_with_one_of_two_axes_is_not_copied_along_the_other():
    def one(matrix, offset):
        return solve(affine, NonNegative(), np.ones(40), (matrix, offset), **QUICK).x

    matrices, offsets = np.ones((20, 40, 40)), np.ones((100, 40))
    run = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
    memory = run.lower(matrices, offsets).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20 * matrices.nbytes


def test_f_may_name_the_axis():
    def f(x, target):
        return x - jax.lax.axis_index("batch") - jax.lax.pmean(target, "batch")

    run = jax.vmap(lambda t: solve(f, NonNegative(), 1.0, (t,), **QUICK), axis_name="batch")
    sols = run(np.arange(3.0))
    assert_allclose(sols.x, [1, 2, 3])
    assert sols.info.schedule == "vmap"


def test_a_preconditioner_may_close_over_a_batched_value():
    def one(diagonal):
        solver = jaxvi.Krylov(lambda v: v / diagonal)
        return solve(
            scaled, jaxvi.Zero(), np.zeros(20), (diagonal, 1.0), linear_solver=solver, **QUICK
        )

    diagonals = np.random.default_rng(0).lognormal(size=(3, 20))
    sols = jax.vmap(one)(diagonals)
    assert sols.info.schedule == "sequential"
    assert_allclose(sols.x, 1 / diagonals)
    assert_array_equal(sols.stats.newton_steps, 1)


def test_tolerances_step_limits_and_an_empty_batch():
    def one(tol, max_steps):
        return solve(
            shifted, jaxvi.Zero(), 0.0, (1.0,), method=jaxvi.Newton(), tol=tol, max_steps=max_steps
        )

    assert_array_equal(
        jax.vmap(one)(np.array([2, 0.5, 0.5]), np.array([0, 0, 9])).converged, [1, 0, 1]
    )
    assert jax.vmap(one)(np.zeros(0), np.zeros(0, int)).x.shape == (0,)


def test_export_with_a_symbolic_batch_size():
    run = jax.jit(jax.vmap(lambda target: solve_scaled(2.0, target).x))
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size"), float)
    assert_allclose(jax.export.export(run)(like).call(np.array([-1.0, 4])), [0, 2])


def lowered_for(platform, fn, *args):
    fn = fn if platform == "cpu" else for_a_gpu(fn)
    return jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.slow
def test_the_schedule_follows_the_platform():
    def one(matrix):
        return solve(affine, NonNegative(), np.zeros(20), (matrix, 1.0)).x

    matrices = np.ones((30, 20, 20))
    cpu, cuda = (lowered_for(platform, jax.vmap(one), matrices) for platform in ("cpu", "cuda"))
    assert set(re.findall(r"getrf.*?\(tensor<([\dx]+)xf64>", cpu)) == {"20x20"}
    assert set(re.findall(r"getrf.*?\(tensor<([\dx]+)xf64>", cuda)) == {"30x20x20"}
    assert "xla_cpu_small_call" not in cuda


@pytest.mark.parametrize(("reach", "routine"), [(1, "gtsv2|tridiagonal_solve"), (3, "getrf")])
def test_an_accelerator_solves_no_band_row_by_row(reach, routine):
    def f(u, load):
        return string(u, load) + jnp.pad(u, reach)[: len(u)] / 10

    def one(load):
        return solve(f, NonNegative(), np.zeros(200), (load,), **QUICK)

    assert one(1.0).info.linear_solver == "banded LU"
    for fn, loads in ((one, 1.0), (jax.vmap(one), np.ones(4))):
        cuda = lowered_for("cuda", fn, loads)
        assert re.search(f"custom_call @\\w*({routine})", cuda)
        assert "callback" not in cuda


SHARDED = """
import jax, jaxvi, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
split = NamedSharding(Mesh(np.array(jax.devices()), "data"), PartitionSpec("data"))
one = lambda p: jaxvi.solve(lambda x, p: x + x**3 - p, jaxvi.NonNegative(), np.ones(3), (p,))
targets = np.linspace(-8, 8, 24).reshape(8, 3)
by_the_compiler = jax.jit(jax.vmap(one), in_shardings=split)(targets)
np.testing.assert_allclose(by_the_compiler.x + by_the_compiler.x**3, targets.clip(0), atol=1e-4)
targets = jax.device_put(targets, split)
compiled = jax.jit(jax.vmap(one)).lower(targets).compile()
assert "all-" not in compiled.as_text(), "the devices communicate"
sols = compiled(targets)
assert sols.info.schedule == "sequential"
assert [len(shard.data) for shard in sols.x.addressable_shards] == [4, 4]
np.testing.assert_allclose(sols.x + sols.x**3, np.maximum(targets, 0), atol=1e-4)
"""


@pytest.mark.slow
def test_a_sharded_input_splits_the_work():
    ran = run_python("-c", SHARDED, JAX_NUM_CPU_DEVICES="2")
    assert ran.returncode == 0, ran.stderr[-3000:]


def test_the_gradient_of_a_vmap_is_taken_in_groups_as_that_of_a_batch_is():
    size, count = 100, 2000
    matrix, offsets = np.eye(size) + 0.01, np.random.default_rng(0).normal(size=(count, size))

    def loss(offsets):
        def one(b):
            return jaxvi.solve(lambda x: matrix @ x + x**3 - b, jaxvi.Zero(), 0 * b, **QUICK).x

        return jax.vmap(one)(offsets).sum()

    program = jax.make_jaxpr(jax.grad(loss))(offsets)
    results = (var for eqn in interpreter.equations(program) for var in eqn.outvars)
    assert max(getattr(var.aval, "size", 0) for var in results) < count * size**2 / 10


@pytest.mark.parametrize("axis", [0, 1])
def test_the_gradient_of_a_vmap_in_several_groups_is_right(axis, monkeypatch):
    monkeypatch.setattr("jaxvi._batch.instances._CPU_LANES", 4)
    targets = np.arange(1.0, 21).reshape(10, 2)

    def total(scale, targets):
        def one(target):
            return jaxvi.solve(lambda x: x**3 - scale * target, jaxvi.Zero(), target, **QUICK).x

        return jax.vmap(one, axis)(targets.T if axis else targets).sum()

    of_scale, of_targets = jax.jit(jax.grad(total, (0, 1)))(1.0, targets)
    assert_allclose(of_scale, np.cbrt(targets).sum() / 3)
    assert_allclose(of_targets, np.cbrt(targets) / targets / 3)
