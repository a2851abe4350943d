"""The plug-in's conventions, and `convert` with expressions, parameters and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.mpec import Complementarity
from pyomo_support import dispatch, model, pair, ring_of_markets, solved, violation
from support import QUICK, differences, run_python

import jaxvi
from jaxvi.pyomo import convert

Termination = pyo.TerminationCondition


def _values(m):
    return [v.value for v in m.component_data_objects(pyo.Var)]


def test_another_solvers_habits(capsys):
    opt = pyo.SolverFactory("jaxvi", executable="pathampl.exe", validate=False)
    assert opt.available(exception_flag=False)
    opt.options["max_iter"] = 10
    m = ring_of_markets(3)
    before = _values(m)
    with pytest.warns(UserWarning, match="ignores max_iter"):
        results = opt.solve(
            m, tee=True, options={"convergence_tolerance": "1e-9"}, load_solutions=False,
            symbolic_solver_labels=True,
        )  # fmt: skip
    assert "residual" in capsys.readouterr().out
    assert results.solver.status == pyo.SolverStatus.ok
    assert results.solver.termination_condition == Termination.optimal
    assert (_values(m), dict(opt.options)) == (before, {"max_iter": 10})
    m.solutions.load_from(results)
    assert violation(m) < 1e-9
    m.solutions.store_to(results)
    assert results.solution(0).variable["price[1]"]["Value"] == m.price[1].value
    results.write()
    with pytest.raises(ValueError, match="convergence_tolerance must be a number"):
        pyo.SolverFactory("jaxvi").solve(m, options_string="convergence_tolerance=tight")


@pytest.mark.slow
def test_a_failure_names_components_and_leaves_the_model_alone(caplog):
    m = ring_of_markets(3)
    before = _values(m)
    results = pyo.SolverFactory("jaxvi").solve(m, options={"major_iteration_limit": 1})
    assert results.solver.termination_condition == Termination.maxIterations
    assert results.solver.status == pyo.SolverStatus.warning
    assert "clears[1] with price[1]" in results.solver.message
    assert "did not solve" in caplog.text
    assert _values(m) == before


def test_a_second_solve_compiles_nothing_and_starts_from_the_model(caplog):
    m, opt = dispatch(), pyo.SolverFactory("jaxvi")
    m.fee = pyo.Param(initialize=1, mutable=True)
    m.equations[2].set_value(30 * m.fee + m.fee * m.rent[2] - m.idle[2] - m.price == 0)
    solved(m)
    with jax.log_compiles():
        assert opt.solve(m).solver.iterations == 0
        m.demand, m.fee = 95, 2
        m.rent[0].setub(1000)
        assert solved(m).price.value == pytest.approx(60)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_the_plug_in_solves_in_float64_whatever_jax_is_set_to():
    with jax.enable_x64(False):
        assert violation(solved(ring_of_markets(300))) < 1e-10
        assert jnp.ones(1).dtype == np.float32


FUNCTIONS = (
    """acos asin asinh atan atanh ceil cos cosh exp floor log log10 sin sinh sqrt tan tanh"""
)


def _expressions(x, y, p):
    """With x and y in (0, 1), and p above 1."""
    return [
        *(getattr(pyo, name)(x * y) * p for name in FUNCTIONS.split()),
        *(pyo.acosh(p + x), abs(x - p), -(x - 2 * (y - p)) / 3, p / x / (y + 1) * 2),
        *(x**y, p**x, x**p, (x - 3) ** 3 * p, (-x) ** 2, (x - 3) ** -1, 2**p, x * 0 + 7),
        pyo.prod(1 + x * k / 500 for k in range(1, 40)),
        sum(pyo.sin(k * x) for k in range(50)) * y,
        *(MaxExpression((x, y, p / 4)), MinExpression((x, 2 * y))),
        pyo.Expr_if(pyo.inequality(0, x, 0.5), pyo.Expr_if(x == y, 1, x * p), y),
        pyo.Expr_if(p > 1, 3 * x, y) + pyo.Expr_if(x < y, 0, p),
    ]


@pytest.mark.parametrize("is_listed", [False, True])
def test_expressions_have_pyomos_values_and_slopes(is_listed):
    m = model("x", "y")
    m.p = pyo.Param(initialize=1.5, mutable=True)
    rows = [m.x, m.y, *_expressions(m.x, m.y, m.p)]
    m.z = pyo.Var(range(2, len(rows)))
    unknowns = [m.x, m.y, *m.z.values()]
    m.c = Complementarity(
        range(len(rows)), rule=lambda m, k: (pyo.inequality(-9, unknowns[k], 9), rows[k])
    )
    f, _, x0, args = convert(m, [m.p] * is_listed).instance

    def by_pyomo(point):
        m.x.value, m.y.value, m.p.value = point
        return np.array([pyo.value(row) for row in rows], float)

    def by_jax(point):
        return f(jnp.asarray(x0).at[:2].set(point[:2]), *point[2 : 2 + len(args)])

    both = jax.jit(
        lambda point: (by_jax(point), jax.jacfwd(by_jax)(point), jax.jacrev(by_jax)(point))
    )
    for point in np.array([[0.3, 0.8, 1.5], [0.7, 0.2, 1.5]]):
        values, *jacobians = both(point)
        assert_allclose(values, by_pyomo(point), rtol=1e-12)
        expected = differences(by_pyomo, point, 1e-6) * [1, 1, is_listed]
        for jacobian in jacobians:
            assert_allclose(jacobian, expected, rtol=1e-6, atol=1e-7)


def test_a_branch_that_is_not_taken_puts_no_nan_in_a_gradient():
    m = model("x")
    m.p = pyo.Param(initialize=3, mutable=True)
    m.c = pair(m.x, pyo.Expr_if(m.x >= 0, m.p * pyo.sqrt(m.x), m.p * pyo.log(-m.x)))
    f, _, _, (p,) = convert(m, [m.p]).instance
    gradient = jax.jit(jax.grad(lambda x, p: f(x[None], p)[0], (0, 1)))
    assert_allclose([gradient(4.0, p), gradient(-1.0, p)], [[0.75, 2], [-3, 0]])


def test_a_long_linear_recurrence_adds_no_depth():
    m = model("x")
    m.stock = pyo.Expression(
        range(1501), rule=lambda m, t: m.stock[t - 1] - 0.001 * m.stock[t - 1] + 0.999 if t else m.x
    )
    m.c = pair(m.x >= 0, m.stock[1500] >= 0)
    f, _, x0, _ = convert(m).instance
    assert len(jax.make_jaxpr(f)(x0).eqns) < 30
    assert_allclose(f(x0 + 2), 0.999**1500 * 2 + 999 * (1 - 0.999**1500))


def _market():
    m = pyo.ConcreteModel()
    m.cost = pyo.Param(["b", "a"], initialize={"a": 2, "b": 1}, mutable=True)
    m.cap = pyo.Param(initialize=10, mutable=True)
    m.output = pyo.Var(["b", "a", "closed", "unused"], bounds=(0, m.cap))
    m.output["closed"].fix(1)
    price = 13 - m.output["a"] - m.output["b"] - m.output["closed"]
    m.profit = Complementarity(
        ["a", "b"], rule=lambda m, i: (m.output[i] >= 0, m.cost[i] + m.output[i] >= price)
    )
    return m


def test_parameters_are_arguments_in_index_order_also_in_bounds():
    m = _market()
    problem = convert(m, parameters=[m.cost, m.cap])
    f, q, x0, (cost, cap) = problem.instance
    assert (cost.tolist(), cap.shape) == ([1, 2], ())

    def outputs(cost, cap):
        return problem.value(jaxvi.solve(f, q, x0, (cost, cap)).x, m.output)

    for loose in cap, np.array(np.inf), np.array(1e20):
        assert_allclose(outputs(cost, loose), [4, 3, 1, np.nan])
    assert_allclose(outputs(cost, np.array(3.5)), [3.5, 3.25, 1, np.nan])
    slopes = jax.grad(lambda *args: outputs(*args)[1], (0, 1))(cost, np.array(3.5))
    assert_allclose(np.hstack(slopes), [0, -0.5, -0.5], atol=1e-12)


def test_a_batch_is_read_and_loaded():
    m = _market()
    problem = convert(m, [m.cost])
    f, q, x0, _ = problem.instance
    costs = np.array([[1, 2], [1, 9], [np.nan, 1]])
    sols = jaxvi.solve_batch(f, q, x0, (costs,), in_axes=(None, None, 0), **QUICK)
    assert_allclose(problem.value(sols.x, m.output["b"])[:2], [4, 5.5])
    problem.load(sols[0])
    assert violation(m) < 1e-10
    for call, error, words in [
        (lambda: problem.load(sols), ValueError, r"sols\[i\]"),
        (lambda: problem.load(sols.x), TypeError, "Solution"),
        (lambda: problem.value(sols.x, m.cost), TypeError, "Var"),
        (lambda: problem.value(sols, m.output), ValueError, "solution's x"),
        (lambda: problem.value(sols.x, _market().output["a"]), ValueError, "not used"),
        (lambda: jaxvi.solve(f, q, x0, (np.ones(3),)), ValueError, "shapes"),
        (lambda: convert(m, [m.output]), ValueError, r"output\[b\] must be fixed"),
        (lambda: convert(m, [m.profit]), TypeError, "profit is neither"),
        (lambda: convert(m, [m.cost, m.cost["a"]]), ValueError, "twice"),
        (lambda: convert(pyo.AbstractModel()), TypeError, "create_instance"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert m.output["b"].value == pytest.approx(4)
    m.constant = pyo.Param(initialize=1)
    with pytest.raises(ValueError, match="mutable=True"):
        convert(m, [m.constant])


@pytest.mark.slow
def test_fit():
    m = _market()
    problem = convert(m, [m.cost])
    result = jaxvi.fit(
        lambda x, cost: jnp.sum((problem.value(x, m.output)[:2] - jnp.array([2, 4])) ** 2),
        lambda cost: problem.instance._replace(args=(cost,)),
        problem.instance.args[0], optax.sgd(0.9), steps=100, **QUICK,
    )  # fmt: skip
    assert_allclose(result.params, [4, 2], atol=1e-6)


def test_float32():
    m = ring_of_markets(3)
    with jax.enable_x64(False):
        problem = convert(m)
        sol = jaxvi.solve(*problem.instance)
    problem.load(sol)
    assert sol.x.dtype == np.float32
    assert violation(m) < 1e-5


@pytest.mark.slow
def test_the_core_never_imports_pyomo_and_the_bridge_says_what_to_install():
    code = "import sys, jaxvi; assert 'pyomo' not in sys.modules; sys.modules['pyomo'] = None"
    result = run_python("-c", code + "; import jaxvi.pyomo")
    assert 'ImportError: jaxvi.pyomo needs Pyomo: pip install "jaxvi[pyomo]"' in result.stderr
