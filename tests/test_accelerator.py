"""What a GPU would do differently, as far as a CPU or the lowered CUDA module can show it."""

import itertools
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import affine, for_a_gpu, monotone_data, resting_string, run_python, string

import jaxvi
from jaxvi import NonNegative, Zero, solve, solve_batch
from jaxvi.linear.banded import _solve_in_units

single = np.float32
BATCH = None, None, 0
NEWTON = {"method": jaxvi.Newton(), "tol": 1e-4}


def for_cuda(fn, *arguments):
    return jax.jit(for_a_gpu(fn)).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def like(*shape):
    return jax.ShapeDtypeStruct(shape, single)


def _layer(offsets):
    matrix, axes = single(monotone_data(32)[0]), (None, None, (None, 0))
    start, args = np.zeros(32, single), (matrix, offsets)
    return solve_batch(affine, NonNegative(), start, args, in_axes=axes, **NEWTON).x.sum()


def _nearest_semidefinite(target):
    return solve(lambda x: x - target, jaxvi.PositiveSemidefinite(), target, **NEWTON).x.sum()


@jax.custom_vjp
def _cube(x):
    return x**3


_cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


def _with_a_reverse_rule(target):
    return solve(lambda x: _cube(x) + x - target, Zero(), target, **NEWTON).x.sum()


@pytest.mark.parametrize(
    ("fn", "shape"),
    [
        (jax.grad(_layer), (16, 32)),
        (jax.jacfwd(_layer), (2, 32)),
        (jax.hessian(_nearest_semidefinite), (3, 3)),
        (jax.hessian(_with_a_reverse_rule), (3,)),
        (jax.jacfwd(lambda z: jaxvi.PositiveSemidefinite().prox(z)), (3, 3)),
    ],
    ids=["reverse", "forward", "semidefinite", "custom_vjp", "prox"],
)
def test_every_product_is_at_full_precision(fn, shape):
    products = [line for line in for_cuda(fn, like(*shape)).splitlines() if "dot_general" in line]
    assert products
    exact = "HIGHEST|lhs_precision_type = f32"
    assert [line for line in products if not re.search(exact, line)] == []


def largest_gibibytes(module):
    shapes = set(re.findall(r"tensor<([\dx]+)xf32>", module))
    return max(4 * math.prod(map(int, shape.split("x"))) for shape in shapes) / 2**30


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.grad], ids=["value", "gradient"])
def test_a_group_s_width_allows_for_the_values_inside_f(transform):
    def f(x, weights, b):
        return weights.T @ jnp.tanh(weights @ x + b[0]) / len(weights) + x - b

    def run(b, weights):
        start, axes = np.zeros(8, single), (None, None, (None, 0))
        return solve_batch(f, NonNegative(), start, (weights, b), in_axes=axes, **NEWTON).x.sum()

    assert 0.05 < largest_gibibytes(for_cuda(transform(run), like(131_072, 8), like(4000, 8))) < 1


def test_a_group_s_width_allows_for_a_krylov_basis():
    def f(x, b):
        return x + 0.3 * jnp.roll(x, 1) + x.mean() - b

    def run(b):
        options = {"in_axes": BATCH, "linear_solver": jaxvi.Krylov(), **NEWTON}
        return solve_batch(f, NonNegative(), np.zeros(300, single), (b,), **options).x

    assert 0.05 < largest_gibibytes(for_cuda(run, like(10_000, 300))) < 1


@pytest.mark.parametrize("platform", [lambda fn: fn, for_a_gpu], ids=["cpu", "gpu"])
def test_a_batch_and_its_gradient_take_an_f_that_cannot_be_vmapped(platform):
    cube = jax.custom_jvp(lambda x: jax.pure_callback(lambda x: np.asarray(x) ** 3, x, x))
    cube.defjvp(lambda p, t: (cube(p[0]), 3 * p[0] ** 2 * t[0]))

    def total(p):
        f, start = lambda x, p: cube(x) + x - p, np.ones(2, single)
        return solve_batch(f, NonNegative(), start, (p,), in_axes=BATCH, **NEWTON).x.sum()

    value, gradient = jax.jit(jax.value_and_grad(platform(total)))(single([2, 10, 30]))
    assert_allclose(value, 2 * (1 + 2 + 3), rtol=1e-4)
    assert_allclose(gradient, 2 / (3 * np.array([1, 2, 3]) ** 2 + 1), rtol=1e-3)


def test_a_tridiagonal_batch_avoids_the_routine_that_does_not_pivot():
    def run(loads):
        def f(u, load):
            return jnp.pad(u, 1)[2:] - jnp.pad(u, 1)[:-2] - load

        return solve_batch(f, Zero(), np.zeros(200, single), (loads,), in_axes=BATCH).x

    module = for_cuda(run, like(8, 200))
    assert "tridiagonal_solve" in module
    assert "gtsv2" not in module


def test_the_routine_in_its_place_pivots_and_is_right_in_any_units():
    rng, n = np.random.default_rng(0), 100
    units, exact = 10 ** rng.uniform(-8, 8, n), rng.uniform(1, 2, n)
    matrix = units[:, None] * (np.eye(n, k=1) - np.eye(n, k=-1)) / units
    diagonals = np.append(0, matrix.diagonal(-1)), np.zeros(n), np.append(matrix.diagonal(1), 0)
    found = _solve_in_units(*map(single, (units, *diagonals, matrix @ (units * exact))))
    assert_allclose(found / units, exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("_new_programs")
def test_that_routine_solves_and_differentiates_a_string_on_a_floor(monkeypatch):
    monkeypatch.setattr("jaxvi.linear.banded._solve_tridiagonal", _solve_in_units)

    def height(load):
        sol = solve(string, jaxvi.Box(-0.5), np.zeros(300, single), (load,))
        return sol.x.sum(), sol

    slope, sol = jax.jit(jax.grad(height, has_aux=True))(single(8))
    assert sol.info.linear_solver == "banded LU"
    assert_allclose(sol.check().x, resting_string(300, 8, -0.5), atol=1e-3)
    above, below = (resting_string(300, load, -0.5).sum() for load in (8.01, 7.99))
    assert_allclose(slope, (above - below) / 0.02, rtol=0.02)


def test_fit_leaves_out_a_bad_instance_although_no_sum_repeats_exactly():
    calls = itertools.count()

    def jitter(_):
        return single(1 + 2e-7 * (next(calls) % 3))

    unrepeatable = jax.custom_vjp(lambda p: p)
    unrepeatable.defvjp(
        lambda p: (p, None), lambda _, g: (g * jax.pure_callback(jitter, like(), g),)
    )
    weights = single(np.random.default_rng(0).uniform(0.5, 1.5, (8, 6)))
    targets, weights[2, 0] = 2 * weights, np.nan
    result = jaxvi.fit(
        lambda x, p: ((x - targets) ** 2).mean(1),
        lambda p: (lambda x, b: x - b, Zero(), np.zeros(6, single), (unrepeatable(p) * weights,)),
        np.ones(6, single),
        optax.sgd(1.0),
        steps=40,
        in_axes=BATCH,
        **NEWTON,
    )
    assert_allclose(result.params, 2, atol=0.01)


def test_a_batch_follows_the_default_device():
    script = """
import jax, jaxvi, numpy as np
with jax.default_device(jax.devices()[1]):
    options = dict(in_axes=(None, None, 0), method=jaxvi.Newton(), tol=1e-4)
    x = jaxvi.solve_batch(lambda x, p: x - p, jaxvi.Zero(), 0.0, (np.ones(4),), **options).x
assert x.devices() == {jax.devices()[1]}, x.devices()"""
    result = run_python("-c", script, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert result.returncode == 0, result.stderr


def test_a_dense_solve_needs_no_package_that_jax_does_not():
    script = """
import sys
sys.modules.update(dict.fromkeys(["feral", "qdldl", "pyamg", "threadpoolctl", "tqdm", "optax"]))
import jaxvi
assert abs(jaxvi.solve(lambda x: x**3 - 8, jaxvi.NonNegative(), 1.0).check().x - 2) < 1e-5"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_the_check_of_a_device_passes_here_and_can_fail(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
    import device
    import device_problems

    def misstated(count):
        return device_problems.lcp(count)._replace(f=lambda x, b, m: affine(x, m, 1.1 * b))

    assert device.check(device_problems.lcp, single)
    assert not device.check(misstated, single)
