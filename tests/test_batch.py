"""`solve_batch` gives what single solves give, on every schedule."""

import functools
import re
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, QUICK, affine, box_residual, for_a_gpu, name_of, shifted, slow_after

import jaxvi
from jaxvi import NonNegative
from jaxvi._batch import instances, schedules
from jaxvi._call.cache import Cache
from jaxvi._solution.info import Schedule


def mixed_lcps(count, n):
    """Mostly easy, some hard, one unsolvable and one invalid."""
    rng = np.random.default_rng(0)
    c, offsets = rng.normal(size=(count, n, n)), rng.normal(size=(count, n))
    ridge = np.where(rng.random((count, 1, 1)) < 0.1, 0.01, 10)
    matrices = ridge * np.eye(n) + c - c.transpose(0, 2, 1)
    matrices[3], offsets[3], offsets[5, 0] = 0, -1, np.nan
    return matrices, offsets


def force(monkeypatch, schedule, narrow_lanes=1):
    """Unless `narrow_lanes` is 1, a CPU runs the schedule of an accelerator."""
    monkeypatch.setattr("jaxvi._call.prepare._programs", Cache())
    monkeypatch.setattr(schedules, "choose_schedule", lambda *_: schedule)
    monkeypatch.setattr(instances, "_CPU_LANES", 128)
    monkeypatch.setattr(instances.Batch, "narrow_lanes", narrow_lanes)


@pytest.mark.parametrize(
    ("narrow_lanes", "traced"), slow_after(2, [(4, True), (1, False), (1, True)])
)
@pytest.mark.slow
def test_a_last_step_that_needs_the_thorough_test_gets_it_in_lockstep(
    narrow_lanes, traced, monkeypatch
):
    def redundant(x, total):
        return jnp.array([1, 2]) * (x.sum() - total)

    force(monkeypatch, Schedule.LOCKSTEP, narrow_lanes)
    totals, options = np.linspace(1, 2, 8), {"in_axes": (None, None, 0), "max_steps": 1}
    run = functools.partial(jaxvi.solve_batch, redundant, jaxvi.Zero(), np.zeros(2), **options)
    sols = (jax.jit(run) if traced else run)((totals,))
    assert sols.info.schedule == "lockstep"
    assert not sols.check().info.isolated.any()
    assert_allclose(sols.x.sum(1), totals)


@pytest.fixture(scope="module")
def one_by_one():
    def one(args):
        return jaxvi.solve(affine, NonNegative(), np.ones(4), args, history=True, max_steps=300)

    return jax.lax.map(one, mixed_lcps(301, 4))


@pytest.mark.parametrize(
    ("schedule", "narrow_lanes"),
    slow_after(3, [(Schedule.SEQUENTIAL, 1), *((Schedule.LOCKSTEP, k) for k in (1, 3, 0))]),
    ids=str,
)
def test_each_schedule_takes_the_steps_of_single_solves(
    monkeypatch, one_by_one, schedule, narrow_lanes
):
    force(monkeypatch, schedule, narrow_lanes)
    data = mixed_lcps(301, 4)
    sols = jax.jit(
        lambda *data: jaxvi.solve_batch(
            affine,
            NonNegative(),
            np.ones(4),
            data,
            in_axes=(None, None, 0),
            history=True,
            max_steps=300,
        )
    )(*data)
    assert jax.tree.flatten(jax.tree.map(jax.typeof, sols)) == jax.tree.flatten(
        jax.tree.map(jax.typeof, one_by_one)
    )
    assert_array_equal(sols.status, one_by_one.status)
    assert (sols.info.schedule, one_by_one.info.schedule) == (schedule.name.lower(), "single")
    good = np.flatnonzero(sols.converged)
    assert set(range(301)) - set(good) == {3, 5}
    assert np.sum(sols.info.attempts > 1) > 9  # more than fit a narrow group
    assert_allclose(sols.x[good], one_by_one.x[good], atol=1e-7)
    assert_allclose(
        sols.history.residual[good, :2], one_by_one.history.residual[good, :2], atol=1e-9
    )
    assert np.mean(np.all(sols.history.kind == one_by_one.history.kind, 1)) > 0.97
    assert_array_equal(sols.info.attempts[good], one_by_one.info.attempts[good])
    x = np.asarray(sols.x)
    assert max(box_residual(x[i], affine(x[i], data[0][i], data[1][i])) for i in good) < 1e-9


def _suppliers(x, cost):
    """Each supply has an infinite slope at 0, and the second firm's reaches the first."""
    return cost + jnp.sqrt(x) + x.sum() - 5 + jnp.array([0.3, 0]) * jnp.sqrt(x[1])


@pytest.mark.slow
def test_instances_that_step_together_take_the_steps_that_they_would_alone():
    rng = np.random.default_rng(0)
    costs, x0 = rng.uniform(0, 6, (2, 100, 2))
    x0[::3] = 0

    def together(x0):
        return jaxvi.solve_batch(_suppliers, NonNegative(), x0, (costs,), in_axes=(None, 0, 0))

    sols = together(x0).check()
    alone = [
        jaxvi.solve(_suppliers, NonNegative(), x, (c,)) for x, c in zip(x0, costs, strict=True)
    ]
    assert 0.2 < np.mean(np.asarray(sols.x) == 0) < 0.8
    assert_allclose(sols.x, [sol.x for sol in alone], atol=1e-11)
    assert np.mean(np.equal(sols.stats.newton_steps, [s.stats.newton_steps for s in alone])) > 0.97
    assert not np.any(together(sols).check().stats.newton_steps)


def test_in_axes_have_the_meaning_of_vmap():
    upper, targets = np.array([1.0, 2, 3]), np.arange(6.0).reshape(2, 3)
    sols = jaxvi.solve_batch(
        lambda x, p: x - p["scale"] * p["target"],
        jaxvi.Box(0, upper),
        [0, 0],
        ({"scale": 0.5, "target": targets},),
        in_axes=(jaxvi.Box(None, 0), None, ({"scale": None, "target": -1},)),
    )
    assert_allclose(sols.x, np.minimum(targets.T / 2, upper[:, None]))


@pytest.mark.parametrize("count", [0, 1, 100_003])
def test_any_batch_size_with_a_progress_bar(count, capsys):
    targets = np.linspace(-1, 1, count)
    sols = jaxvi.solve_batch(
        shifted, NonNegative(), 1.0, (targets,), in_axes=(None, None, 0), progress=True
    )
    assert_allclose(sols.x, np.maximum(targets, 0), atol=1e-10)
    assert count == 0 or f"{count}/{count}" in capsys.readouterr().err


def test_under_vmap_and_under_jit_with_constant_inputs():
    targets = np.linspace(-1, 1, 6).reshape(2, 3)

    def solve_row(row):
        return jaxvi.solve_batch(
            shifted, NonNegative(), 1.0, (row,), in_axes=(None, None, 0), **QUICK
        ).x

    assert_allclose(jax.vmap(solve_row)(targets), np.maximum(targets, 0))
    assert_allclose(jax.jit(lambda: solve_row(targets[1]))(), targets[1])


def test_shared_arguments_are_not_copied():
    shared = jnp.ones((400, 400))

    def f(x, shared, own):
        return x + (shared[:, :2] @ x) @ shared @ shared[:, :2] / 1e6 - own

    def solve_all(shared, own):
        return jaxvi.solve_batch(
            f, NonNegative(), [1, 1], (shared, own), in_axes=(None, None, (None, 0)), **QUICK
        ).x

    memory = jax.jit(solve_all).lower(shared, jnp.ones((5000, 2))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20 * shared.nbytes


@pytest.mark.slow
def test_ctrl_c_stops_a_long_batch():
    script = """
import gc, signal, numpy as np, jaxvi
gc.disable()  # Python drops an interrupt that falls into JAX's callback for the collector
signal.signal(signal.SIGINT, signal.default_int_handler)
f = lambda x, p: x * x + p
run = lambda **options: jaxvi.solve_batch(
    f, jaxvi.Zero(), np.ones(30), (np.ones(1_000_000),), in_axes=(None, None, 0), **options)
run(progress=True, method=jaxvi.Newton(), tol=1e-9, max_steps=100)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while not re.search(rb"[1-9]\d*/1000000", seen):  # until it has begun to move
                seen += (more := process.stderr.read1())
                assert more
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)  # the whole batch would take an hour
        finally:
            process.kill()
    assert b"KeyboardInterrupt" in errors


def assert_stays_on_the_gpu(module):
    targets = re.findall(r"custom_call @([\w.]+)", module)
    assert not [target for target in targets if "callback" in target or "lapack" in target]


@pytest.mark.parametrize("method", slow_after(4, METHODS), ids=name_of)
def test_lowers_for_cuda_without_host_callbacks(method):
    keys = jax.random.split(jax.random.key(0), 40)
    family = jax.eval_shape(jax.vmap(lambda key: jaxvi.problems.random_family(key, 16, 1.0)), keys)
    run = jax.jit(
        for_a_gpu(lambda family: jaxvi.solve_batch(*family, in_axes=(0, 0, 0), method=method).x)
    )
    text = jax.export.export(run, platforms=["cuda"])(family).mlir_module()
    assert "stablehlo.while" in text
    assert_stays_on_the_gpu(text)
    # jaxlib batches an LU only if its matrices are square.
    for shape in re.findall(r"getrf.*?\(tensor<([\dx]+)xf64>\)", text):
        assert shape == "40x16x16"


@pytest.mark.parametrize("solver", [jaxvi.Dense(), jaxvi.Krylov()], ids=name_of)
@pytest.mark.slow
def test_gradients_of_large_problems_lower_for_cuda(solver):
    f, q, x0, _ = jaxvi.problems.obstacle(17)

    def height(load):
        return jaxvi.solve(f, q, x0, (load, 1.0), linear_solver=solver).x.sum()

    exported = jax.export.export(jax.jit(for_a_gpu(jax.vmap(jax.grad(height)))), platforms=["cuda"])
    assert_stays_on_the_gpu(exported(jnp.ones(3)).mlir_module())


@pytest.mark.timeout(200, method="thread")
@pytest.mark.parametrize("method", [jaxvi.Auto(), jaxvi.HybridNewton()], ids=name_of)
@pytest.mark.slow
def test_batched_calls_cannot_deadlock(method):
    """Batched LAPACK calls that run side by side can hang, so there must be none."""
    matrices, offsets = (data[6:] for data in mixed_lcps(38, 32))
    matrices = jnp.array(matrices + 10 * np.eye(32))
    problem = affine, NonNegative(), np.zeros(32)

    def batched(offsets):
        return jaxvi.solve_batch(
            *problem, (matrices, offsets), in_axes=(None, None, 0), method=method
        ).x

    @jax.jit
    @jax.value_and_grad
    def side_by_side(offsets):
        one = jax.vmap(lambda *args: jaxvi.solve(*problem, args, method=method).x)
        return jnp.sum(one(matrices, offsets) * batched(2 * offsets))

    lapack = [
        line for line in side_by_side.lower(offsets).as_text().splitlines() if "@lapack" in line
    ]
    assert lapack
    assert not any("32x32x3" in line for line in lapack)
    for _ in range(10):
        x, (value, gradient) = batched(offsets), side_by_side(offsets)
        assert_allclose(
            [value, np.sum(gradient * offsets)], np.sum(np.square(x)) * np.array([2, 4])
        )
