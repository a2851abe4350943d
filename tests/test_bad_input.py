"""Mistakes get an error that names the cause, or a status where values are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import shifted

import jaxvi
from jaxvi import Box, Polygonal, Status, Zero

NAN = np.nan
GOOD = {"f": shifted, "q": Zero(), "x0": np.ones(2), "args": (1.0,)}
INVALID_TERMS = [
    (Box(0, -1), "q: Box's bounds are crossed"),
    (Box([0, NAN], 1), r"q: Box's lower .* \[1\]"),
    (jaxvi.L1(-1), "q: L1's weight"),
    (jaxvi.GroupL2(-1), "q: GroupL2's weight"),
    (jaxvi.Ball(-1), "q: Ball's radius"),
    (jaxvi.Simplex(-1), "q: Simplex's total"),
    (jaxvi.SecondOrderCone(-1), "q: SecondOrderCone's mu"),
    (Polygonal([1, 0], [0, 1]), "not monotone: xi"),
    (Polygonal([0, 1], [1, 0]), "not monotone: eta"),
    (Polygonal([0, 1], [0, NAN]), "eta must be finite"),
]
MISTAKES = [
    *(({"q": q}, ValueError, message) for q, message in INVALID_TERMS),
    ({"q": Box(np.zeros(3), 1)}, ValueError, r"lower has shape \(3,\).* x0"),
    ({"q": Box(None, 1)}, TypeError, "Box's lower"),
    ({"q": Polygonal([0, 1], [0, 1, 2])}, ValueError, "xi and eta"),
    ({"q": Polygonal(np.zeros((3, 2)), np.zeros((3, 2)))}, ValueError, "xi has shape"),
    ({"q": jaxvi.Ball(1), "x0": 1.0}, ValueError, "last axis"),
    ({"q": jaxvi.Prox(lambda z, t: z.sum())}, ValueError, "Prox's fn must return"),
    ({"q": (Zero(), Zero())}, ValueError, "q does not match x0"),
    ({"q": None}, TypeError, "q must be a term"),
    ({"q": Zero}, TypeError, "q must be a term"),
    ({"f": 3}, TypeError, "f must be a function"),
    ({"f": lambda x, p: np.exp(x)}, TypeError, "f cannot be traced.*jax.numpy"),
    ({"f": lambda x, p: x if x[0] > 0 else -x}, TypeError, "f cannot be traced.*jnp.where"),
    ({"f": lambda x, p: x.sum()}, ValueError, "f must return.*jax.grad"),
    ({"f": lambda x, p: None}, ValueError, "f must return"),
    ({"x0": [1, NAN]}, ValueError, "x0 holds NaN"),
    ({"x0": []}, ValueError, "x0 is empty"),
    ({"x0": "one"}, TypeError, "x0 must hold"),
    ({"x0": [[1], [2, 3]]}, ValueError, "x0 is a ragged"),
    ({"x0": np.ones(2, np.float16)}, TypeError, "x0 has dtype"),
    ({"args": np.ones(2)}, TypeError, "args must be a tuple"),
    ({"args": (NAN,)}, ValueError, r"args\[0\] holds NaN"),
    ({"tol": -1}, ValueError, "tol"),
    ({"tol": [1e-8]}, TypeError, "tol"),
    ({"max_steps": 2.5}, ValueError, "max_steps"),
    ({"method": "newton"}, TypeError, "method"),
    ({"linear_solver": jaxvi.Dense}, TypeError, "linear_solver"),
    ({"linear_solver": jaxvi.Krylov(jnp.sum)}, ValueError, "preconditioner"),
    ({"inequalities": lambda x, p: x < 1}, TypeError, "inequalities must return"),
    ({"equalities": lambda x, p: jnp.ones((2, 3)) @ x}, TypeError, "equalities"),
    ({"f": jaxvi.nash(jnp.sum, jnp.sum)}, ValueError, "x0 must be a tuple of 2"),
]


@pytest.mark.parametrize(("change", "error", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_solve_names_the_mistake(change, error, message):
    with pytest.raises(error, match=message):
        jaxvi.solve(**{**GOOD, **change})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxvi.Newton(gamma=0), "gamma"),
        (lambda: jaxvi.LineSearchNewton(decrease=1), "decrease"),
        (lambda: jaxvi.HybridNewton(fallback=jaxvi.Newton()), "fallback"),
        (lambda: Polygonal([[0, 1], [0]], [[0, 1], [0, 1]]), "matching"),
        (lambda: jaxvi.problems.random_family(jax.random.key(0), 5, 0), "beta"),
        (
            lambda: jaxvi.solve(lambda x: x, {"a": Box(0, 1), "b": Box(1, 0)}, {"a": 0, "b": 0}),
            r"q\['b'\]: Box's bounds are crossed",
        ),
        (lambda: jaxvi.solve_batch(**GOOD, in_axes=0), "triple"),
        (lambda: jaxvi.solve_batch(**GOOD, in_axes=(None, None, None)), "at least one axis"),
        (lambda: jaxvi.solve_batch(**GOOD, in_axes=(None, None, 0)), r"axis 0 of args\[0\]"),
        (lambda: jaxvi.solve_batch(**GOOD, in_axes=(None, 0, (0, 0))), "not a prefix of args"),
        (lambda: jaxvi.solve_batch(**GOOD, in_axes=(None, 0, None), toll=1), "toll"),
        (
            lambda: jaxvi.solve_batch(shifted, Zero(), [1, 2], (np.ones(3),), in_axes=(None, 0, 0)),
            "one size",
        ),
    ],
)
def test_other_calls_name_the_mistake(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.slow
def test_traced_bad_values_get_a_status():
    for term, _ in INVALID_TERMS[::2]:
        sol = jax.jit(lambda q: jaxvi.solve(lambda x: x, q, [1, 1], method=jaxvi.Newton()))(term)
        assert sol.status == Status.INVALID_PROBLEM
        assert not sol.converged


@pytest.mark.slow
def test_only_the_bad_instances_of_a_batch_are_invalid():
    upper, x0, target = (
        np.array([2, -1, 2, 2.0]),
        np.array([0, 0, NAN, 0]),
        np.array([1, 1, 1, NAN]),
    )
    inputs = Box(np.zeros(4), upper), x0, (target,)
    for sols in (
        jaxvi.solve_batch(shifted, *inputs, in_axes=(0, 0, 0)),
        jax.vmap(lambda *inputs: jaxvi.solve(shifted, *inputs))(*inputs),
    ):
        assert_array_equal(sols.status, [Status.CONVERGED] + [Status.INVALID_PROBLEM] * 3)


def test_nan_that_f_masks_is_no_mistake():
    sol = jaxvi.solve(lambda x, p: x - jnp.nansum(p), Zero(), 0.0, (np.array([2, NAN]),))
    assert abs(sol.check().x - 2) < 1e-9
