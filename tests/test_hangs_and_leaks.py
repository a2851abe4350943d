"""What must not hang, leak or be refused, and where f may be evaluated."""

import functools
import gc
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.ode import odeint
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from support import QUICK, affine, run_python, shifted, slow_after

import jaxvi
from jaxvi import Box, NonNegative, Zero, solve, solve_batch
from jaxvi._backend.single_kernel import can_fuse
from jaxvi.linear.sparse.superlu import SuperLU


def test_f_runs_only_on_the_user_s_data():
    def f(x, contraction):
        def iterate(carry):
            return contraction * jnp.cos(carry[0]) + x, carry[0]

        def unsettled(carry):  # for ever, on any other data
            return (jnp.abs(carry[0] - carry[1]).max() > 1e-13) | jnp.any(contraction != 0.05)

        return lax.while_loop(unsettled, iterate, (x, x + 1))[0] - 1

    sol = solve(f, Zero(), np.zeros(200), (np.full(200, 0.05),))
    assert_allclose(sol.check().x, 1 - 0.05 * np.cos(1))


@pytest.mark.parametrize("size", [3, 200])
@pytest.mark.parametrize("outer", [jnp.log, lambda v: v - 1], ids=["log", "affine"])
def test_f_runs_only_in_the_domain_of_q(outer, size):
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.extend([x.min(), x.max()]), x)
        return outer(x - 2) + np.resize([0, 9, -9], size)

    sol = solve(f, Box(2.5, 4), np.zeros(size))
    assert_allclose(sol.check().x, np.resize([3, 2.5, 4], size))
    jax.effects_barrier()
    assert 2.5 <= min(seen) <= max(seen) <= 4


def test_a_long_history_is_refused_with_its_limit():
    with pytest.raises(ValueError, match="at most 100,000,000"):
        solve(shifted, Zero(), 0.0, (1.0,), history=True, max_steps=10**9)


def test_a_comparison_is_refused():
    with pytest.raises(TypeError, match="f must return floating-point values.*not a comparison"):
        solve(lambda x: x * x == 4, Zero(), 1.0)


def test_sparse_factors_are_freed_on_the_thread_that_made_them(monkeypatch):
    threads = []

    class Factors:
        def __init__(self, *_, **__):
            threads.append(threading.get_ident())

        def __del__(self):
            threads.append(threading.get_ident())

    matrix = scipy.sparse.csc_array([[2.0, 1], [0, 1]])
    assert_allclose(SuperLU(matrix).solve(np.array([3.0, 1])), 1)
    with pytest.raises(RuntimeError, match="singular"):
        SuperLU(0 * matrix)
    monkeypatch.setattr("scipy.sparse.linalg.splu", Factors)
    SuperLU(matrix)
    gc.collect()
    assert threads == [threads[0]] * 2


REPEATED_SOLVES = """
import resource, jax, jaxvi, numpy as np, scipy.sparse
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
matrix = scipy.sparse.random_array((300, 300), density=0.015, rng=rng) + 4 * scipy.sparse.eye(300)
def f(x, matrix, b):
    return matrix @ x + b + x**3 / 10
for count in (100, 200):
    for _ in range(count):
        args = matrix, rng.normal(size=300)
        jaxvi.solve(f, jaxvi.Zero(), np.zeros(300), args, linear_solver=jaxvi.Sparse()).check()
    with open("/proc/self/statm") as pages:
        print(int(pages.read().split()[1]) * resource.getpagesize() / 2**20)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_repeated_sparse_solves_do_not_leak():
    ran = run_python("-c", REPEATED_SOLVES)
    assert ran.returncode == 0, ran.stderr
    before, after = map(float, ran.stdout.split())
    assert after - before < 15  # MiB


TWO_INNER_SOLVES = """
import jax, jax.numpy as jnp, jaxvi, numpy as np
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
a, b = rng.normal(size=(2, 40, 40)) + 20 * np.eye(40)
def f(x, p):
    sums = [jnp.linalg.solve(m + v * np.eye(40), np.ones(40)).sum() for m, v in zip((a, b), x)]
    return x + jnp.array(sums) - p
targets = rng.uniform(3, 4, (512, 2))
def total(p):
    sols = jaxvi.solve_batch(f, jaxvi.Zero(), np.zeros(2), (p,), in_axes=(None, None, 0))
    return sols.x.sum(), sols
gradient, sols = jax.grad(total, has_aux=True)(targets)
for x, p, found in zip(sols.check().x[::100], targets[::100], gradient[::100]):
    np.testing.assert_allclose(f(x, p), 0, atol=1e-11)
    np.testing.assert_allclose(found, 1 / np.diag(jax.jacfwd(f)(x, p)))
"""


@pytest.mark.slow
def test_a_batch_whose_f_calls_lapack_twice_does_not_deadlock():
    ran = run_python("-c", TWO_INNER_SOLVES)
    assert ran.returncode == 0, ran.stderr


SHARDED = """
import jax, jax.numpy as jnp, jaxvi, numpy as np, sys
from jax.sharding import AxisType, PartitionSpec
q, start, targets = jaxvi.NonNegative(), np.ones(3), np.linspace(-8, 8, 12).reshape(4, 3)
def f(x, p):
    cube = jax.lax.fori_loop(0, 2, lambda _, y: y * jax.nn.relu(x + 0 * p), x)
    return x + jnp.eye(3) @ cube - p
def alone(p):
    return jaxvi.solve(f, q, start, (p,)).x
def closing_over(p):
    return jaxvi.solve(lambda x: x + jnp.eye(3) @ x**3 - p, q, start).x
def together(p):
    return jaxvi.solve_batch(f, q, start, (p,), in_axes=(None, None, 0)).x
with jax.set_mesh(jax.make_mesh((2,), ("batch",), (AxisType[sys.argv[1]],))):
    sharded = jax.device_put(targets, PartitionSpec("batch"))
    for solve in (jax.vmap(alone), jax.vmap(closing_over), together):
        total = jax.grad(lambda p: (lambda x: (x.sum(), x))(solve(p)), has_aux=True)
        slopes, x = map(np.asarray, jax.jit(total)(sharded))
        np.testing.assert_allclose(x + x**3, np.maximum(targets, 0), atol=1e-4)
        np.testing.assert_allclose(slopes, (x > 0) / (1 + 3 * x**2), atol=1e-5)
    np.testing.assert_allclose(alone(targets[3]), x[3], atol=1e-5)
    looping = jax.jit(lambda p: jaxvi.solve(lambda x: f(x, p), q, start).x)
    np.testing.assert_allclose(looping(jnp.asarray(targets[3])), x[3], atol=1e-5)
    np.testing.assert_allclose(together(sharded), x, atol=1e-5)
"""


@pytest.mark.parametrize("axis_type", ["Explicit", "Auto"])
@pytest.mark.slow
def test_vmap_on_a_batch_that_is_sharded_over_a_mesh(axis_type):
    ran = run_python("-c", SHARDED, axis_type, JAX_NUM_CPU_DEVICES="2")
    assert ran.returncode == 0, ran.stderr[-3000:]


RANK_TERMS = [
    NonNegative(),
    Box(0, np.full(3, 2.0)),
    jaxvi.L1(0.1),
    jaxvi.Polygonal([0, 1, 2], [0, 0, 1]),
    jaxvi.Simplex(np.ones(2)),
    jaxvi.SecondOrderCone(),
    jaxvi.Ball(1),
    jaxvi.GroupL2(0.1),
]


@pytest.mark.parametrize("q", slow_after(2, RANK_TERMS), ids=lambda q: type(q).__name__)
@pytest.mark.slow
def test_no_rank_is_promoted(q):
    def solution(target):
        return solve(shifted, q, np.ones((2, 3)), (target,)).x

    target = np.linspace(-1, 2, 6).reshape(2, 3)
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(jax.jacrev(solution), target)
        x = jax.jit(solution)(target)
    assert_allclose(x, q.prox(target), atol=1e-12)


def _decayed(rate):
    """exp(−rate), by a function that has only reverse derivatives."""
    return odeint(lambda y, _, k: -k * y, 1.0, jnp.arange(2.0), rate, rtol=1e-11, atol=1e-11)[-1]


@pytest.mark.slow
def test_odeint_in_a_constraint():
    sol = solve(lambda x: x, Zero(), 1.0, inequalities=lambda x: _decayed(x) - 0.5, **QUICK)
    assert_allclose([sol.check().x, sol.multipliers.inequalities], np.log([2, 4]), rtol=1e-8)


@pytest.mark.slow
def test_the_hessian_of_a_solution_whose_f_holds_odeint():
    def root(p):
        return solve(lambda x: p - _decayed(x), Zero(), 1.0, **QUICK).x

    assert_allclose(jax.hessian(root)(0.5), 4, rtol=1e-7)


@jax.custom_jvp
def _foreign_exp(x):
    return jax.pure_callback(np.exp, x, x)


_foreign_exp.defjvps(lambda change, value, _: change * value)


@pytest.mark.slow
def test_a_callback_with_a_custom_jvp():
    def f(x, p):
        return _foreign_exp(x) - p

    def total(p):
        return solve(f, Zero(), np.zeros(2, np.float32), (p,)).x.sum()

    p = np.float32([2, 3])
    value, gradient = jax.jit(jax.value_and_grad(total))(p)
    assert_allclose([value, *gradient], [np.log(6), 1 / 2, 1 / 3], rtol=1e-5)
    many = np.linspace(1, 3, 200, dtype=np.float32).reshape(100, 2)
    sols = solve_batch(f, Zero(), 0 * p, (many,), in_axes=(None, None, 0))
    assert_allclose(sols.check().x, np.log(many), atol=1e-5)


@pytest.mark.parametrize("layout", [BCOO, BCSR])
def test_a_batch_of_sparse_matrices(layout):
    rng = np.random.default_rng(0)
    dense = 3 * np.eye(4) + rng.normal(size=(5, 4, 4)) * (rng.random((5, 4, 4)) < 0.3)
    args = layout.fromdense(dense, n_batch=1), -np.ones(4)
    sols = solve_batch(affine, Zero(), np.zeros(4), args, in_axes=(None, None, (0, None)), **QUICK)
    assert_allclose(sols.check().x, np.linalg.solve(dense, np.ones(4)))
    args = layout.fromdense(dense[0]), args[1]
    with pytest.raises(ValueError, match="n_batch=1"):
        solve_batch(affine, Zero(), np.zeros(4), args, in_axes=(None, None, (0, None)))


@pytest.mark.skipif(not can_fuse(), reason="no single kernels with this JAX")
@pytest.mark.slow
def test_a_long_program_is_not_one_kernel():
    def is_one_kernel(f, q, start):
        return "xla_cpu_small_call" in jax.jit(lambda x: solve(f, q, x).x).lower(start).as_text()

    def products(count):
        return lambda x: x - 1 + functools.reduce(lambda y, _: np.eye(6) @ y, range(count), x**3)

    assert is_one_kernel(products(3), Zero(), np.ones(6))
    matrix = np.eye(12) + 0.01  # its 144 entries are searched for NaN
    assert is_one_kernel(lambda x: matrix @ x + x**3 - 1, NonNegative(), np.ones(12))
    assert not is_one_kernel(products(20), Zero(), np.ones(6))
    blocks = tuple(np.ones(size) for size in (2, 3, 4))
    assert not is_one_kernel(lambda x: x, jaxvi.Simplex(), blocks)
