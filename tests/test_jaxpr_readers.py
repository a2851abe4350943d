"""Each reader of f's jaxpr, against JAX itself, on seeded random programs."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from operations import AFFINE, NOT_AFFINE, SIZE, program
from support import slow_after

import jaxvi
from jaxvi._jaxpr import affinity, interpreter, rewriting, saturation, sparsity
from jaxvi._jaxpr.columns import columns_of

SEEDS = range(int(os.environ.get("JAXVI_READER_SEEDS", 6)))
POINTS = np.random.default_rng(0).uniform(0.5, 1.5, (3, SIZE))
VECTOR = jax.ShapeDtypeStruct((SIZE,), float)


@pytest.mark.parametrize(
    "operation", slow_after(12, AFFINE + NOT_AFFINE), ids=lambda op: op.__name__
)
def test_the_readers_agree_with_jax(operation):
    programs = [program(operation, seed) for seed in SEEDS]

    def by_jax_and_by_readers(x):
        return [
            {
                "value": f(x),
                "jacobian": jax.jacfwd(f)(x),
                "rewritten value": rewriting.rewrite_fusable(f)(x),
                "rewritten jacobian": jax.jacfwd(rewriting.rewrite_fusable(f))(x),
                "columns": columns_of(jax.linearize(f, x)[1], x),
                "tangent": jax.jvp(f, (x,), (x,))[1],
                "marked": saturation.jvp_with_marks(f, x, 0 * x, True),
                "unmarked": saturation.jvp_with_marks(f, x, x, False),
            }
            for f in programs
        ]

    run = jax.jit(by_jax_and_by_readers)
    results = jax.tree.map(lambda *parts: np.stack(parts), *map(run, POINTS))
    for f, found in zip(programs, results, strict=True):
        values, jacobians = found["value"], found["jacobian"]
        assert_allclose(found["rewritten value"], values, atol=1e-12)
        assert_allclose(found["marked"][0], values, atol=1e-12)
        assert_allclose(found["unmarked"][1], found["tangent"], atol=1e-12)
        assert_allclose(found["rewritten jacobian"], jacobians, atol=1e-12)
        assert_allclose(found["columns"].mT, jacobians, atol=1e-12)

        pattern = sparsity.detect_pattern(lambda x, _, f=f: f(x), VECTOR, [], None, 10**5)
        assert not np.any((jacobians != 0) & ~pattern.toarray())

        predicted = values[0] + (POINTS - POINTS[0]) @ jacobians[0].T
        if affinity.is_affine(jax.make_jaxpr(f)(VECTOR), [True]):
            assert_allclose(values, predicted, atol=1e-11)
            assert_allclose(jacobians[1:], jacobians[:2], atol=1e-12)
        else:
            assert operation in NOT_AFFINE
        if operation in AFFINE[:12]:  # mere indexing, which the readers must see through
            assert pattern.nnz < SIZE**2
            assert_array_equal(found["marked"][1], 0)


def _equations():
    for operation in AFFINE + NOT_AFFINE:
        for seed in range(6):
            f = program(operation, seed)
            both = jax.make_jaxpr(lambda x, f=f: jax.jvp(f, (x,), (x,)))(VECTOR)
            yield from interpreter.equations(both)


def test_the_programs_hold_every_primitive_that_a_reader_names():
    named = affinity._LINEAR | affinity._BILINEAR | sparsity._ENTRYWISE | sparsity._OWN_RULES
    named |= saturation._PIECEWISE_POLYNOMIAL | {*rewriting._REPLACEMENTS, *interpreter._ON_HOST}
    # These two need a mesh. They are the identity, and `test_devices.py` solves through them.
    assert named - {eqn.primitive.name for eqn in _equations()} <= {"pvary", "sharding_constraint"}


@pytest.mark.slow
def test_numpy_evaluates_an_equation_as_jax_does():
    rng, seen = np.random.default_rng(0), set()
    for eqn in _equations():
        types = [var.aval for var in eqn.invars]
        key = eqn.primitive.name, str(eqn.params), str(types)
        if key[0] in interpreter._ON_HOST and key not in seen and rng.random() < 0.3:
            seen.add(key)
            most = 2 if key[0] == "select_n" else 100
            operands = [rng.uniform(0, most, t.shape).astype(t.dtype) for t in types]
            (found,) = interpreter.evaluate_on_host(eqn, operands)
            (expected,) = interpreter.evaluate(eqn, operands)
            assert_array_equal(found, np.asarray(expected), strict=True)
    assert {key[0] for key in seen} == set(interpreter._ON_HOST)


def test_a_scatter_that_applies_a_function_is_not_rewritten():
    sol = jaxvi.solve(
        lambda x, c: x - c.at[0].apply(jnp.log), jaxvi.Zero(), np.zeros(3), (np.array([5.0, 2, 3]),)
    )
    assert_allclose(sol.check().x, [np.log(5), 2, 3])
