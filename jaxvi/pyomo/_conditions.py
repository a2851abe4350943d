"""A model's active components, as complementarity conditions and equations."""

import collections
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyomo.core.expr as expr
from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec import Complementarity
from pyomo.mpec.complementarity import ComplementarityData

from jaxvi.pyomo._expressions import Reader, UnsupportedExpressionError, is_variable, unwrap
from jaxvi.pyomo._graph import Graph, Kind, Node

_INEQUALITIES = expr.InequalityExpression, expr.RangedExpression
_NAMES_SHOWN = 8
_CONSTANT_TOLERANCE = 1e-8  # for a constraint in which nothing can move


class Form(NamedTuple):
    """lower ≤ body ≤ upper ⊥ row: the row is ≥ 0 at `lower`, ≤ 0 at `upper`, and 0 between."""

    body: Node
    lower: Node | None
    upper: Node | None
    row: Node


class Condition(NamedTuple):
    """A complementary pair."""

    component: Any
    forms: list[Form]  # equivalent ones: a ≥ 0 ⊥ b ≥ 0 may have either side as its body
    has_fixed_variable: bool
    dropped_row: Node | None = None  # what was written beside `x == constant`


class Equation(NamedTuple):
    component: Any
    row: Node
    partner: Node | None = None  # the variable that the model pairs it with
    has_fixed_variable: bool = False
    ignores_bounds: bool = False  # that are written on the pair's other side


class _Side(NamedTuple):
    """One argument of `complements`: lower ≤ body ≤ upper."""

    body: Node
    lower: Node | None = None
    upper: Node | None = None
    is_fixed_variable: bool = False

    @property
    def bound_count(self) -> int:
        return (self.lower is not None) + (self.upper is not None)

    def slack(self, graph: Graph) -> Node:
        """Of a side with one bound."""
        if self.lower is not None:
            return graph.difference(self.body, self.lower)
        assert self.upper is not None
        return graph.difference(self.upper, self.body)


def read_model(
    model: Any, parameters: Sequence[Any], skips_errors: bool = False
) -> tuple[Reader, list[Condition | Equation]]:
    # A `Reference` lists its components again.
    found = {id(component): component for component in _active_components(model)}.values()
    pairs = [component for component in found if isinstance(component, ComplementarityData)]
    reader = Reader(parameters, {id(v) for pair in pairs for v in _bounded_variables(pair)})
    items = []
    for component in found:
        read = _read_pair if isinstance(component, ComplementarityData) else _read_constraint
        try:
            items.append(read(reader, component))
        except UnsupportedExpressionError as error:
            if not skips_errors:
                raise ValueError(f"{component.name}: {error}.") from None
    return reader, [item for item in items if item is not None]


def names(components: Iterable[Any]) -> str:
    """The first few, with each indexed component once before any comes twice."""
    seen: collections.Counter[int] = collections.Counter()

    def repeats(component: Any) -> int:
        seen[id(component.parent_component())] += 1
        return seen[id(component.parent_component())]

    ordered = sorted(components, key=repeats)
    more = f" and {len(ordered) - _NAMES_SHOWN:,} more" if len(ordered) > _NAMES_SHOWN else ""
    return (", ".join(component.name for component in ordered[:_NAMES_SHOWN]) or "none") + more


def warn_of_objective(model: Any) -> None:
    for objective in model.component_objects(Objective, active=True):
        message = (
            f"The objective {objective.name} is ignored: jaxvi solves the square system. To "
            "optimise, list the decisions as parameters of convert, and call jaxvi.minimize."
        )
        warnings.warn(message, stacklevel=4)


def _active_components(block: Any) -> Iterator[Any]:
    if not isinstance(block, BlockData) or not block.is_constructed():
        raise TypeError(
            "The model must be a ConcreteModel, or the result of an AbstractModel's "
            f"create_instance(), not {type(block).__name__}."
        )
    if isinstance(block, ComplementarityData):  # also after a transformation has made it a Block
        if hasattr(block, "_args"):  # Pyomo has no public name for the two sides
            yield block
        return
    for component in block.component_objects(active=True, descend_into=False):
        if not isinstance(component, ActiveComponent) or component.ctype in (Objective, Suffix):
            continue
        entries = [entry for entry in component.values() if entry.active]
        if component.ctype is Constraint:
            yield from entries
        elif component.ctype in (Block, Complementarity):
            for entry in entries:
                yield from _active_components(entry)
        elif entries:
            raise ValueError(
                f"{component.name}: a {component.ctype.__name__} is not supported. jaxvi reads "
                "Complementarity components and equality Constraints."
            )


def _bounded_variables(pair: Any) -> Iterator[Any]:
    for side in pair._args:
        yield from filter(is_variable, side.args if isinstance(side, _INEQUALITIES) else [side])


def _read_constraint(reader: Reader, constraint: Any) -> Equation | None:
    e = unwrap(constraint.expr)
    if isinstance(e, expr.EqualityExpression):
        return _equation(reader, constraint, *e.args)
    if isinstance(e, expr.RangedExpression) and constraint.equality:
        return _equation(reader, constraint, *e.args[1:])
    holds = reader.node(e)
    _refuse_if_parametric(reader, holds)
    if not reader.graph.is_constant(holds):
        raise UnsupportedExpressionError(
            "an inequality Constraint has no place in a square system. Form it with its multiplier "
            "in a Complementarity, or make it a variable's bound"
        )
    if not reader.graph.values[holds]:
        raise UnsupportedExpressionError("it is violated, and has no variable that can move")
    return None


def _refuse_if_parametric(reader: Reader, node: Node) -> None:
    if reader.graph.kinds[node] == Kind.PARAMETER:
        raise UnsupportedExpressionError(
            "it restricts only listed parameters, which a solve cannot check. Deactivate it"
        )


def _equation(reader: Reader, component: Any, lhs: Any, rhs: Any) -> Equation | None:
    row = reader.difference(lhs, rhs)
    if reader.graph.kinds[row] == Kind.VARIABLE:
        return Equation(component, row)
    _refuse_if_parametric(reader, row)
    left, right = (reader.graph.values[reader.node(e)] for e in (lhs, rhs))
    if not abs(left - right) <= _CONSTANT_TOLERANCE * max(1, abs(right)):
        raise UnsupportedExpressionError(
            f"it reads {left:g} == {right:g}, and has no variable that can move"
        )
    return None


def _read_pair(reader: Reader, component: Any) -> Condition | Equation | None:
    graph, (first, second) = reader.graph, map(unwrap, component._args)
    if any(isinstance(side, bool) for side in (first, second)):
        raise UnsupportedExpressionError("one of its sides is True or False, and not an expression")
    orders = (first, second), (second, first)
    for side, other in orders:
        if not is_variable(other) and (form := _fixing_equality(reader, side)):
            return Condition(component, [form], False, _function_of(reader, other))
    for side, other in orders:
        if isinstance(side, expr.EqualityExpression):
            return _paired_equation(reader, component, side, other)

    a, b = _read_side(reader, first), _read_side(reader, second)
    if (a.bound_count, b.bound_count) == (1, 1):
        forms = []
        for side, other in (a, b), (b, a):
            sign = graph.one if side.upper is None else graph.minus_one
            forms.append(Form(*side[:3], graph.sum([(sign, other.slack(graph))])))
    else:
        box, free = sorted(
            (a, b), key=lambda s: (-s.bound_count, not _is_single_variable(graph, s))
        )
        if free.bound_count or (box.bound_count < 2 and not _is_single_variable(graph, box)):
            raise UnsupportedExpressionError(
                "it must have two bounds in all, as in complements(x >= 0, expr >= 0) or "
                "complements(inequality(a, x, b), expr)"
            )
        forms = [Form(*box[:3], free.body)]
    return Condition(component, forms, a.is_fixed_variable or b.is_fixed_variable)


def _is_single_variable(graph: Graph, side: _Side) -> bool:
    return side.is_fixed_variable or graph.is_unknown(side.body)


def _fixing_equality(reader: Reader, side: Any) -> Form | None:
    """x == constant, as a pair with equal bounds."""
    if not isinstance(side, expr.EqualityExpression) or not any(map(is_variable, side.args)):
        return None
    graph = reader.graph
    value, x = sorted(map(reader.node, side.args), key=graph.kinds.__getitem__)
    if not (graph.is_unknown(x) and graph.is_constant(value)):
        return None
    return Form(x, value, value, graph.difference(x, value))


def _paired_equation(reader: Reader, component: Any, equality: Any, other: Any) -> Equation | None:
    """As in Pyomo, the equality must hold, and the other side asks for nothing."""
    side = _read_side(reader, other)
    if side.is_fixed_variable:
        return Equation(component, reader.difference(*equality.args), side.body, True)
    equation = _equation(reader, component, *equality.args)
    partner = side.body if reader.graph.is_unknown(side.body) else None
    return equation and equation._replace(partner=partner, ignores_bounds=side.bound_count > 0)


def _function_of(reader: Reader, e: Any) -> Node:
    if isinstance(e, expr.EqualityExpression):
        return reader.difference(*e.args)
    side = _read_side(reader, e)
    return side.slack(reader.graph) if side.bound_count == 1 else side.body


def _read_side(reader: Reader, e: Any) -> _Side:
    graph = reader.graph

    def is_bound(node: Node) -> bool:
        return graph.kinds[node] != Kind.VARIABLE

    def side(body: Any, lower: Node | None = None, upper: Node | None = None) -> _Side:
        node = reader.node(body)
        return _Side(node, lower, upper, is_variable(body) and not graph.is_unknown(node))

    if not isinstance(e, _INEQUALITIES):
        return side(e)
    if isinstance(e, expr.RangedExpression):
        lower, upper = (bound if bound is None else reader.node(bound) for bound in e.args[::2])
        if not all(bound is None or is_bound(bound) for bound in (lower, upper)):
            raise UnsupportedExpressionError("the bounds of a two-sided inequality hold variables")
        return side(unwrap(e.arg(1)), lower, upper)
    smaller, larger = map(unwrap, e.args)
    if is_variable(larger) and is_bound(reader.node(smaller)):
        return side(larger, lower=reader.node(smaller))
    if is_variable(smaller) and is_bound(reader.node(larger)):
        return side(smaller, upper=reader.node(larger))
    return _Side(reader.difference(larger, smaller), lower=graph.zero)
