"""The ways in which Pyomo's users write complementarity.

Models that differ only in their numbers share a program, so most cases here compile nothing.
"""

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, ComplementarityList, complements
from pyomo_support import dispatch, model, pair, ring_of_markets, solved, unknown_count, violation

import jaxvi
from jaxvi.linear.jacobian import EntryPairs
from jaxvi.linear.row_weights import monotone_signs
from jaxvi.pyomo import convert

SPELLINGS = {  # each with its solution when the target t is −1, and when it is 2
    "plain": (lambda x, t: complements(x >= 0, 2 * x >= 2 * t), 0, 2),
    "swapped": (lambda x, t: complements(2 * x - 2 * t >= 0, x >= 0), 0, 2),
    "less than": (lambda x, t: complements(pyo.inequality(0, x), 2 * t - 2 * x <= 0), 0, 2),
    "bounded above": (lambda x, t: complements(x <= 1, 2 * x <= 2 * t), -1, 1),
    "above, swapped": (lambda x, t: complements(2 * t - 2 * x >= 0, x <= 1), -1, 1),
    "two-sided": (lambda x, t: complements(pyo.inequality(0, x, 1), 2 * x - 2 * t), 0, 1),
    "two-sided, swapped": (lambda x, t: complements(2 * x - 2 * t, pyo.inequality(0, x, 3)), 0, 2),
    "free": (lambda x, t: complements(x, 2 * t - 2 * x == 0), -1, 2),
    "tuple": (lambda x, t: (2 * x >= 2 * t, x >= 0), 0, 2),
    "huge bounds": (lambda x, t: (pyo.inequality(-1e20, x, 1e20), 2 * x - 2 * t), -1, 2),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_pair_has_its_bound_and_sign(name):
    rule, *answers = SPELLINGS[name]
    for target, answer in zip((-1, 2), answers, strict=True):
        m = model("x")
        m.c = Complementarity(expr=rule(m.x, target))
        assert solved(m).x.value == pytest.approx(answer)
        assert unknown_count(m) == 1


@pytest.mark.parametrize(
    ("declared", "box"),
    [
        ({"bounds": (-5, 7)}, (1, 7)),
        ({"bounds": (3, 1e20)}, (3, np.inf)),
        ({"within": pyo.NonNegativeReals}, (1, np.inf)),
    ],
)
def test_bounds_in_both_places_are_one_box(declared, box):
    m = model("x", **declared)
    m.c = pair(m.x >= 1, 2 * m.x >= 8)
    q = convert(m).instance.q
    assert (q.lower.item(), q.upper.item()) == box
    assert solved(m).x.value == pytest.approx(4)


def test_what_is_skipped_unused_or_deactivated_leaves_no_row():
    m = model("unused", "only_in_deactivated")
    m.x, m.count = pyo.Var([0, 1]), pyo.Var(within=pyo.Integers)
    m.c = Complementarity(
        [0, 1], rule=lambda m, i: Complementarity.Skip if i else (m.x[i] >= 0, 2 * m.x[i] >= 6)
    )
    m.feasible = pyo.Constraint([0], rule=lambda m, i: pyo.Constraint.Feasible)
    m.off, m.off_too = pair(m.x[0] >= 5, m.x[1] >= 0), pyo.Constraint(expr=m.x[0] == 1)
    m.block = pyo.Block()
    m.block.c = pyo.Constraint(expr=m.only_in_deactivated == m.x[0])
    for component in m.off, m.off_too, m.block:
        component.deactivate()
    assert [v.value for v in solved(m).x.values()] == [pytest.approx(3), None]
    assert (m.unused.value, unknown_count(m)) == (None, 1)


def test_constants_expressions_and_blocks():
    m = model("fixed")
    m.fixed.fix(2)
    m.pinned, m.scale = pyo.Var(bounds=(3, 3)), pyo.Param(initialize=4, mutable=True)
    m.region = pyo.Block([1])
    b = m.region[1]
    b.x, b.pairs = pyo.Var(), ComplementarityList()
    b.supply = pyo.Expression(expr=m.fixed * b.x)
    b.pairs.add(complements(b.x >= 0, b.supply >= m.pinned * pyo.sqrt(m.scale)))
    solved(m)
    assert (b.x.value, m.pinned.value, unknown_count(m)) == (pytest.approx(3), 3, 1)
    m.scale, m.fixed.value, b.supply.expr = 9, 1, 2 * m.fixed * b.x
    pyo.SolverFactory("jaxvi").solve(b)
    assert b.x.value == pytest.approx(4.5)


def _exchange_economy():
    """Each of two people owns one good, and spends a fixed share of its value on the first."""
    m = pyo.ConcreteModel()
    m.p = pyo.Var([0, 1], within=pyo.NonNegativeReals)
    excess = [
        1 - (a * m.p[0] + b * m.p[1]) * m.p[k] ** -1 for k, a, b in [(0, 0.2, 0.4), (1, 0.8, 0.6)]
    ]
    m.second = pair(m.p[1] >= 0, excess[1] >= 0)
    return m, excess[0]


@pytest.mark.parametrize("way", ["pair", "pair and bounds", "fixed", "fixed, with an equality"])
def test_a_numeraire_and_a_price_that_is_infinite_on_its_bound(way):
    m, excess = _exchange_economy()
    if way.startswith("pair"):
        m.first = Complementarity(expr=(excess + 5, m.p[0] == 1))  # which would never be 0
        m.p[0].bounds = (1, 1) if way.endswith("bounds") else (0, None)
    else:
        m.first = pair(m.p[0] >= 0, excess >= 0) if way == "fixed" else pair(m.p[0], excess == 0)
        m.p[0].fix(1)
    solved(m)
    assert_allclose([m.p[0].value, m.p[1].value], [1, 2])


def test_a_fixed_price_drops_its_own_pair_and_no_other():
    m = model("output", "price", "quota", initialize=7)
    m.profit = pair(m.output >= 0, m.price <= 3)
    m.market = pair(m.price >= 0, 2 * m.output >= 10 - m.price)
    m.rule = pair(m.quota, m.quota == 10)
    m.price.fix(2)
    m.quota.fix(12)
    assert pyo.check_optimal_termination(pyo.SolverFactory("jaxvi").solve(m))
    assert m.output.value == 0


def test_a_variable_with_zero_coefficients_is_unused():
    m = model("x", "y")
    m.c = pair(m.x >= 0, 1 - (2 * m.x + 0 * m.y) / 3 <= 0)
    assert unknown_count(m) == 1


def test_a_square_system_with_no_pair_and_a_dummy_objective():
    m = model("x", "y", initialize=1)
    m.second, m.first = pyo.Constraint(expr=m.y**3 == 8), pyo.Constraint(expr=(5, m.x + m.y, 5))
    m.dummy = pyo.Objective(expr=m.x)
    with pytest.warns(UserWarning, match="objective dummy is ignored"):
        solved(m)
    assert_allclose([m.x.value, m.y.value], [3, 2])


def test_an_unknown_is_added_only_for_a_pair_with_no_variable_of_its_own():
    m = model("x", "y")
    m.c = pair(m.x + m.y >= 1, m.x - m.y >= 3)
    m.e = pyo.Constraint(expr=2 * m.y == m.x)
    assert unknown_count(m) == 3
    assert solved(m).x.value == pytest.approx(6)

    m = model("x", "y")
    m.a, m.b = pair(m.x >= 0, m.y - m.x >= 1), pair(m.x >= 2, m.y + m.x >= 7)
    assert unknown_count(m) == 3
    solved(m)

    m = model("x", "y")  # the first pair must leave x to the second
    m.a, m.b = pair(m.x >= 0, m.y >= 0), pair(m.x >= 1, m.x + m.y >= 4)
    assert unknown_count(m) == 2


def _least_eigenvalue(m):
    """With the signs that the solver gives to the equations."""
    f, q, x0, _ = convert(m).instance
    jacobian = jax.jit(jax.jacfwd(f))(x0)
    signs = monotone_signs(EntryPairs.of_matrix(jacobian), q.is_zero(x0), True)
    return np.linalg.eigvalsh(signs[:, None] * jacobian + signs * jacobian.T)[0]


@pytest.mark.slow
def test_equations_in_any_order_and_sign_keep_a_kkt_system_monotone():
    m = dispatch()
    assert _least_eigenvalue(m) > -1e-12
    assert unknown_count(m) == 10
    assert solved(m).price.value == pytest.approx(30)
    assert_allclose([v.value for v in m.output.values()], [20, 50, 20])


@pytest.mark.parametrize("seed", range(5))
def test_so_do_dense_equations_with_mutable_coefficients(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    rows, columns = range(4), range(7)
    m.a = pyo.Param(rows, columns, initialize=lambda *_: rng.normal(), mutable=True)
    m.x, m.y, m.balance = pyo.Var(columns), pyo.Var(rows), pyo.ConstraintList()
    m.optimal = Complementarity(
        columns,
        rule=lambda m, j: (m.x[j] >= 0, m.x[j] + 1 >= sum(m.a[i, j] * m.y[i] for i in rows)),
    )
    for i in rng.permutation(4).tolist():
        sign = float(rng.choice([-1, 1]))
        m.balance.add(sign * sum(m.a[i, j] * (m.x[j] - 1) for j in columns) == 0)
    assert _least_eigenvalue(m) > -1e-12


def test_bounds_that_a_pair_enforces_are_left_out():
    m = dispatch(demand=60)
    for variable in m.output, m.rent, m.idle:
        variable.domain = pyo.NonNegativeReals
    q = convert(m).instance.q
    assert np.all(q.lower[q.is_equation] == -np.inf)
    assert solved(m).price.value == pytest.approx(20)


@pytest.mark.parametrize(
    ("roots", "answer"), [((-2, 2), 2), ((-1, 3), 3), ((-3, 0), 0), ((-1, -2), None)]
)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_an_equation_must_hold_although_its_variable_has_a_bound(roots, answer, sign):
    m = model("x", within=pyo.NonNegativeReals)
    m.a, m.b = (pyo.Param(initialize=root, mutable=True) for root in roots)
    m.quadratic = pyo.Constraint(expr=sign * (m.x - m.a) * (m.x - m.b) == 0)
    converted = jaxvi.solve(*convert(m).instance)
    results = pyo.SolverFactory("jaxvi").solve(m)
    assert pyo.check_optimal_termination(results) == (answer is not None)
    assert m.x.value == pytest.approx(answer)
    assert (converted.x.item() if converted.converged else None) == m.x.value
    assert answer is not None or "quadratic with x" in results.solver.message


@pytest.mark.slow
def test_nor_does_a_converted_model_converge_on_such_a_bound():
    m = model("x", within=pyo.NonNegativeReals)
    m.target = pyo.Param(initialize=1, mutable=True)
    m.e = pyo.Constraint(expr=m.x == m.target)
    f, q, x0, _ = convert(m, [m.target]).instance
    sols = jaxvi.solve_batch(f, q, x0, (np.array([2.0, 0, -1]),), in_axes=(None, None, 0))
    assert sols.converged.tolist() == [True, True, False]
    assert_allclose(sols.x[:2, 0], [2, 0])


def test_a_model_that_was_transformed_for_path():
    m = model("x")
    m.c = pair(m.x >= 0, 2 * m.x >= 6)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    pyo.SolverFactory("jaxvi").solve(m)
    assert m.x.value == pytest.approx(3)


def _as_scalar_components(count):
    """The ring of markets, as a converter from another language would write it."""
    m = model(*(f"x{k}" for k in range(2 * count)), bounds=(0, 1e20))
    price, flow = ([m.component(f"x{2 * i + k}") for i in range(count)] for k in (0, 1))
    for i in range(count):
        excess = price[i] + flow[i - 1] - flow[i] - (3 + 2 * np.sin(i)) * price[i] ** (-1.5)
        margin = price[i] + 0.1 * flow[i] ** 2 - price[(i + 1) % count]
        m.add_component(f"c{2 * i}", Complementarity(expr=(excess >= 0, price[i] >= 0)))
        m.add_component(f"c{2 * i + 1}", Complementarity(expr=(margin >= -0.1, flow[i] >= 0)))
    return m


@pytest.mark.parametrize("build", [ring_of_markets, _as_scalar_components])
def test_the_program_does_not_grow_with_the_model(build):
    def length(count):
        f, _, x0, _ = convert(build(count)).instance
        return len(jax.make_jaxpr(f)(x0).eqns)

    assert length(1000) == length(50) < 60


@pytest.mark.parametrize(
    ("build", "count"), [(ring_of_markets, 5000), (_as_scalar_components, 1500)]
)
@pytest.mark.slow
def test_thousands_of_variables(build, count):
    assert violation(solved(build(count))) < 1e-10


def _mpec():
    m = model("x", "toll")
    m.c, m.revenue = pair(m.x >= 0, m.x + m.toll >= 1), pyo.Objective(expr=-m.toll * m.x)
    return m


def _with(rule, **options):
    m = model("x", **options)
    m.c = pair(m.x >= 0, m.x >= 1 - m.x)
    m.culprit = rule(m)
    return m


def _external(m):
    m.table = pyo.ExternalFunction(lambda x: x)
    return pyo.Constraint(expr=m.table(m.x) == 1)


def _without_a_value(m):
    m.missing = pyo.Param(mutable=True)
    return pyo.Constraint(expr=m.x == m.missing)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (_mpec, "not square.* 0 equations for 1 variables.*toll"),
        (lambda: _with(lambda m: pyo.Constraint(expr=m.x == 2)), "not square.*culprit"),
        (lambda: _with(lambda m: pyo.Constraint(expr=m.x <= 2)), "culprit: an inequality"),
        (lambda: _with(lambda m: pyo.Var(), within=pyo.Binary), "c: the variable x .* integer"),
        (lambda: _with(lambda m: pyo.Var(), bounds=(-2, -1)), "x: its lower bound 0 exceeds"),
        (lambda: _with(lambda m: pair(m.x, 2 * m.x >= 1)), "culprit: .* two bounds"),
        (lambda: _with(lambda m: pair(m.x >= 0, True)), "culprit: .* True or False"),
        (lambda: _with(_external), "culprit: table .* not supported"),
        (lambda: _with(_without_a_value), "culprit: missing has no numerical value"),
        (lambda: _with(lambda m: pyo.LogicalConstraint(expr=True)), "culprit: a LogicalConstraint"),
        (lambda: _with(lambda m: pyo.Constraint(rule=pyo.Constraint.Infeasible)), "culprit: it is"),
        (lambda: model("x"), "no active Complementarity"),
    ],
)
def test_an_error_names_the_component(build, words):
    with pytest.raises(ValueError, match=words):
        pyo.SolverFactory("jaxvi").solve(build())
