"""Giving each complementarity condition an unknown, so that the model becomes a square system."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvi.pyomo._conditions import Condition, Equation, Form
from jaxvi.pyomo._expressions import Reader
from jaxvi.pyomo._graph import SUM, Graph, Kind, Node
from jaxvi.pyomo._mismatch import describe_mismatch

_NO_BOUND = 1e20  # as PATH reads it

Item = Condition | Equation


class Unknown(NamedTuple):
    node: Node
    lower: float
    upper: float


class Row(NamedTuple):
    node: Node
    component: Any


class SquareSystem(NamedTuple):
    """The first rows belong to the first unknowns. The equations are yet to be matched."""

    unknowns: list[Unknown]
    rows: list[Row]
    pair_count: int
    partners: dict[int, int]  # for an equation's row, the unknown that the model pairs it with
    slacks: dict[int, int]  # for an added unknown s, the row of the equation body − s = 0


class Pairing(NamedTuple):
    """A pair or an equation, with what it determines."""

    component: Any
    variable: Any  # None if it has none of its own
    level: Node  # of that variable, or of the pair's bounded side
    function: Node
    bounds: tuple[Node | None, Node | None] = None, None
    is_equation: bool = False


class Draft:
    """The pairs with their unknowns, and the equations with the variables that are left over."""

    def __init__(self, reader: Reader, items: Sequence[Item], dropped: Sequence[Item] = ()) -> None:
        self.reader, self.graph, self.items, self.dropped = reader, reader.graph, items, dropped
        self.pairs: dict[Node, tuple[Form, Condition]] = {}  # by their unknowns
        self.equations = [item for item in items if isinstance(item, Equation)]
        self.slacks: dict[Node, int] = {}  # with the number of each one's equation
        self._pair_up([item for item in items if isinstance(item, Condition)])

        rows = [pair.row for pair, _ in self.pairs.values()] + [e.row for e in self.equations]
        used = filter(self.graph.is_unknown, self.graph.needed_for(rows))
        self.left_over: list[Node] = []
        for node in used:
            if node not in self.pairs:
                self._add_unpaired(node)

    @classmethod
    def of(cls, reader: Reader, items: Sequence[Item]) -> "Draft":
        """Without the pairs of fixed variables, as in GAMS."""

        def without(is_dropped: Callable[[Item], bool]) -> Draft:
            return cls(
                reader, [i for i in items if not is_dropped(i)], list(filter(is_dropped, items))
            )

        whole = cls(reader, items)
        if not any(item.has_fixed_variable for item in items):
            return whole
        draft = without(whole._belongs_to_fixed_variable)
        if (
            not draft.is_square
            and (fewer := without(lambda item: item.has_fixed_variable)).is_square
        ):
            return fewer
        return draft

    @property
    def is_square(self) -> bool:
        return len(self.left_over) == len(self.equations)

    @functools.cached_property
    def system(self) -> SquareSystem:
        if not self.is_square:
            pairs = {node: (form.row, c.component) for node, (form, c) in self.pairs.items()}
            raise ValueError(
                describe_mismatch(self.reader, pairs, self.equations, self.left_over, self.dropped)
            )
        if not self.pairs and not self.equations:
            raise ValueError(
                "The model has no active Complementarity or Constraint with a variable."
            )
        return self._finish()

    def pairings(self, order: np.ndarray | None) -> list[Pairing]:
        """`order` gives each unknown its row. Without it, only the model's own partners count."""
        variables, found = self.reader.variables, []
        for node, (form, condition) in self.pairs.items():
            level = condition.forms[0].body if node in self.slacks else node
            row = form.row if condition.dropped_row is None else condition.dropped_row
            found.append(Pairing(condition.component, variables.get(node), level, row, form[1:3]))
        for item in self.dropped:
            for form in item.forms if isinstance(item, Condition) else []:
                if form.body in variables and not self.graph.is_unknown(form.body):
                    found.append(Pairing(item.component, variables[form.body], form.body, form.row))
        equations = list(self.equations)
        if order is not None:
            first = self.system.pair_count
            for unknown, row in zip(
                self.system.unknowns[first:], order[first:] - first, strict=True
            ):
                equations[row] = equations[row]._replace(partner=unknown.node)
        for number in self.slacks.values():  # it only defines the slack
            equations[number] = equations[number]._replace(row=self.graph.zero)
        for e in equations + [item for item in self.dropped if isinstance(item, Equation)]:
            if e.partner in variables:
                found.append(
                    Pairing(e.component, variables[e.partner], e.partner, e.row, is_equation=True)
                )
        return found

    def _belongs_to_fixed_variable(self, item: Item) -> bool:
        """x ≥ 0 ⊥ p ≤ 3, with p fixed, does so only if x clearly belongs to another pair."""
        forms = item.forms if isinstance(item, Condition) else []
        owners = [self.pairs[form.body][1] for form in forms if form.body in self.pairs]
        return item.has_fixed_variable and not any(owner.has_fixed_variable for owner in owners)

    def _pair_up(self, conditions: list[Condition]) -> None:
        graph = self.graph

        def choices(condition: Condition) -> list[Form]:
            return [form for form in condition.forms if graph.is_unknown(form.body)]

        cost = _pairing_order(graph, list(map(choices, conditions)))
        for condition in sorted(conditions, key=lambda c: (c.has_fixed_variable, len(choices(c)))):
            if free := [form for form in choices(condition) if form.body not in self.pairs]:
                pair = min(free, key=lambda form: cost(form.body))
            else:
                form, slack = condition.forms[0], graph.leaf(Kind.VARIABLE)
                pair = form._replace(body=slack)
                self.slacks[slack] = len(self.equations)
                row = graph.difference(form.body, slack)
                self.equations.append(Equation(condition.component, row))
            self.pairs[pair.body] = pair, condition

    def _add_unpaired(self, node: Node) -> None:
        variable = self.reader.variables[node]
        lower, upper = _tightest(self.graph, [self.reader.bounds(variable)])
        if lower == upper:  # its row does not matter
            pair = Form(node, None, None, self.graph.zero)
            self.pairs[node] = pair, Condition(variable, [pair], False)
        else:
            self.left_over.append(node)

    def _finish(self) -> SquareSystem:
        graph, unknowns, rows = self.graph, [], []
        for node, (pair, condition) in self.pairs.items():
            unknown, parametric = self._unknown(node, [pair])
            terms = [(graph.one, pair.row)]
            # A `Box` cannot follow `args`, so each such bound gets a multiplier.
            for sign, bound in parametric:
                multiplier = graph.leaf(Kind.VARIABLE)
                terms.append((graph.literal(-sign), multiplier))
                unknowns.append(Unknown(multiplier, 0, math.inf))
                rows.append(Row(_gap(graph, node, sign, bound), condition.component))
            unknowns.append(unknown)
            rows.append(Row(graph.sum(terms), condition.component))

        pair_count = len(unknowns)
        if self.left_over:
            unknowns += self._unpaired_unknowns({unknown.node: unknown for unknown in unknowns})
        rows += [Row(equation.row, equation.component) for equation in self.equations]
        places = {unknown.node: k for k, unknown in enumerate(unknowns)}
        rows_by_partner = {
            places[equation.partner]: row
            for row, equation in enumerate(self.equations, pair_count)
            if equation.partner in places and equation.partner not in self.pairs
        }
        return SquareSystem(
            unknowns,
            rows,
            pair_count,
            partners={row: place for place, row in rows_by_partner.items()},
            slacks={places[node]: pair_count + k for node, k in self.slacks.items()},
        )

    def _unknown(self, node: Node, pairs: list[Form]) -> tuple[Unknown, list[tuple[int, Node]]]:
        """Within its own bounds and those of `pairs`; and, separately, the `_parametric` ones."""
        variable = self.reader.variables.get(node)
        sources = [(pair.lower, pair.upper) for pair in pairs]
        if variable is not None:
            sources.append(self.reader.bounds(variable))
        lower, upper = _tightest(self.graph, sources)
        if not lower <= upper:
            name = (self.pairs[node][1].component if variable is None else variable).name
            raise ValueError(f"{name}: its lower bound {lower:g} exceeds its upper one, {upper:g}.")
        return Unknown(node, lower, upper), _parametric(self.graph, sources)

    def _unpaired_unknowns(self, paired: dict[Node, Unknown]) -> list[Unknown]:
        """An equation could fail where its unknown rests on a bound, so redundant bounds go.

        In μ ≥ 0 ⊥ x ≥ 0 with the unknown μ, x ≥ 0 is redundant: the pair enforces it. That is not
        so if μ has a further bound of its own, on which its row x may change sign.
        """
        stated, enforced = collections.defaultdict(list), collections.defaultdict(list)
        for node, (pair, condition) in self.pairs.items():
            box = paired[node].lower, paired[node].upper
            has_further_bound = box != _tightest(self.graph, [(pair.lower, pair.upper)])
            for form in condition.forms:
                stated[form.body].append(form)
                if not has_further_bound:
                    enforced[form.body].append((form.lower, form.upper))
        unknowns = []
        for node in self.left_over:
            (_, lower, upper), parametric = self._unknown(node, stated[node])
            if not set(parametric) <= set(_parametric(self.graph, enforced[node])):
                raise ValueError(
                    f"{self.reader.variables[node].name}: a bound depends on a listed parameter, "
                    "which is supported only for the variable of a Complementarity."
                )
            enforced_lower, enforced_upper = _tightest(self.graph, enforced[node])
            lower = lower if lower > enforced_lower else -math.inf
            upper = upper if upper < enforced_upper else math.inf
            unknowns.append(Unknown(node, lower, upper))
        return unknowns


def _parametric(graph: Graph, bounds: list[tuple[Any, Any]]) -> list[tuple[int, Node]]:
    """Those that depend on a listed parameter, with the sign 1 if lower, and −1 if upper."""
    signed = [item for lower, upper in bounds for item in ((1, lower), (-1, upper))]
    return [(s, b) for s, b in dict.fromkeys(signed) if b is not None and not graph.is_constant(b)]


def _gap(graph: Graph, node: Node, sign: int, bound: Node) -> Node:
    """How far `node` lies within a bound; or 1, if that stands for no bound."""
    outward = graph.sum([(graph.literal(-sign), bound)])
    is_absent = graph.call("less_equal", graph.literal(_NO_BOUND), outward)
    gap = graph.sum([(graph.literal(sign), node), (graph.one, outward)])
    return graph.call("where", is_absent, graph.one, gap)


def _tightest(graph: Graph, bounds: list[tuple[Any, Any]]) -> tuple[float, float]:
    """Of those that are constant."""
    lowers = [graph.values.get(lower, -math.inf) for lower, _ in bounds]
    uppers = [graph.values.get(upper, math.inf) for _, upper in bounds]
    if any(map(math.isnan, lowers + uppers)):
        return math.nan, math.nan
    lower, upper = max(lowers, default=-math.inf), min(uppers, default=math.inf)
    return lower if lower > -_NO_BOUND else -math.inf, upper if upper < _NO_BOUND else math.inf


def _pairing_order(graph: Graph, choices: list[list[Form]]) -> Callable[[Node], Any]:
    """Which of two variables, as in x ≥ 0 ⊥ μ ≥ 0, should be their pair's unknown.

    First one that no other pair needs. Then one that enters nonlinearly, since its bound may
    protect a logarithm. Then the one with fewer uses: in a KKT system that is the multiplier.
    """
    if all(len(forms) < 2 for forms in choices):
        return lambda node: 0
    demand = collections.Counter(form.body for forms in choices for form in forms)
    uses = collections.Counter(node for operands in graph.operands for node in operands)
    nonlinear: set[Node] = set()
    for node in reversed(range(len(graph.kinds))):
        operation, operands = graph.operations[node], graph.operands[node]
        varying = sum(graph.kinds[operand] == Kind.VARIABLE for operand in operands)
        is_linear = operation == SUM or (operation == "multiply" and varying == 1)
        if node in nonlinear or not is_linear:
            nonlinear.update(operands)
    return lambda node: (demand[node], node not in nonlinear, uses[node])
