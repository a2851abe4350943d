"""`report`: the levels, marginals and violations of a model, as GAMS lists them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var

from jaxvi.pyomo._conditions import read_model
from jaxvi.pyomo._expressions import Reader, value_or_nan
from jaxvi.pyomo._graph import Node
from jaxvi.pyomo._matching import order_of_rows
from jaxvi.pyomo._program import CompiledRows, compile_rows
from jaxvi.pyomo._square import Draft, Pairing

_COLUMNS = "level", "lower", "upper", "marginal", "violation"


def report(model: Any) -> Any:
    """A pandas table of the model at its current values. It solves and compiles nothing.

    There is a row for each variable, `Constraint` and named `Expression`, and for each pair that
    has no variable of its own. The columns are `level`, `lower`, `upper`, `marginal` and
    `violation`. A variable's marginal is the value of the function that is paired with it, also if
    the variable is fixed. A constraint's is the value of the variable that is matched with it.

    >>> import pyomo.environ as pyo, pyomo.mpec as mpec, jaxvi.pyomo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=0)
    >>> m.profit = mpec.Complementarity(expr=mpec.complements(m.x >= 0, 4 >= 10 - 2 * m.x))
    >>> print(jaxvi.pyomo.report(m))
       level  lower  upper  marginal  violation
    x    0.0    0.0    inf      -6.0        6.0
    """
    import pandas as pd

    reader, items = read_model(model, [], skips_errors=True)
    draft, graph = Draft.of(reader, items), reader.graph
    try:
        pairings = draft.pairings(order_of_rows(reader, draft.system))
    except ValueError:  # it cannot be solved as it stands, which is one reason to ask for a report
        pairings = draft.pairings(None)
    paired = {id(p.variable): p for p in reversed(pairings) if p.variable is not None}
    of_component = {id(p.component): p for p in reversed(pairings)}
    reader.freeze([])
    nan, read = graph.literal(math.nan), reader.node_or_nan

    def tightest(operation: str, none: float, *nodes: Node | None) -> Node:
        return graph.reduce(operation, [graph.literal(none), *(k for k in nodes if k is not None)])

    def row(level: Node, marginal: Node, force: Node, *bounds: Sequence[Node | None]) -> list[Node]:
        lowers, uppers = zip(*bounds, strict=True)
        lower, upper = (
            tightest("maximum", -math.inf, *lowers),
            tightest("minimum", math.inf, *uppers),
        )
        return [level, lower, upper, marginal, force]

    def own_bounds(component: Any) -> list[Node | None]:
        return [e if e is None else read(e) for e in (component.lower, component.upper)]

    rows, equations, none = {}, [], Pairing(None, None, nan, nan)
    for variable in model.component_data_objects(Var):
        level, pairing = read(variable), paired.get(id(variable), none)
        bounds = [(level, level)] if variable.fixed else [own_bounds(variable), pairing.bounds]
        force = graph.zero if variable.fixed or pairing is none else pairing.function
        rows[variable.name] = row(level, pairing.function, force, *bounds)
        equations += [variable.name] * (pairing.is_equation and not variable.fixed)
    for p in pairings:
        if p.variable is None and not p.is_equation:
            rows[p.component.name] = row(p.level, p.function, p.function, p.bounds)
    for constraint in model.component_data_objects(Constraint, active=True):
        marginal = of_component.get(id(constraint), none).level
        lower, body, upper = (
            e if e is None else read(e) for e in constraint.to_bounded_expression()
        )
        rows[constraint.name] = row(body or graph.zero, marginal, graph.zero, (lower, upper))
    for expression in model.component_data_objects(Expression):
        rows[expression.name] = row(read(expression), nan, nan, (nan, nan))

    variables = {k: v for k, v in reader.variables.items() if graph.is_unknown(k)}
    numbers = {node: value_or_nan(variable) for node, variable in variables.items()}
    values = evaluate(reader, [node for nodes in rows.values() for node in nodes], numbers)
    table = pd.DataFrame(values.reshape(-1, len(_COLUMNS)), list(rows), _COLUMNS)
    level, lower, upper, _, force = table.to_numpy().T
    with np.errstate(invalid="ignore"):
        residual = abs(np.clip(-force, lower - level, upper - level))
    return table.assign(
        violation=np.maximum(residual, np.where(table.index.isin(equations), abs(force), 0))
    )


def evaluate(reader: Reader, nodes: list[Node], unknowns: dict[Node, float]) -> np.ndarray:
    """In NumPy, for a model without listed parameters."""
    program, used = compile_rows(reader.graph, nodes, [], list(unknowns))
    rows = CompiledRows(program, (), np.array([reader.graph.values[node] for node in used]))
    return rows.in_numpy(np.array(list(unknowns.values()), float), np.zeros(0))
