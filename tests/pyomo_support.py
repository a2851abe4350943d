"""Pyomo models for the tests, and a judge of their values that uses Pyomo alone."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.mpec import Complementarity, complements

import jaxvi.pyomo


def model(*names, **options):
    m = pyo.ConcreteModel()
    for name in names:
        m.add_component(name, pyo.Var(**options))
    return m


def pair(a, b):
    return Complementarity(expr=complements(a, b))


def _violation(first, second):
    sides = first, second
    for side in sides:
        if isinstance(side, EqualityExpression):
            return abs(pyo.value(side.arg(0) - side.arg(1)))
    if all(isinstance(side, InequalityExpression) for side in sides):
        return abs(min(pyo.value(side.arg(1) - side.arg(0)) for side in sides))
    box, row = sides if isinstance(first, RangedExpression) else sides[::-1]
    lower, x, upper = map(pyo.value, box.args)
    return abs(np.clip(-pyo.value(row), lower - x, upper - x))


def violation(m):
    """The largest among the model's pairs, equations and bounds."""
    errors = [_violation(*c._args) for c in m.component_data_objects(Complementarity, active=True)]
    for c in m.component_data_objects(pyo.Constraint, active=True):
        errors += [-c.lslack(), -c.uslack()]
    for v in m.component_data_objects(pyo.Var):
        if v.value is not None and not v.fixed:
            errors += [v.lb - v.value] if v.has_lb() else []
            errors += [v.value - v.ub] if v.has_ub() else []
    return np.max(errors)


def solved(m, **options):
    results = pyo.SolverFactory("jaxvi").solve(m, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert violation(m) < 1e-8
    return m


def unknown_count(m):
    return jaxvi.pyomo.convert(m).instance.x0.size


def dispatch(costs=(0, 20, 30), capacities=(20, 50, 100), demand=90):
    """The KKT system of a linear program, with free variables and its equations shuffled."""
    m, plants = model("price"), range(len(costs))
    m.demand = pyo.Param(initialize=demand, mutable=True)
    m.output, m.rent, m.idle = (pyo.Var(plants) for _ in range(3))
    m.equations = pyo.ConstraintList()
    m.equations.add(m.demand == sum(m.output.values()))
    for i in reversed(plants):
        m.equations.add((-1) ** i * (costs[i] + m.rent[i] - m.idle[i] - m.price) == 0)
    m.full = Complementarity(
        plants, rule=lambda m, i: (m.output[i] <= capacities[i], m.rent[i] >= 0)
    )
    m.off = Complementarity(plants, rule=lambda m, i: (m.output[i] >= 0, m.idle[i] >= 0))
    return m


def ring_of_markets(count):
    """Two variables for each market: its price, and what it ships to the next."""
    m, markets = pyo.ConcreteModel(), range(count)
    m.size = pyo.Param(markets, initialize=lambda m, i: 3 + 2 * np.sin(i), mutable=True)
    m.price = pyo.Var(markets, initialize=1)
    m.flow = pyo.Var(markets)

    def clears(m, i):
        supply = m.price[i] + m.flow[(i - 1) % count] - m.flow[i]
        return complements(m.price[i] >= 0, supply >= m.size[i] * m.price[i] ** -1.5)

    def no_arbitrage(m, i):
        cost = 0.1 + 0.1 * m.flow[i] ** 2
        return complements(m.flow[i] >= 0, m.price[i] + cost >= m.price[(i + 1) % count])

    m.clears = Complementarity(markets, rule=clears)
    m.no_arbitrage = Complementarity(markets, rule=no_arbitrage)
    return m


def exchange_economy():
    """Each of two people owns one good, and spends half on each. The second good is taxed.

    The first person gets the revenue, but for the share that leaks. The first price is fixed.
    """
    m, goods = pyo.ConcreteModel(), [0, 1]
    m.price, m.income = (pyo.Var(goods, initialize=1) for _ in range(2))
    m.tax, m.leak = pyo.Var(), pyo.Param(initialize=0, mutable=True)
    m.tax.fix(0.25)
    m.price[0].fix(1)
    spending = sum(m.income.values()) / 2
    m.revenue = pyo.Expression(expr=m.tax * spending / (1 + m.tax))
    m.excess = pyo.Expression(
        goods, rule=lambda m, k: 1 - spending / (m.price[k] * (1 + k * m.tax))
    )
    m.market = Complementarity(goods, rule=lambda m, k: (m.price[k] >= 0, m.excess[k] >= 0))
    m.budget = Complementarity(
        goods,
        rule=lambda m, k: (
            m.income[k],
            m.income[k] == m.price[k] + (1 - k) * (1 - m.leak) * m.revenue,
        ),
    )
    return m
