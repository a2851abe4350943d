"""Each of `Auto`'s phases and their parts, driven directly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import affine, box_residual, flat_problem, monotone_data

import jaxvi
from jaxvi import NonNegative, Reason, Zero
from jaxvi.methods.auto import lemke, proximal_gradient
from jaxvi.methods.auto.armijo import armijo_test
from jaxvi.methods.auto.barrier import barriers_of
from jaxvi.methods.auto.context import Phase, Signal, StallDetector, StepContext
from jaxvi.methods.auto.infeasibility import farkas_test
from jaxvi.methods.auto.interior_point import InteriorPointState, initial_point
from jaxvi.methods.auto.line_search import SearchPlan, TrialResult, TrialVerdict, line_search
from jaxvi.methods.auto.newton import NewtonState
from jaxvi.methods.auto.proximal_point import ProximalPointState
from jaxvi.methods.auto.settings import NewtonLimits, Settings
from jaxvi.methods.base import RUNNING, LoopInfo

SETTINGS = Settings()


def context_at(problem, point, phase):
    """With γ = 1."""
    loop = LoopInfo(
        iteration=jnp.int32(1),
        residual_norm=problem.residual_norm(point),
        forcing_term=0.0,
        start=point,
        divergence_scale=10.0,
        active=jnp.array(True),
    )
    jacobian, gamma = problem.jacobian(point.x), jnp.ones_like(point.x)
    others = {"loop": loop, "settings": SETTINGS, "phase": phase, "phases": frozenset([phase])}
    return StepContext.at(problem, point, jacobian, gamma, **others)


def plain_search(context, subproblem):
    prox = subproblem.prox_step(context)
    solve = context.problem.linear.factorise(subproblem.newton_system(context, prox))
    return SearchPlan.plain(
        context,
        subproblem,
        prox,
        subproblem.newton_system(context, prox),
        solve(prox.residual, 0.0),
    ), solve


def search_along(context, direction):
    subproblem = ProximalPointState.init(context.point, SETTINGS).pose(context)
    return plain_search(context, subproblem)[0]._replace(direction=direction)


def step_of(state, context, test=armijo_test):
    plan = state.plan(context, *plain_search(context, state.pose(context)))
    search = line_search(context, plan, functools.partial(test, context, plan))
    return state.update(context, plan, search)


def run(step, point, state, max_steps):
    """The results and states of a phase's steps, until it exits."""
    steps = []
    while len(steps) < max_steps and (not steps or steps[-1][0].exit == RUNNING):
        result, state = step(point, state)
        point = result.point
        steps.append(jax.device_get((result, state)))
    return zip(*steps, strict=True)


def test_stalls_are_counted_until_either_measure_falls():
    stall, counts = StallDetector.init(jnp.zeros(())), []
    for first, second in [(8, 8), (7, 7), (5, 9), (3, 9), (3, 9), (9, 3.0)]:
        stall = stall.update(1.0 * first, 1.0 * second, 0.5)
        counts.append(int(stall.stalled_steps))
    assert counts == [0, 1, 2, 0, 1, 0]


SCALAR_FUNCTIONS = {
    "root at 2": lambda x: x * x - 4,
    "no root": lambda x: x * x + 1,
    "tends to 0": lambda x: jnp.exp(-x),
    "overshoots": jnp.arctan,
    "pole on the bound": lambda x: jnp.log(x + 20) + 3,
    "jumps": lambda x: x + jnp.where(x > 0, 1, -1),
    "falls": lambda x: -x / 2 - 1,
}


def scalar_problem(index):
    def f(x):
        return jax.lax.switch(index, list(SCALAR_FUNCTIONS.values()), x)

    return flat_problem(f, jaxvi.Box(-20.0), 1)


def scalar_start(name, x0):
    index, x = list(SCALAR_FUNCTIONS).index(name), jnp.array([x0])
    return index, scalar_problem(index).at(x)


@jax.jit
def newton_step(index, point, state):
    return step_of(state, context_at(scalar_problem(index), point, Phase.NEWTON))


def run_newton(name, x0, limits=Settings.newton_limits, max_steps=100):
    index, start = scalar_start(name, x0)
    state = NewtonState.init(start, limits)
    return run(functools.partial(newton_step, index), start, state, max_steps)


def test_newton_takes_full_steps_near_a_root():
    results, _ = run_newton("root at 2", 3.0, max_steps=3)
    assert_allclose([r.point.x[0] for r in results], [13 / 6, 313 / 156, 2.00001024], rtol=1e-8)
    assert [(r.alpha, r.f_evals, r.exit) for r in results] == [(1, 1, RUNNING)] * 3


def test_the_line_search_halves_a_step_that_overshoots():
    (result,), _ = run_newton("overshoots", 3.0, NewtonLimits(2, 3, 8), max_steps=1)
    assert (result.alpha, result.f_evals) == (0.25, 3)
    assert_allclose(result.point.x, 3 - 0.25 * 10 * np.arctan(3), rtol=1e-6)


def test_the_watchdog_goes_back_once_relaxed_steps_have_failed():
    results, states = run_newton("overshoots", 1.5, max_steps=9)
    x = np.array([result.point.x[0] for result in results])
    (back,) = np.flatnonzero(x == 1.5)
    assert_allclose(x[0], 1.5 - 3.25 * np.arctan(1.5), rtol=1e-6)
    assert all(state.watchdog.is_watching for state in states[:back])
    assert results[back + 1].alpha < 1
    assert abs(x[-1]) < 1e-6


def test_bisection_finds_a_step_that_is_shorter_by_many_powers_of_two():
    index, start = scalar_start("root at 2", 3.0)
    context = context_at(scalar_problem(index), start, Phase.NEWTON)

    def test(trial):
        is_short = trial.alpha <= 2.0**-200
        return TrialResult(
            trial.alpha,
            jnp.int32(jnp.where(is_short, TrialVerdict.PASSES, TrialVerdict.OVERSHOOTS)),
        )

    search = line_search(context, search_along(context, jnp.ones(1)), test)
    assert search.found
    assert_allclose(search.alpha, 2.0**-200)
    assert search.trials < 25


def test_the_line_search_stops_short_of_a_bound_on_which_f_is_not_finite():
    (result,), (state,) = run_newton("pole on the bound", -19.0, max_steps=1)
    assert_allclose(result.point.x, -20 + np.exp(-3), rtol=1e-8)  # exact, for a logarithm
    assert (result.f_evals, state.boundary_backoffs) == (2, 1)


@pytest.mark.parametrize(
    ("name", "limits", "reason", "counter"),
    [
        ("no root", NewtonLimits(50, 1, 50), Reason.LINE_SEARCH_FAILED, None),
        ("jumps", NewtonLimits(2, 30, 50), Reason.NO_PROGRESS, 2),
        ("jumps", NewtonLimits(5, 30, 50), Reason.NO_PROGRESS, 5),
        ("tends to 0", NewtonLimits(2, 3, 8), Reason.PLATEAU, 8),
        ("tends to 0", NewtonLimits(2, 3, 4), Reason.PLATEAU, 4),
    ],
)
def test_each_limit_ends_the_newton_phase_with_its_own_reason(name, limits, reason, counter):
    results, states = run_newton(name, 3.0, limits)
    assert results[-1].exit == reason
    if reason == Reason.LINE_SEARCH_FAILED:
        assert results[-1].alpha == 0
        assert_array_equal(results[-1].point.x, results[-2].point.x)
    else:
        last = states[-1]
        assert (
            last.outward_steps if reason == Reason.PLATEAU else last.stall.stalled_steps
        ) == counter


@jax.jit
def proximal_step(index, point, state):
    return step_of(state, context_at(scalar_problem(index), point, Phase.PROXIMAL_POINT))


def run_proximal(name, x0, max_steps):
    index, start = scalar_start(name, x0)
    state = ProximalPointState.init(start, SETTINGS)
    return run(functools.partial(proximal_step, index), start, state, max_steps)


def test_the_proximal_centre_moves_to_the_root_as_its_weight_falls():
    results, states = run_proximal("root at 2", 3.0, 12)
    assert_allclose(states[-1].centre.x, 2, atol=1e-10)
    assert states[-1].weight < 1e-3
    assert_allclose(results[0].point.x, 3 - 5 / (6 + SETTINGS.initial_prox_weight))


def test_the_proximal_weight_keeps_its_subproblem_monotone():
    results, states = run_proximal("falls", 3.0, 3)
    assert_allclose([state.weight for state in states], SETTINGS.convexification / 2)
    assert np.all(np.diff([abs(result.point.fx[0]) for result in results]) > 0)


def test_a_proximal_subproblem_without_a_solution_is_dropped():
    results, states = run_proximal("jumps", 0.1, 10)
    first = next(k for k, state in enumerate(states) if state.inner_steps == 0)
    assert states[first].weight == SETTINGS.prox_weight_increase * SETTINGS.initial_prox_weight
    assert results[first].point.x == 0.1


@pytest.mark.parametrize("which", [0, 1], ids=["bounds", "segments"])
def test_a_barrier_s_step_solves_the_linearised_equations(which):
    term = jaxvi.Polygonal([-1, 0, 0, 2], [-3, -1, 1, 1.5])
    x, d_x = jnp.array([-0.5, 0.01, 1.5]), jnp.array([0.3, -0.2, 0.1])

    @jax.jit
    def parts():
        barrier = barriers_of(term.canonicalise(x).polyline(x))[which]
        pairs = barrier.centred(x, jnp.array(0.1), jnp.ones(3))
        change = barrier.back_substitute(pairs, x, 0.03, d_x)
        new = pairs.moved(change, 1.0)
        linear = barrier.linearise(pairs, x, 0.03)
        return barrier, pairs, change, new, linear, barrier.subgradient(new)

    barrier, (s, z), (d_s, d_z), new, (gradient, hessian), subgradient = jax.device_get(parts())
    assert barrier.exists.all()
    assert_allclose(s * z, 0.1)
    assert_allclose(z * d_s + s * d_z, 0.03 - s * z, atol=1e-14)
    assert_allclose(subgradient, gradient + hessian * d_x)
    if which == 0:
        assert_allclose(new.slack, [x + d_x + 1, 2 - x - d_x])
    else:
        assert_allclose(new.dual.sum(0), barrier.dy)
        along = barrier.start + barrier.dx_over_dy * new.dual[0]
        assert_allclose(along - new.slack[0] + new.slack[1], [x + d_x] * 3, atol=1e-14)


def lcp(matrix, offset):
    return flat_problem(
        lambda x: affine(x, matrix, offset), NonNegative(), len(offset), is_affine=True
    )


@jax.jit
def begin_interior_point(data):
    problem = lcp(*data)
    near = problem.at(jnp.zeros(len(data[1])))
    gamma = jnp.ones_like(near.x)
    x, mu = initial_point(
        problem, near, gamma=gamma, distance=0.0, start_size=np.inf, min_mu=0.0, settings=SETTINGS
    )
    return InteriorPointState.init(problem, problem.at(x), gamma, mu, SETTINGS)


@jax.jit
def interior_point_step(data, point, state):
    context = context_at(lcp(*data), point, Phase.INTERIOR_POINT)
    return step_of(state, context, state.neighbourhood_test)


def run_interior_point(data):
    first = begin_interior_point(data)
    return first, *run(functools.partial(interior_point_step, data), first.point, first, 50)


def test_the_interior_point_phase_stays_inside_and_reduces_mu_until_crossover():
    data = monotone_data(8, ridge=0.01)
    first, results, states = run_interior_point(data)
    assert first.mu >= np.minimum(data[1], 0).min() ** 2
    assert all((state.point.x > 0).all() and (state.pairs[0].dual > 0).all() for state in states)
    assert np.all(np.diff([first.mu, *(state.mu for state in states)]) < 0)
    assert results[-1].exit == Signal.NEAR_SOLUTION
    assert len(results) <= 12
    x, z = states[-1].point.x, states[-1].pairs[0].dual[0]
    assert_allclose(states[-1].mu, np.mean(x * z))
    assert box_residual(x, affine(x, *data)) < 0.01 * np.linalg.norm(x)


def test_the_interior_point_phase_asks_for_a_larger_mu_if_the_solution_is_far():
    skew = np.kron(np.eye(4), [[0, 1e-4], [-1e-4, 0]])
    _, results, _ = run_interior_point((skew, np.tile([-1.0, 1], 4)))  # x = 10,000
    assert results[-1].exit == Signal.MU_TOO_SMALL


@jax.jit
def pivot(matrix, offset):
    problem = lcp(matrix, offset)
    return lemke.run(context_at(problem, problem.at(jnp.zeros(len(offset))), Phase.PIVOTING))


def test_lemke_ends_at_a_solution_or_stays_where_it_was():
    data = monotone_data(8, ridge=0.01)
    solved, unsolvable = pivot(*data), pivot(-np.eye(8), -np.ones(8))
    assert box_residual(solved.point.x, affine(solved.point.x, *data)) < 1e-12
    assert_array_equal(unsolvable.point.x, 0)
    assert (solved.alpha, unsolvable.alpha) == (1, 0)
    assert solved.exit == unsolvable.exit == Signal.FINISHED


def test_proximal_gradient_steps_find_the_support_of_a_lasso():
    design = np.random.default_rng(0).normal(size=(40, 60)) / 40**0.5
    target = design[:, :3] @ [3, -2, 4]

    @jax.jit
    def descend():
        problem = flat_problem(lambda x: (design @ x - target) @ design, jaxvi.L1(0.5), 60)
        start = problem.at(jnp.zeros(60))
        result = proximal_gradient.run(context_at(problem, start, Phase.PROXIMAL_GRADIENT))
        skewed = flat_problem(lambda x: jnp.roll(x, 1), Zero(), 60)
        return result, *(proximal_gradient.is_symmetric(p, start.x) for p in (problem, skewed))

    result, symmetric, skewed = descend()
    assert np.flatnonzero(result.point.x).tolist() == [0, 1, 2]
    assert result.f_evals < SETTINGS.max_gradient_steps
    assert (symmetric, skewed) == (True, False)


def test_f_is_extrapolated_from_the_projection_on_a_ball():
    def f(x):
        return jnp.where(x @ x <= 1 + 1e-12, x**2, jnp.nan)

    problem = flat_problem(f, jaxvi.Ball(1.0), 2)

    @jax.jit
    def step_outside():
        context = context_at(problem, problem.at(jnp.zeros(2)), Phase.PROXIMAL_POINT)
        search = search_along(context, jnp.array([1.2, 1.6]))
        return line_search(context, search, lambda _: TrialResult.of(search.merit, True)).point

    assert_allclose(step_outside(), [[1.2, 1.6], [3 * 0.36, 3 * 0.64]])


def test_farkas_s_test_needs_a_constraint_that_no_point_of_the_domain_meets():
    @jax.jit
    def shows_infeasibility(least):
        """For x ≥ least, on 0 ≤ x ≤ 5."""
        term = jaxvi.Box(0.0, np.array([5, np.inf]))
        problem = flat_problem(lambda z: jnp.array([-z[1], z[0] - least]), term, 2)._replace(
            primal_size=1, constraint_gradient=lambda z, w: jnp.array([-w[1], 0])
        )
        context = context_at(problem, problem.at(jnp.ones(2)), Phase.INTERIOR_POINT)
        return farkas_test(context, jnp.array([0, 1e6]))

    assert [shows_infeasibility(least) for least in (0.5, 4.9, 5.0, 5.2)] == [0, 0, 0, 1]
