"""`Auto`'s table of transitions, and its verdict on a run of failures."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import flat_problem

import jaxvi
from jaxvi import Reason
from jaxvi.methods.auto.context import Phase, Signal
from jaxvi.methods.auto.policy import TRANSITIONS, FailureCounts, Policy, Start
from jaxvi.methods.auto.settings import Settings
from jaxvi.methods.base import RUNNING

NONLINEAR = flat_problem(jnp.sin, jaxvi.NonNegative(), 3)


def policy_of(method, size=3, is_affine=False):
    problem = flat_problem(jnp.negative, jaxvi.NonNegative(), size)._replace(is_affine=is_affine)
    return Policy.for_problem(method.transitions(), problem, method.settings())


def attempts(policy):
    row, found = jnp.int32(-1), []
    while (choice := policy.next_attempt(row)).found:
        row = choice.row
        found.append(Phase(int(choice.to)))
    return found


@pytest.mark.parametrize(
    ("phase", "exit", "expected"),
    [
        (Phase.START, RUNNING, (Phase.NEWTON, Start.CURRENT_POINT)),
        (Phase.START, Signal.ON_VERTEX, (Phase.PIVOTING, Start.CURRENT_POINT)),
        (Phase.PIVOTING, Signal.FINISHED, (Phase.NEWTON, Start.CURRENT_POINT)),
        (Phase.INTERIOR_POINT, Signal.NEAR_SOLUTION, (Phase.CROSSOVER, Start.CURRENT_POINT)),
        (Phase.INTERIOR_POINT, Signal.MU_TOO_SMALL, (Phase.INTERIOR_POINT, Start.RESTART_POINT)),
        (Phase.CROSSOVER, Reason.NO_PROGRESS, (Phase.INTERIOR_POINT, Start.SAVED_ITERATE)),
        (Phase.CROSSOVER, Reason.NONFINITE, (Phase.INTERIOR_POINT, Start.SAVED_ITERATE)),
        (Phase.NEWTON, Reason.NO_PROGRESS, None),
        (Phase.INTERIOR_POINT, Reason.LINE_SEARCH_FAILED, None),
        (Phase.PROXIMAL_POINT, Reason.DIVERGED, None),
    ],
)
def test_transitions_within_an_attempt(phase, exit, expected):
    choice = policy_of(jaxvi.Auto(), is_affine=True).within_attempt(
        jnp.int32(phase), jnp.int32(exit)
    )
    assert ((choice.to, choice.start) if choice.found else None) == expected
    if choice.found:
        is_crossover = choice.to == Phase.CROSSOVER
        assert choice.limits == (
            Settings.crossover_limits if is_crossover else Settings.newton_limits
        )


def test_the_interior_point_phase_is_the_first_fallback_after_any_pivoting():
    first, *later = attempts(policy_of(jaxvi.Auto()))
    assert first == Phase.INTERIOR_POINT
    assert set(later) == {Phase.NEWTON, Phase.INTERIOR_POINT, Phase.PROXIMAL_POINT}
    assert attempts(policy_of(jaxvi.Auto(), is_affine=True)) == [Phase.PIVOTING, first, *later]


@pytest.mark.parametrize(
    ("size", "is_affine", "first", "later"),
    [
        (3, False, set(), set()),
        (64, True, {Phase.PIVOTING}, {Phase.PIVOTING}),
        (65, True, set(), {Phase.PIVOTING}),
        (201, True, set(), set()),
        (1001, True, {Phase.PROXIMAL_GRADIENT}, {Phase.PROXIMAL_GRADIENT}),
    ],
)
def test_each_program_holds_only_the_phases_that_it_can_reach(size, is_affine, first, later):
    def phases(method):
        return policy_of(method, size, is_affine).phases

    always = {Phase.NEWTON, Phase.INTERIOR_POINT, Phase.CROSSOVER, Phase.PROXIMAL_POINT}
    assert phases(jaxvi.Auto()) == always | later
    assert phases(jaxvi.Auto().first_stage()) == {Phase.NEWTON} | first
    assert phases(jaxvi.Auto(fallback=False)) == {Phase.NEWTON}
    assert phases(jaxvi.ProximalNewton()) == {Phase.PROXIMAL_POINT}


def test_the_table_can_be_carried_out():
    """These hold for any edit of it that `switching` supports."""
    assert {row.on for row in TRANSITIONS} == {None, *Signal}
    for row in TRANSITIONS:
        if row.start == Start.CURRENT_POINT:  # a switch in place prepares only the Newton phase
            assert not row.begins_attempt
            assert row.after == Phase.START or row.to in (Phase.NEWTON, Phase.CROSSOVER)
        if row.to == Phase.INTERIOR_POINT:  # it needs the γ and the distance of an earlier step
            assert row.start in (Start.RESTART_POINT, Start.SAVED_ITERATE)


@pytest.mark.parametrize(
    ("failures", "is_hopeless", "reason"),
    [
        ({"NO_PROGRESS": 3, "LINE_SEARCH_FAILED": 6, "DIVERGED": 1}, False, "LINE_SEARCH_FAILED"),
        ({"NO_PROGRESS": 3, "LINEAR_SOLVE_FAILED": 7}, False, "LINEAR_SOLVE_FAILED"),
        ({"NO_PROGRESS": 7, "NONFINITE": 3}, False, "NO_PROGRESS"),
        ({"NO_PROGRESS": 6, "NONFINITE": 4}, False, "NONFINITE"),
        ({"NO_PROGRESS": 8, "PLATEAU": 2}, False, "PLATEAU"),
        ({"NO_PROGRESS": 8, "DIVERGED": 2}, False, "DIVERGED"),
        ({"DIVERGED": 5}, False, "DIVERGED"),
        ({"DIVERGED": 2, "PRECISION_LIMIT": 3}, True, "PRECISION_LIMIT"),
        ({"NO_PROGRESS": 1, "INFEASIBLE": 1}, True, "INFEASIBLE"),
    ],
)
def test_the_final_reason(failures, is_hopeless, reason):
    counts = FailureCounts.init()
    for name in np.repeat(list(failures), list(failures.values())):
        counts = counts.add(jnp.int32(Reason[name]))
    assert counts.is_hopeless(NONLINEAR, Settings()) == is_hopeless
    assert counts.final_reason(NONLINEAR) == Reason[reason]


def test_curved_constraints_must_look_infeasible_twice():
    problem = NONLINEAR._replace(has_affine_constraints=False)
    once = FailureCounts.init().add(jnp.int32(Reason.INFEASIBLE))
    assert not once.is_hopeless(problem, Settings())
    assert once.add(jnp.int32(Reason.INFEASIBLE)).is_hopeless(problem, Settings())
