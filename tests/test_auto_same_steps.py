"""`Auto` is one algorithm: how it is called changes its speed and its rounding, and no more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import affine, flat_problem, monotone_data, slow_after

import jaxvi
from jaxvi import Auto, NonNegative, StepKind, solve
from jaxvi.methods.base import LoopInfo


def billups(x, shift):
    """For a shift of 1, the residual has a local minimum at 0, which only proximal steps leave."""
    return (x - shift) ** 2 - 1.01


def lasso(x, design, target):
    return (design @ x - target) @ design


def billups_instances():
    return np.array([[3.0, 3], [0, 0]]), (np.ones((2, 2)),)


def lcp_instances():
    """Newton's method finishes the first, which starts on the vertex, and not the second."""
    matrix, offset = monotone_data(16, seed=1, ridge=0.01)
    return np.array([np.zeros(16), np.ones(16)]), (
        np.array([matrix + 9 * np.eye(16), matrix]),
        np.array([offset] * 2),
    )


def lasso_instances():
    designs = np.random.default_rng(0).normal(size=(2, 100, 1001)) / 10
    return np.zeros((2, 1001)), (designs, designs[..., :3] @ [3, -2, 4])


CASES = {
    "nonlinear": (
        billups,
        NonNegative(),
        billups_instances,
        {},
        "NEWTON INTERIOR_POINT PROXIMAL RESTART",
    ),
    "lcp": (affine, NonNegative(), lcp_instances, {}, "PIVOTING NEWTON RESTART"),
    "mixed": (
        affine,
        jaxvi.Box([-np.inf] + [0] * 15),
        lcp_instances,
        {},
        "NEWTON INTERIOR_POINT RESTART",
    ),
    "lasso": (lasso, jaxvi.L1(0.5), lasso_instances, {"tol": 1e-9}, "SPLITTING NEWTON"),
}


def assert_same_steps(sol, expected):
    assert_array_equal(sol.history.kind, expected.history.kind)
    assert_allclose(sol.history.step_size, expected.history.step_size, rtol=1e-5)
    assert_allclose(sol.history.residual, expected.history.residual, rtol=1e-5, atol=1e-10)
    assert_allclose(sol.x, expected.x, atol=1e-10)
    assert sol.stats[:2] == expected.stats[:2]
    assert abs(sol.stats.f_evals - expected.stats.f_evals) <= 1  # polishing may or may not move x
    assert (sol.info.reason, sol.info.attempts) == (expected.info.reason, expected.info.attempts)
    assert sol.info.linear_solver == expected.info.linear_solver


@pytest.mark.parametrize("name", slow_after(3, CASES))
def test_eager_jit_vmap_and_verbose_solves_take_the_same_steps(name, capsys):
    f, q, instances, options, kinds = CASES[name]
    starts, args = instances()

    def run(x0, *args, verbose=False):
        return solve(f, q, x0, args, history=True, max_steps=200, verbose=verbose, **options)

    def each(fn):
        return [fn(*instance).check() for instance in zip(starts, *args, strict=True)]

    # The first instance runs in the first stage, and again once the second has needed the rest.
    first_time = each(run)
    reached = {
        StepKind(int(kind)).name for sol in first_time for kind in np.asarray(sol.history.kind)
    }
    assert reached - {"START", "NONE"} == set(kinds.split())
    assert first_time[0].info.attempts == 1
    batch = jax.device_get(jax.vmap(run)(starts, *args))
    others = [each(run), each(jax.jit(run)), [batch[0], batch[1]]]
    others.append(each(lambda *instance: run(*instance, verbose=True)))
    for sols in others:
        for sol, expected in zip(sols, first_time, strict=True):
            assert_same_steps(sol, expected)

    jax.effects_barrier()
    printed = capsys.readouterr().out
    if name == "mixed":
        assert ": on to interior point, from restart point" in printed
        assert "near solution: on to crossover" in printed
        rows = [line.split() for line in printed.splitlines() if " interior-point " in line]
        mu = [float(row[5]) for row in rows]
        assert 0 < mu[-1] < mu[0] / 100


def test_without_fallback_the_steps_are_those_of_the_newton_phase():
    starts, args = billups_instances()
    for x0, shift in zip(starts, *args, strict=True):
        short, whole = (
            solve(billups, NonNegative(), x0, (shift,), history=True, max_steps=200, method=method)
            for method in (Auto(fallback=False), Auto())
        )
        steps = int(short.stats.newton_steps)
        assert set(np.asarray(short.history.kind[1 : steps + 1])) == {StepKind.NEWTON}
        assert_allclose(short.history.residual[:steps], whole.history.residual[:steps], atol=1e-12)
        assert short.converged == (whole.info.attempts == 1)
        assert short.converged or whole.history.kind[steps] == StepKind.RESTART


def test_without_fallback_the_program_is_much_smaller():
    instance = jaxvi.problems.random_family(jax.random.key(0), 20, 1e-2)

    def length(method):
        return len(
            jax.jit(lambda *arrays: solve(instance.f, *arrays, method=method))
            .lower(*instance[1:])
            .as_text()
        )

    assert length(Auto(fallback=False)) <= 0.6 * length(Auto())
    with pytest.raises(TypeError, match="True or False"):
        Auto(fallback=jaxvi.Newton())


def test_newton_steps_go_on_from_the_proximal_gradient_phase_also_on_a_ball():
    _, (designs, targets) = lasso_instances()
    problem = flat_problem(
        lambda x: x - 1 + lasso(x, designs[0], targets[0]) / 1000,
        jaxvi.Ball(1.0),
        1001,
        is_affine=True,
    )

    @jax.jit
    def first_step():
        start = problem.at(jnp.zeros(1001))
        loop = LoopInfo(jnp.int32(1), 1.0, 0.0, start, divergence_scale=1.0, active=jnp.array(True))
        return Auto().step(
            problem, start, problem.jacobian(start.x), Auto().init(problem, start), loop
        )

    step = first_step()
    assert (step.kind, step.alpha) == (StepKind.SPLITTING, 1)
    assert_array_equal(step.state.unprojected.x, step.point.x)
