"""What a first call compiles: few copies of f, nothing twice, and nothing that is not needed."""

import collections
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, affine, box_residual, compilations, counting_identity

import jaxvi
from jaxvi import NonNegative, solve, solve_batch
from jaxvi._batch.chunks import _fixed_width
from jaxvi._call import compile_time
from jaxvi._iteration.loop import Loop
from jaxvi._iteration.termination import criteria
from jaxvi._jaxpr import interpreter
from jaxvi.problems import obstacle, random_family

# The budgets are for the newest JAX. Version 0.10 traces a few more operations.
SLACK = 1.01 if jax.__version_info__ < (0, 11) else 1


@pytest.mark.parametrize(("size", "rows", "budget"), [(3, 2, 5800), (30, 90, 6600)], ids=str)
def test_a_constrained_solve_holds_eight_copies_of_f_and_keeps_to_its_size(size, rows, budget):
    normals = np.random.default_rng(0).normal(size=(rows, size))

    def run(c):
        return solve(
            lambda x: jnp.cbrt(2 + x) + c,  # its derivative holds no second cube root
            jaxvi.Box(-1, 1),
            np.zeros(size),
            inequalities=lambda x: normals @ x**3 - 1,
            equalities=lambda x: x.sum(),
        )

    names = [e.primitive.name for e in interpreter.equations(jax.make_jaxpr(run)(np.ones(size)))]
    assert 0 < names.count("cbrt") <= 8
    # Newer versions of JAX add hundreds of calls and casts that XLA removes at once.
    assert sum(name not in ("jit", "convert_element_type") for name in names) <= SLACK * budget


@pytest.mark.parametrize(
    ("instance", "budget"),
    [
        (lambda: random_family(jax.random.key(0), 600, 0.01), {"lu": 12, "while": 20, "all": 8400}),
        (lambda: obstacle(128), {"lu": 0, "while": 24, "all": 6900}),
    ],
    ids=["dense", "grid"],
)
def test_a_large_solve_keeps_to_its_factorisations_and_loops(instance, budget):
    f, q, x0, args = instance()
    program = jax.make_jaxpr(lambda args: solve(f, q, x0, args))(args)
    counts = collections.Counter(e.primitive.name for e in interpreter.equations(program))
    counts["all"] = counts.total() - counts["jit"] - counts["convert_element_type"]
    assert {name: counts[name] for name in budget if counts[name] > SLACK * budget[name]} == {}


def test_costs_and_constraints_are_traced_once():
    calls = []

    def traced(name, fn):
        return lambda x: calls.append(name) or fn(x)

    game = jaxvi.nash(*(traced(k, lambda x, k=k: (x[k] - 3) ** 4) for k in range(2)))
    shared = traced("shared", lambda x: x[0] ** 2 + x[1] ** 2 - 2)
    jax.eval_shape(lambda: solve(game, NonNegative(), (0.0, 0.0), inequalities=shared))
    assert calls == [0, 1, "shared"]


def billups(x, shift):
    """From 0, Newton's method stalls at the bound, unless the shift is small."""
    return (x - 1) ** 2 - shift


@pytest.mark.parametrize(("size", "committed"), [(1, False), (1, True), (250, False)])
@pytest.mark.usefixtures("_new_programs")
@pytest.mark.slow
def test_the_fallback_is_compiled_once_and_only_when_needed(size, committed):
    def run(x0):
        x0 = jax.device_put(np.full(size, x0), jax.devices()[0] if committed else None)
        with compilations() as seen:
            sol = solve(billups, NonNegative(), x0, (1.01,))
        assert_allclose(sol.check().x, 1 + 1.01**0.5)
        return len(seen), int(sol.info.attempts) > 1

    assert [run(3.0), run(0.0), run(0.1), run(4.0)] == [
        (1, False),
        (3, True),  # `resume`, `confirm` and `go_on`
        (0, True),
        (0, False),
    ]


def redundant(x, total):
    return jnp.array([1, 2]) * (x.sum() + x.sum() ** 3 - total)


@pytest.mark.usefixtures("_new_programs")
@pytest.mark.slow
def test_a_point_that_the_quick_test_cannot_decide_gets_the_thorough_one_and_no_further_step():
    def run(total):
        return solve(redundant, jaxvi.Zero(), np.ones(2), (total,))

    with compilations() as seen:
        staged = run(2.0)
    whole = jax.jit(run)(2.0)
    assert len(seen) == 3
    assert not staged.check().info.isolated
    assert staged.stats == whole.stats
    assert_allclose(staged.x, whole.x)


@pytest.mark.usefixtures("_new_programs")
@pytest.mark.slow
def test_each_part_is_compiled_only_if_it_is_needed():
    def parts_traced_by(run):
        with (
            mock.patch.object(Loop, "_recover", autospec=True, side_effect=Loop._recover) as a,
            mock.patch.object(criteria, "measure_noise", wraps=criteria.measure_noise) as b,
        ):
            run().check()
        return {"restarts": a.called, "thorough test": b.called}

    flat = parts_traced_by(lambda: solve(redundant, jaxvi.Zero(), np.ones(2), (2.0,)))
    assert flat == {"restarts": False, "thorough test": True}
    hard = parts_traced_by(lambda: solve(*random_family(jax.random.key(0), 50, 0.01)))
    assert hard == {"restarts": True, "thorough test": False}
    costs, axes = np.linspace(1, 2, 100), (None, None, 0)
    easy = parts_traced_by(
        lambda: solve_batch(lambda x, c: x**3 - c, NonNegative(), 1.0, (costs,), in_axes=axes)
    )
    assert easy == {"restarts": False, "thorough test": False}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("_new_programs")
def test_a_start_near_the_solution_is_refused_by_the_quick_test(dtype):
    root = 1 + 1.01**0.5
    with compilations() as seen:
        x0 = np.full(1, root * (1 + np.finfo(dtype).eps ** 0.6), dtype)
        sol = solve(billups, NonNegative(), x0, (1.01,))
    assert (len(seen), sol.check().stats.newton_steps) == (1, 1)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.slow
def test_the_fallback_repeats_no_work_and_stats_count_all_of_it(batched):
    counted, calls = counting_identity()
    starts = np.array([[3.0], [0.0], [0.1]])
    problem = lambda x: billups(counted(x), 1.01), NonNegative()  # noqa: E731
    if batched:
        sol = solve_batch(*problem, starts, in_axes=(None, 0, None), tol=1e-9)
    else:
        sol = solve(*problem, starts[1], tol=1e-9)
    jax.effects_barrier()
    assert np.max(sol.check().info.attempts) > 1
    assert np.sum(sol.stats.f_evals) == len(calls)


@pytest.mark.slow
def test_a_batch_that_compiles_in_stages_takes_the_steps_of_single_solves():
    starts, options = np.linspace(0, 3, 7)[:, None], {"history": True, "max_steps": 200}
    sols = solve_batch(billups, NonNegative(), starts, (1.01,), in_axes=(None, 0, None), **options)
    assert sols.info.schedule == "sequential"
    assert 0 < np.sum(sols.check().info.attempts > 1) < 7
    for k, x0 in enumerate(starts):
        alone = solve(billups, NonNegative(), x0, (1.01,), **options)
        assert_array_equal(sols.history.kind[k], alone.history.kind)
        assert (sols.info.attempts[k], sols.stats.f_evals[k]) == (
            alone.info.attempts,
            alone.stats.f_evals,
        )
        assert_allclose(sols.x[k], alone.x, rtol=1e-12)


@pytest.mark.parametrize(
    ("size", "counts", "schedule"),
    [(2, (1000, 983, 1024, 700), "lockstep"), (13, (30, 32, 35, 9), "sequential")],
)
@pytest.mark.usefixtures("_new_programs")
def test_a_batch_of_a_slightly_different_size_compiles_nothing(size, counts, schedule):
    matrix = np.eye(size) + 0.1

    def run(count):
        offsets = np.random.default_rng(count).normal(size=(count, size))
        args, axes = (matrix, jax.device_put(offsets)), (None, None, (None, 0))
        with compilations() as seen:
            sols = solve_batch(affine, NonNegative(), np.ones(size), args, in_axes=axes, **QUICK)
        x = np.asarray(sols.x)
        assert x.shape == (count, size)
        assert sols.info.schedule == schedule
        assert box_residual(x, x @ matrix + offsets) < 1e-9
        return len(seen)

    assert list(map(run, counts)) == [1, 0, 0, 0]


def test_few_widths_cover_every_size_with_little_padding():
    sizes = range(64, 8192)
    widths = np.array([_fixed_width(size, set(), is_sequential=False) for size in sizes])
    assert np.all((sizes <= widths) & (widths <= 1.25 * np.array(sizes)))
    assert len(set(widths)) == 4 * 7 + 1


@pytest.mark.usefixtures("_new_programs")
def test_a_single_solve_is_optimised_once_that_pays(monkeypatch):
    monkeypatch.setattr("jaxvi._call.program.unoptimised_solves", lambda *_: 2)
    monkeypatch.setenv("XLA_FLAGS", "")
    options, jit = [], jax.jit

    def recording_jit(fn, **given):
        if fn.__name__ == "jaxvi_solve":
            options.append(given["compiler_options"])
        return jit(fn, **given)

    monkeypatch.setattr(jax, "jit", recording_jit)
    f, quick = jax.tree_util.Partial(lambda x, p: x**3 - p), {"xla_backend_optimization_level": 0}
    for expected in ([quick], [quick], [quick, None], [quick, None]):
        assert_allclose(solve(f, NonNegative(), 1.0, (8.0,), **QUICK).check().x, 2)
        assert options == expected


def test_an_f_that_does_much_work_is_optimised_at_once():
    def solves(f, size=5):
        return compile_time.unoptimised_solves(jax.make_jaxpr(f)(np.ones(size)), size)

    def repeated(length):
        return lambda x: jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=length)[0]

    assert solves(jnp.sin) > solves(repeated(10_000)) >= 100
    assert solves(repeated(1_000_000)) == 0
    assert solves(lambda x: jnp.sin(x[:, None] * jnp.arange(1e6)).sum(1)) == 0
    assert solves(lambda x: jax.lax.while_loop(lambda y: y[0] > 0.1, jnp.sin, x)) == 0
    assert solves(jnp.sin, size=201) == 0


@pytest.mark.usefixtures("_new_programs")
def test_a_long_unrolled_loop_gets_one_warning_before_it_is_compiled():
    def unrolled(x):
        for _ in range(700):
            x = x + jnp.sin(x) / 1000
        return x

    def scanned(x):
        return jax.lax.scan(lambda x, _: (x + jnp.sin(x) / 1000, None), x, length=700)[0]

    def prepare_only(f):
        jax.eval_shape(lambda x0: solve(f, jaxvi.Zero(), x0, **QUICK), np.ones(20))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for f in (scanned, unrolled, unrolled):
            prepare_only(f)
    (warning,) = caught
    assert "2,100 operations" in str(warning.message)
    assert "lax.scan" in str(warning.message)
    assert warning.filename == __file__
