"""`Solution.info`, the message for each `Reason`, and `check()` in traced programs."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK, affine, shifted, string

import jaxvi
from jaxvi import Auto, NonNegative, Reason, Status, Zero, solve

FUNCTIONS = {
    "a root": lambda x: x * x - 2,
    "a local minimum": lambda x: x * x + 1,
    "a jump": lambda x: x + jnp.where(x > 0, 1, -1),
    "a constant": lambda x: 0 * x + 1,
    "a root at infinity": lambda x: 1 / x,
    "saturation": lambda x: jnp.tanh(x) - 1,
    "an end of its domain": lambda x: jnp.sqrt(x) + 1,
    "no derivative": lambda x: x * x + 1 + jnp.sqrt(x - x),
}


def any_function(x, index):
    return jax.lax.switch(index, list(FUNCTIONS.values()), x)


def run(name, **options):
    return solve(any_function, Zero(), 3.0, (list(FUNCTIONS).index(name),), **options)


@pytest.mark.parametrize(
    ("name", "max_steps", "status", "reason", "advice"),
    [
        ("a root", 100, "CONVERGED", "CONVERGED", "Converged."),
        ("a root", 2, "MAX_STEPS", "MAX_STEPS", "Raise max_steps"),
        ("a local minimum", 100, "STALLED", "LINE_SEARCH_FAILED", "local minimum"),
        ("a jump", 100, "STALLED", "NO_PROGRESS", "the default, Auto(), would go on"),
        ("a constant", 100, "STALLED", "LINEAR_SOLVE_FAILED", "matrix is singular"),
        ("a root at infinity", 100, "STALLED", "PLATEAU", "only tends to 0"),
        ("an end of its domain", 100, "NONFINITE", "NONFINITE", "bound x"),
        ("no derivative", 100, "NONFINITE", "NONFINITE_DERIVATIVE", "jax.jacfwd"),
    ],
)
def test_each_way_to_fail_has_its_reason_and_advice(name, max_steps, status, reason, advice):
    sol = run(name, method=Auto(fallback=False), max_steps=max_steps)
    assert (sol.status, sol.info.reason, sol.info.attempts) == (Status[status], Reason[reason], 1)
    assert advice in sol.message
    assert "Krylov" not in sol.message
    assert reason in repr(sol.info)


@pytest.mark.parametrize(
    ("name", "reason", "attempts"),
    [
        ("a root", "PRECISION_LIMIT", 3),
        ("a jump", "NO_PROGRESS", 8),
        ("a root at infinity", "PLATEAU", 8),
        ("an end of its domain", "NONFINITE", 8),
    ],
)
def test_the_default_sums_up_its_attempts(name, reason, attempts):
    sol = run(name, tol=1e-300)
    assert (sol.info.reason, sol.info.attempts) == (Reason[reason], attempts)
    assert "would go on" not in sol.message


@pytest.mark.parametrize(
    ("name", "status", "reason"),
    [("a constant", "NONFINITE", "LINEAR_SOLVE_FAILED"), ("a root", "STALLED", "PRECISION_LIMIT")],
)
def test_the_paper_s_methods_give_reasons_too(name, status, reason):
    sol = run(name, method=jaxvi.LineSearchNewton(), tol=1e-300)
    assert (sol.status, sol.info.reason) == (Status[status], Reason[reason])


def test_only_a_krylov_solve_that_falls_short_gets_advice_on_krylov():
    solver = jaxvi.Krylov(lambda v: 0 * v)
    args = np.array([[1.0, 5], [-2, 1]]), np.ones(2)
    options = {"method": Auto(fallback=False), "linear_solver": solver, "tol": 1e-9}
    sol = solve(affine, Zero(), np.zeros(2), args, **options)
    assert sol.info.reason == Reason.LINEAR_SOLVE_FAILED
    assert "Krylov iteration did not converge" in sol.message
    assert sol.info.linear_solver == "Krylov iteration"


def test_every_reason_has_a_message_of_its_own():
    sol = run("a root", method=Auto(fallback=False))
    infos = [dataclasses.replace(sol.info, reason=np.int32(reason)) for reason in Reason]
    assert len({dataclasses.replace(sol, info=info).message for info in infos}) == len(Reason)
    assert all(Reason[status.name] == status for status in Status if status != Status.STALLED)


def test_solutions_of_one_shape_are_one_pytree_whatever_solved_them():
    def by(solver):
        return solve(string, Zero(), np.zeros(200), (1.0,), linear_solver=solver, **QUICK)

    sols = [by(solver) for solver in (None, jaxvi.Dense(), jaxvi.Sparse())]
    names = ["banded LU", "dense LU", "sparse factorisation"]
    assert [sol.info.linear_solver for sol in sols] == names
    stacked = pickle.loads(pickle.dumps(jax.tree.map(lambda *leaves: np.stack(leaves), *sols)))
    assert [sol.info.linear_solver for sol in stacked] == names
    assert stacked.info.linear_solver == "dense LU; banded LU; sparse factorisation"
    assert stacked.info.schedule == "single"
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda sol: sol.info.schedule)(sols[0])


def checked(target):
    sol = solve(shifted, NonNegative(), 0.0, (target,), **QUICK)
    sol.check()  # its result is not used
    return sol.x


def checked_batch(targets):
    options = {"in_axes": (None, None, 0), **QUICK}
    return jaxvi.solve_batch(shifted, NonNegative(), 0.0, (targets,), **options).check().x


TRANSFORMS = {
    "jit": (jax.jit(lambda targets: checked(targets[4]) + 0 * targets), "A solve failed"),
    "vmap": (jax.vmap(checked), "1 of 6 solves failed, first number 4"),
    "nested vmap": (
        jax.jit(lambda targets: jax.vmap(jax.vmap(checked))(targets.reshape(2, 3))),
        "1 of 6 solves failed, first number 4",
    ),
    "scan": (lambda targets: jax.lax.map(checked, targets), "A solve failed"),
    "solve_batch": (jax.jit(checked_batch), "1 of 6 solves failed, first number 4"),
    "grad": (jax.grad(lambda targets: checked_batch(targets).sum()), "5 of 6 converged"),
    "grad of jit": (jax.grad(jax.jit(lambda t: jax.vmap(checked)(t).sum())), "1 of 6"),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_check_raises_when_a_traced_program_runs(name):
    fn, words = TRANSFORMS[name]
    targets = np.ones(6)
    assert_allclose(fn(targets), 1)
    targets[4] = np.nan
    with pytest.raises(RuntimeError, match=f"(?s){words}.*INVALID_PROBLEM"):
        jax.block_until_ready(fn(targets))
    assert_allclose(fn(np.ones(6)), 1)
    jax.effects_barrier()
