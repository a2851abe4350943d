"""What follows a solve: reports, marginals, scenarios, and a look at a failure."""

import json

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo_support import dispatch, exchange_economy, model, pair, ring_of_markets, solved
from support import compilations, run_python

import jaxvi
from jaxvi.pyomo import convert, report

Termination = pyo.TerminationCondition


def solve(m, **options):
    return pyo.SolverFactory("jaxvi").solve(m, **options)


def test_a_report_has_levels_bounds_marginals_and_violations():
    m = model("output", "price", "unused", "a", "b")
    m.output.setub(8)
    m.profit, m.demand = (
        pair(m.output >= 0, 3 + m.output >= m.price),
        pyo.Constraint(expr=m.price + m.output == 10),
    )
    m.revenue, m.ownerless = (
        pyo.Expression(expr=m.price * m.output),
        pair(m.a + m.b >= 1, m.a - m.b >= 0),
    )
    m.last = pyo.Constraint(expr=m.b == 2)
    m.output.value, m.price.value, m.a.value, m.b.value = 2, 7, 1, 2
    with compilations() as seen:
        table = report(m)
    inf, nan = np.inf, np.nan
    expected = {
        "output": [2, 0, 8, -2, 2],
        "price": [7, -inf, inf, -1, 1],
        "unused": [nan, -inf, inf, nan, nan],
        "ownerless": [2, 0, inf, -1, 1],
        "demand": [9, 10, 10, 7, 1],
        "revenue": [14, nan, nan, nan, nan],
    }
    assert not seen
    assert list(table) == ["level", "lower", "upper", "marginal", "violation"]
    assert set(table.index) == {*expected, "a", "b", "last"}
    assert_allclose(table.loc[list(expected)], list(expected.values()))


def test_a_report_needs_no_model_that_can_be_solved():
    m = model("x", "y", initialize=3)
    m.c, m.limit = pair(m.x >= 0, m.x >= m.y + 1), pyo.Constraint(expr=m.x + m.y <= 4)
    assert report(m).violation.to_dict() == {"x": 1, "y": 0, "limit": 2}


@pytest.mark.parametrize("leak", [0, 1])
def test_the_numeraire_s_marginal_checks_walras_law(leak):
    m = exchange_economy()
    m.leak = leak
    assert pyo.check_optimal_termination(solve(m))
    table = report(m)
    assert table.marginal["price[0]"] == pytest.approx(pyo.value(m.excess[0]), abs=1e-12)
    assert table.marginal["price[0]"] == pytest.approx(leak * pyo.value(m.revenue), abs=1e-12)
    assert table.violation.max() < 1e-12 < pyo.value(m.revenue)


@pytest.mark.parametrize("way", ["at once", "later", "block"])
def test_the_import_suffixes_hold_marginals(way):
    m = dispatch(demand=60)
    m.spare, m.closed = pyo.Var(), pyo.Var()
    m.closed.fix(0)
    m.too_dear, m.shut = (
        pair(m.spare >= 0, m.price + 0 <= 50),
        pair(m.closed >= 0, 5 - m.price >= 0),
    )
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    if way == "block":
        parent, inner = pyo.ConcreteModel(), pyo.Block(concrete=True)
        parent.b = inner
        inner.transfer_attributes_from(m)
        m = inner
        del m.solutions  # which only a model has
    results = solve(m, load_solutions=way != "later")
    if way == "later":
        m.solutions.load_from(results)
    assert_allclose([m.dual[m.equations[1]], m.dual[m.full[0]], m.dual[m.off[2]]], [20, 20, 10])
    assert_allclose([m.rc[m.spare], m.rc[m.closed], m.rc[m.rent[1]]], [30, -15, 10])
    table = report(m)
    assert_allclose([table.marginal[v.name] for v in m.rc], list(m.rc.values()), atol=1e-12)


@pytest.mark.slow
def test_gams_s_spelling_of_a_box_gets_a_hint():
    m = model("output")
    m.output.bounds = 0, 5
    m.profit = pair(2 + m.output - 10 == 0, pyo.inequality(0, m.output, 5))
    results = solve(m)
    assert results.solver.termination_condition == Termination.noSolution
    assert "In profit, == must hold" in results.solver.message
    assert "complements(inequality(lower, x, upper), lhs - rhs)" in results.solver.message


@pytest.mark.slow
def test_a_failed_solve_can_be_loaded_and_reported():
    m = ring_of_markets(3)
    m.flow.set_values(dict.fromkeys(m.flow, 0))
    start = report(m).violation.max()
    results = solve(m, options={"major_iteration_limit": 2})
    assert "major_iteration_limit" in results.solver.message
    assert not any(word in results.solver.message for word in ("max_steps", "history", "x["))
    assert report(m).violation.max() == start
    m.solutions.load_from(results)
    assert 1e-9 < report(m).violation.max() < start

    problem = convert(other := ring_of_markets(3))
    with pytest.warns(UserWarning, match=r"no solution.* clears\[1\] with price\[1\]"):
        problem.load(jaxvi.solve(*problem.instance, max_steps=2))
    assert_allclose(report(other), report(m))


def test_a_time_limit_ends_a_solve_and_a_generous_one_changes_nothing(monkeypatch):
    monkeypatch.setattr("jaxvi.pyomo._solver._FIRST_STEP_LIMIT", 1)
    results = solve(ring_of_markets(3), timelimit=1e-6)
    assert results.solver.termination_condition == Termination.maxTimeLimit
    assert "timelimit" in results.solver.message
    limited, free = solved(ring_of_markets(3), timelimit=1000), solved(ring_of_markets(3))
    assert limited.price.extract_values() == free.price.extract_values()


@pytest.mark.slow
def test_scenarios_of_a_fixed_variable_with_expressions():
    m = exchange_economy()
    problem = convert(m, [m.tax, m.leak])
    f, q, x0, (tax, leak) = problem.instance
    taxes = np.array([0, 0.25, 1])
    sols = jaxvi.solve_batch(f, q, x0, (taxes, leak), in_axes=(None, None, (0, None)))
    revenues, frame = (
        problem.value(sols.x, m.revenue, (taxes, leak)),
        problem.to_frame(sols, (taxes, leak)),
    )
    assert list(frame) == [
        "status",
        "price[0]",
        "price[1]",
        "income[0]",
        "income[1]",
        "tax",
        "revenue",
        "excess[0]",
        "excess[1]",
        "leak",
    ]
    assert frame.status.tolist() == ["CONVERGED"] * 3
    assert_allclose(frame[["tax", "revenue", "price[0]"]].T, [taxes, revenues, [1] * 3])
    for k in range(3):
        problem.load(sols[k], (taxes[k], leak))
        assert (m.tax.value, m.tax.fixed) == (taxes[k], True)
        assert report(m).violation.max() < 1e-12
        assert pyo.value(m.revenue) == pytest.approx(revenues[k])

    def revenue(tax):
        return problem.value(jaxvi.solve(f, q, x0, (tax, leak)).x, m.revenue, (tax, leak))

    assert_allclose(jax.grad(revenue)(tax), (revenue(tax + 1e-5) - revenue(tax - 1e-5)) / 2e-5)
    assert problem.value(sols.x[1], m.revenue) == pytest.approx(revenues[1])  # at the first tax
    assert problem.value(sols.x[1], m.tax) == 0.25
    with pytest.raises(ValueError, match="shapes"):
        problem.value(sols.x, m.revenue, (taxes,))


def test_an_expression_outside_the_system_keeps_the_data_of_the_conversion():
    m = model("x")
    m.weight = pyo.Param(initialize=2, mutable=True)
    m.c, m.welfare = pair(m.x >= 0, 2 * m.x >= 1), pyo.Expression(expr=m.weight * m.x)
    problem = convert(m)
    m.weight = 100
    assert problem.value(np.array([3.0]), m.welfare) == 6


@pytest.mark.slow
def test_pyomo_s_command_finds_the_solver(tmp_path):
    (tmp_path / "market.py").write_text(
        "import pyomo.environ as pyo, pyomo.mpec as mpec\n"
        "model = pyo.ConcreteModel()\n"
        "model.x = pyo.Var()\n"
        "model.c = mpec.Complementarity(expr=(model.x >= 0, 2 * model.x >= 7))\n"
    )
    arguments = [
        "solve",
        "--solver=jaxvi",
        "--summary",
        f"--save-results={tmp_path / 'results.json'}",
        str(tmp_path / "market.py"),
    ]
    result = run_python("-m", "pyomo.scripting.pyomo_main", *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Variable"]["x"]["Value"] == pytest.approx(3.5)
