"""A model means what it means to Pyomo, or is refused with the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.mpec import Complementarity
from pyomo_support import exchange_economy, model, pair, solved

import jaxvi
from jaxvi.pyomo import convert, report

Termination = pyo.TerminationCondition


def _inside(e):
    """In (0, 1), where every function is defined."""
    return 0.5 + 0.4 * pyo.sin(e)


SMOOTH = [
    lambda a, b, c: a + b - c,
    lambda a, b, c: -a * b,
    lambda a, b, c: a * b * c,
    lambda a, b, c: a / (1 + b**2),
    lambda a, b, c: _inside(a) ** pyo.cos(b),
    lambda a, b, c: 2 ** _inside(a) - b**3,
    lambda a, b, c: sum(a * k / 40 for k in range(40)) + b,
    *(
        lambda a, b, c, name=name: getattr(pyo, name)(_inside(a))
        for name in ("acos", "asin", "atan", "cos", "exp", "log", "log10", "sqrt", "tan")
    ),
    lambda a, b, c: abs(a + 0.123),
]
# Pyomo has no derivatives of these, so it gives differences instead.
OTHERS = [
    *(
        lambda a, b, c, name=name: getattr(pyo, name)(_inside(a))
        for name in ("asinh", "atanh", "cosh", "sinh", "tanh")
    ),
    lambda a, b, c: pyo.acosh(1 + _inside(a)),
    lambda a, b, c: pyo.floor(a / 0.31) + pyo.ceil(b * 1.7 + 0.01),
    lambda a, b, c: MaxExpression((a, b + 0.01, c - 0.01)) - MinExpression((a, b + 0.01)),
    lambda a, b, c: pyo.Expr_if(a <= b + 0.01, b, c),
    lambda a, b, c: pyo.Expr_if(a + 0.01 > b, a * c, 2),
    lambda a, b, c: pyo.Expr_if(pyo.inequality(0.011, a, 1.011, strict=True), b, c),
    lambda a, b, c: pyo.Expr_if(pyo.floor(a + 0.01) == 0, b, c),
    lambda a, b, c: pyo.Expr_if(NotEqualExpression((pyo.ceil(a + 0.01), 1)), b, c),
]


@pytest.mark.parametrize("operations", [SMOOTH, SMOOTH + OTHERS], ids=["smooth", "all"])
@pytest.mark.slow
def test_random_expressions_have_pyomos_values_and_derivatives(operations):
    rng, m = np.random.default_rng(0), model("x", "y", "fixed", "decision")
    m.mutable, m.listed = (pyo.Param(initialize=value, mutable=True) for value in (0.7, -1.3))
    m.fixed.fix(0.45)
    m.decision.fix(0.85)
    m.named, moving = pyo.Expression(range(1000)), [m.x, m.y, m.listed, m.decision]
    m.x.value, m.y.value = 0.3, -0.6
    m.pairs = Complementarity([0, 1], rule=lambda m, k: (moving[k] >= -9, moving[k] >= 0))

    def build(depth):
        if depth == 0:
            return [*moving, m.mutable, m.fixed, 3 * m.x, m.x + 2 * m.y][rng.integers(8)]
        arguments = [build(rng.integers(depth) if k else depth - 1) for k in range(3)]
        e = operations[rng.integers(len(operations))](*arguments)
        if rng.random() < 0.2:  # in a named Expression
            named = m.named[next(unused)]
            named.expr = e
            return named
        return e

    unused = iter(m.named)
    m.rows = pyo.Expression(range(100), rule=lambda m, k: build(1 + k % 3))
    problem = convert(m, moving[2:])
    point = np.array([pyo.value(leaf) for leaf in moving])

    def ours(point):
        return problem.value(point[:2], m.rows, (point[2], point[3]))

    def theirs(point):
        for leaf, number in zip(moving, point.tolist(), strict=True):
            leaf.set_value(number)
        return np.array([pyo.value(row) for row in m.rows.values()])

    assert_allclose(ours(point), theirs(point), rtol=1e-12, atol=1e-13)
    if operations is SMOOTH:
        mode = Modes.reverse_numeric
        expected = [differentiate(row.expr, wrt_list=moving, mode=mode) for row in m.rows.values()]
    else:
        expected = np.transpose(
            [(theirs(point + h) - theirs(point - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
        )
    assert_allclose(jax.jacrev(ours)(point), expected, rtol=1e-6, atol=1e-7)


def test_an_unsupported_node_is_refused_by_name():
    m = model("x")
    m.c = pair(m.x >= 0, pyo.Expr_if(pyo.land(m.x >= 1, m.x <= 2), 1, m.x) >= 0)
    with pytest.raises(ValueError, match="c: and .AndExpression. is not supported"):
        convert(m)


def test_vectors_are_in_the_order_of_the_indices():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(list("abcd"), initialize={"c": 3, "a": 1, "b": 2}, mutable=True)
    m.x = pyo.Var(list("abc"), dense=False)
    m.c = Complementarity(list("cab"), rule=lambda m, i: (m.x[i] >= 0, 2 * m.x[i] >= m.p[i]))
    problem = convert(m, [m.p])
    assert problem.instance.args[0].tolist() == [1, 2, 3]
    assert_allclose(problem.value(jaxvi.solve(*problem.instance).x, m.x), [0.5, 1, 1.5])


STEPS = {
    "ceil": lambda a, b: pyo.ceil(a / b),
    "floor": lambda a, b: pyo.floor(a / b),
    "test": lambda a, b: pyo.Expr_if(a / b > 7, 8, 7),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize(("demand", "size"), [(525, 75), (343, 49)])
def test_a_quotient_at_a_step_is_exact(step, demand, size):
    m = model("x")
    m.demand, m.size = (pyo.Param(initialize=v, mutable=True) for v in (demand, size))
    m.c, m.of_x = (
        pair(m.x >= 0, m.x >= step(m.demand, m.size)),
        pyo.Expression(expr=step(m.x + 1, m.size)),
    )
    assert solved(m).x.value == pytest.approx(7)
    for listed in [], [m.size]:
        problem = convert(m, listed)
        in_a_batch = jax.jit(lambda x, problem=problem: problem.value(x, m.of_x))
        assert in_a_batch(np.full((9, 1), demand - 1.0)).tolist() == [7] * 9


@pytest.mark.parametrize(
    "term",
    [
        lambda m: m.w / m.x,
        lambda m: m.w * m.y**-0.5,
        lambda m: m.w * (pyo.log(m.x) + 2),
        lambda m: m.w / m.y,
    ],
)
def test_a_term_whose_weight_is_zero_is_dropped(term):
    m = model("x", "y")
    m.y.fix(0)
    m.w = pyo.Param(initialize=0, mutable=True)
    m.c = pair(m.x >= 0, 1 + m.x - term(m) >= 0)
    assert pyo.check_optimal_termination(pyo.SolverFactory("jaxvi").solve(m))
    assert m.x.value == 0
    for listed in [m.w], [m.y], [m.w, m.y]:
        f, _, _, args = convert(m, listed).instance
        assert f(jnp.zeros(1), *args) == 1


def test_a_listed_weight_has_its_derivative_at_zero():
    m = model("x")
    m.w = pyo.Param(initialize=0, mutable=True)
    m.c = pair(m.x >= 0, m.x - m.w / m.x >= 0)
    f = convert(m, [m.w]).instance.f
    assert jax.grad(lambda w: f(jnp.array([4.0]), w)[0])(0.0) == -0.25


def test_a_reference_is_counted_once():
    m = model("x", "y", "z")
    m.b = pyo.Block([0])
    m.b[0].sum, m.b[0].c = pyo.Constraint(expr=m.x + m.y == 2), pair(m.z >= 0, 2 * m.z >= 2)
    m.sums, m.pairs, m.blocks = map(pyo.Reference, (m.b[:].sum, m.b[:].c, m.b[:]))
    with pytest.raises(ValueError, match="1 equations for 2 variables"):
        convert(m)
    m.equal = pyo.Constraint(expr=m.x == m.y)
    assert_allclose([solved(m).x.value, m.y.value, m.z.value], 1)


def test_a_numeraire_s_pair_is_not_kept_to_make_a_model_square():
    m = exchange_economy()
    m.tax.unfix()
    with pytest.raises(ValueError, match=r"under-determined .*: tax, .* left out: market\[0\]"):
        convert(m)


def test_a_parameter_of_another_model_is_refused():
    m = exchange_economy()
    with pytest.raises(ValueError, match="leak belongs to another model"):
        convert(m.clone(), [m.leak])


@pytest.mark.parametrize(
    "component",
    [
        lambda m: pair(m.x >= 0, 2 * m.x >= m.p),
        lambda m: pair(m.x >= m.p, 2 * m.x >= 1),
        lambda m: pyo.Constraint(expr=m.p * m.x == 1),
    ],
)
@pytest.mark.parametrize("mutable", [True, False])
def test_nan_in_the_data_is_an_invalid_problem(component, mutable):
    m = model("x")
    m.p = pyo.Param(initialize=float("nan"), mutable=mutable)
    m.c = component(m)
    results = pyo.SolverFactory("jaxvi").solve(m)
    assert results.solver.termination_condition == Termination.invalidProblem
    assert "NaN, in p" in results.solver.message
    assert m.x.value is None


def test_an_expression_may_be_nested_5000_deep():
    m = model("x", initialize=0.3)
    e, linear, expected = m.x, m.x, 0.3
    for _ in range(5000):
        e, linear, expected = pyo.sin(e), 0.5 * (linear + 1), np.sin(expected)
    m.c = pair(m.x >= 0, e + linear >= 0)
    assert convert(m).instance.x0.tolist() == [0.3]
    assert report(m).marginal["x"] == pytest.approx(expected + 1)


def test_the_equation_of_a_fixed_variable_is_named_among_many():
    m = model("total")
    m.x = pyo.Var(range(40))
    m.chain = pyo.Constraint(range(40), rule=lambda m, k: m.x[k] == (m.x[k - 1] if k else 0) + 1)
    m.defines_total = pyo.Constraint(expr=m.total == sum(m.x.values()))
    m.total.fix(5)
    with pytest.raises(
        ValueError, match="41 conditions for 40 variables: defines_total, .* unfix one of total"
    ):
        convert(m)


def test_an_economy_with_every_market_and_a_numeraire_may_have_a_redundant_one():
    m = model("unrelated")
    m.price = pyo.Var([0, 1], initialize=1)
    m.market = pyo.Constraint([0, 1], rule=lambda m, k: sum(m.price.values()) == 2 * m.price[k])
    m.other = pyo.Constraint(expr=m.unrelated == 3)
    m.price[0].fix()
    with pytest.raises(
        ValueError, match=r"over-determined .*: market\[0\], market\[1\]\. .* may be redundant"
    ):
        convert(m)
