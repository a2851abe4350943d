"""Giving each complementarity condition an unknown, so that the model becomes a square system."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxvi.pyomo._conditions import Condition, Equation, Form
from jaxvi.pyomo._expressions import Reader
from jaxvi.pyomo._graph import SUM, Graph, Kind, Node

_NO_BOUND = 1e20  # as PATH reads it
_NAMES_SHOWN = 8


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


def square_system(reader: Reader, items: Sequence[Condition | Equation]) -> SquareSystem:
    """The conditions of fixed variables are all dropped, unless the system is square with them."""
    draft = _Draft(reader, items)
    if not draft.is_square and any(map(draft.belongs_to_fixed_variable, items)):
        draft = _Draft(reader, [i for i in items if not draft.belongs_to_fixed_variable(i)])
    if not draft.is_square:
        raise ValueError(draft.describe_mismatch())
    if not draft.pairs and not draft.equations:
        raise ValueError("The model has no active Complementarity or Constraint with a variable.")
    return draft.finish()


def names(components: Iterable[Any]) -> str:
    """The first few, with each indexed component once before any comes twice."""
    seen: collections.Counter[int] = collections.Counter()

    def repeats(component: Any) -> int:
        seen[id(component.parent_component())] += 1
        return seen[id(component.parent_component())]

    ordered = sorted(components, key=repeats)
    more = f" and {len(ordered) - _NAMES_SHOWN:,} more" if len(ordered) > _NAMES_SHOWN else ""
    return (", ".join(component.name for component in ordered[:_NAMES_SHOWN]) or "none") + more


class _Draft:
    def __init__(self, reader: Reader, items: Sequence[Condition | Equation]) -> None:
        self.reader, self.graph = reader, reader.graph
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

    @property
    def is_square(self) -> bool:
        return len(self.left_over) == len(self.equations)

    def belongs_to_fixed_variable(self, item: Condition | Equation) -> bool:
        """x ≥ 0 ⊥ p ≤ 3, with p fixed, does so only if x clearly belongs to another pair."""
        forms = item.forms if isinstance(item, Condition) else []
        owners = [self.pairs[form.body][1] for form in forms if form.body in self.pairs]
        return item.has_fixed_variable and not any(owner.has_fixed_variable for owner in owners)

    def describe_mismatch(self) -> str:
        variables = [self.reader.variables[node] for node in self.left_over]
        return (
            f"The model is not square: beside its pairs it has {len(self.equations):,} equations "
            f"for {len(variables):,} variables. Unmatched variables: {names(variables)}. "
            "Equations, and pairs with no variable of their own: "
            f"{names(equation.component for equation in self.equations)}. "
            "jaxvi does not optimise over free variables, as an MPEC would: fix them."
        )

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

    def finish(self) -> SquareSystem:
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
