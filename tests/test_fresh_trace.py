"""A call outside `jit` sees f as it is now, and compiles only if f's operations are new."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK, compilations, program_of, string

import jaxvi
from jaxvi import NonNegative, Zero, solve

tax = 0


def taxed(x):
    return x - 10 + tax


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_changed_global_is_seen_and_compiles_nothing(monkeypatch, dtype):
    assert_allclose(solve(taxed, NonNegative(), dtype(1)).check().x, 10, rtol=1e-6)
    for value in 4, 2.5, 12:
        monkeypatch.setattr(sys.modules[__name__], "tax", value)
        with compilations() as seen:
            sol = solve(taxed, NonNegative(), dtype(1))
        assert_allclose(sol.check().x, max(10 - value, 0), rtol=1e-6)
        assert not seen


class Model:
    def __init__(self):
        self.slope, self.demand, self.counts = 2.0, np.array([4.0, 6.0]), np.array([1, 1])
        self.order, self.is_open = np.array([0, 1]), np.array([True, True])

    def f(self, x):
        return self.slope * x[self.order] - jnp.where(self.is_open, self.demand, 0) * self.counts


@pytest.mark.parametrize("x64", [True, False])
def test_attributes_and_arrays_changed_in_place_compile_nothing(x64):
    def run():
        return np.asarray(solve(model.f, Zero(), np.ones(2), method=jaxvi.Newton(), tol=1e-5).x)

    model = Model()
    with jax.enable_x64(x64):
        assert_allclose(run(), [2, 3], rtol=1e-6)
        model.slope, model.demand[0], model.counts[0], model.is_open[1] = 4.0, 8, 3, False
        model.order[:] = 1, 0
        with compilations() as seen:
            assert_allclose(run(), [0, 6], atol=1e-5)
    assert not seen


def test_constraints_a_prox_and_a_batch_are_fresh_too():
    def run():
        ridge = jaxvi.Prox(lambda z, t: z / (1 + weight * t))
        options = {"equalities": lambda x, _: x[1] - level, "in_axes": (None, None, 0), **QUICK}
        sols = jaxvi.solve_batch(lambda x, p: x - p, ridge, np.ones(2), (targets,), **options)
        return np.asarray(sols.x)

    weight, level, targets = 1.0, 5.0, np.array([6.0, 12.0])
    assert_allclose(run(), [[3, 5], [6, 5]])
    weight, level = 2.0, 7.0
    with compilations() as seen:
        assert_allclose(run(), [[2, 7], [4, 7]])
    assert not seen


@pytest.mark.slow
def test_a_closure_under_grad_compiles_once():
    slope = jax.grad(lambda p: solve(lambda x: x**3 - p, NonNegative(), 1.0, **QUICK).x)
    with jax.checking_leaks():
        assert_allclose(slope(8.0), 1 / 12)
    slope(8.0)
    with compilations() as seen:
        found = slope(27.0)
    assert_allclose(found, 1 / 27)
    assert not seen


def test_a_changed_pattern_of_sparsity_is_seen():
    def f(u):
        return string(u, 0) + u + u[partner] / 2 - 1 - np.arange(200)

    partner = np.arange(200)
    for _ in range(2):
        sol = solve(f, Zero(), np.zeros(200), **QUICK).check()
        assert (sol.info.linear_solver, sol.stats.newton_steps) == ("banded LU", 1)
        assert_allclose(f(sol.x), 0, atol=1e-10)
        partner[:] = np.arange(200) ^ 3


def test_an_index_that_is_computed_from_floats_keeps_the_pattern():
    def f(u):
        return u + u[(0.5 * jnp.arange(200)).astype(int) * 2] - 1

    assert "banded" in program_of(f, Zero(), np.zeros(200)).linear.describe()


def _with_jvp(slope):
    identity = jax.custom_jvp(lambda p: p)
    identity.defjvps(lambda change, *_: slope * change)
    return identity


def _with_vjp(slope):
    identity = jax.custom_vjp(lambda p: p)
    identity.defvjp(lambda p: (p, None), lambda _, change: (slope * change,))
    return identity


@pytest.mark.parametrize("identity", [_with_jvp, _with_vjp])
def test_a_changed_derivative_rule_is_seen(identity):
    for slope in 2.0, 3.0:
        f = lambda x, p, slope=slope: x - identity(slope)(p)  # noqa: E731
        assert_allclose(jax.grad(lambda p, f=f: solve(f, Zero(), 0.0, (p,), **QUICK).x)(1.0), slope)


def _calling_back(value):
    return lambda x: x - jax.pure_callback(lambda: np.float64(np.sum(value)), x)


def _logging_to(log):
    return lambda x: jax.debug.callback(lambda x: log.append(x), x) or x


SAME, OTHER = [], []
# Each makes a new f from a value: equal for equal values, and different for these two.
VARIANTS = {
    "operation": (lambda g: lambda x: g(x), jnp.sin, jnp.cos),
    "order of operands": (lambda k: lambda x: [x - x * x, x * x - x][k], 0, 1),
    "power": (lambda k: lambda x: x**k, 2, 3),
    "infinity": (lambda v: lambda x: jnp.maximum(x, v), np.inf, -np.inf),
    "integer": (lambda k: lambda x: x * (x.astype(int) + k), 1, 2),
    "in a loop": (lambda v: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: v * y, x), 2.0, 3.0),
    "in a jit": (lambda v: lambda x: jax.jit(lambda y: (y * np.full(9, v)).sum())(x), 2.0, 3.0),
    "side": (lambda s: lambda x: x * jnp.searchsorted(np.ones(2), x, s), "left", "right"),
    "callback": (_calling_back, 1.0, 2.0),
    "callback's array": (_calling_back, np.ones(2), np.ones(2)),
    "callback's list": (_logging_to, SAME, OTHER),
}


@pytest.mark.parametrize(("make", "one", "other"), VARIANTS.values(), ids=list(VARIANTS))
def test_programs_are_shared_only_by_equal_functions(make, one, other):
    first, again, different = (program_of(make(value), Zero(), 1.0) for value in (one, one, other))
    assert first is again
    assert first is not different


def test_terms_and_structures_are_told_apart():
    def pair(x):
        return x

    x0, box = np.ones(2), jaxvi.Box(0, 1)
    calls = [(Zero(), x0), (NonNegative(), x0), (Zero(), (x0,)), (Zero(), {"a": x0})]
    calls += [((box, Zero()), (x0, x0)), ((Zero(), box), (x0, x0)), (box, (x0, x0))]
    programs = [program_of(pair, *call) for call in calls]
    programs += [
        program_of(pair, Zero(), x0, **{name: pair}) for name in ("equalities", "inequalities")
    ]
    assert len(set(programs)) == len(programs)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_jitted_f_is_traced_once_until_jax_forgets_it(constrained):
    traces = []

    @jax.jit
    def f(x, p):
        traces.append(offset)
        return x - p - offset

    def run(p):
        limit = (lambda x, p: x - 100) if constrained else None
        return solve(f, Zero(), 0.0, (p,), inequalities=limit, **QUICK).x

    offset = 1.0
    assert_allclose(run(1.0), 2)
    offset = 5.0
    assert_allclose([run(1.0), run(2.0)], [2, 3])
    f.clear_cache()
    assert_allclose(run(1.0), 6)
    assert traces == [1, 5]


def test_a_jitted_f_sees_a_changed_bool_in_args():
    f = jax.jit(lambda x, is_taxed: x - 10 + jnp.where(is_taxed, 4, 0))
    assert_allclose([solve(f, Zero(), 0.0, (flag,), **QUICK).x for flag in (True, False)], [6, 10])


def test_a_callback_that_closes_over_a_loop_s_variable():
    def sweep():
        found = []
        for level in 1.0, 2.0:
            read = lambda: np.float64(level)  # noqa: B023, E731
            f = lambda x: x - jax.pure_callback(read, np.float64(0))  # noqa: B023, E731
            found.append(float(solve(f, Zero(), 0.0, **QUICK).x))
        return found

    assert_allclose([sweep(), sweep()], [[1, 2], [1, 2]])


def test_a_pull_back_keeps_the_arrays_of_its_own_call():
    weights = np.full(4096, 2.0)
    x_of = lambda p: solve(lambda x: (weights * x).mean() - p, Zero(), 0.0, **QUICK).x  # noqa: E731
    _, pull_back = jax.vjp(x_of, 1.0)
    weights[:] = 4
    assert_allclose(pull_back(1.0)[0], 0.5)
