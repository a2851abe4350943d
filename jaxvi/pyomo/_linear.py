"""Sums and products that are kept open, until a nonlinear operation or a row needs their node.

A term whose weight is 0 is dropped even if its other factors are not finite, as Pyomo drops it.
"""

import collections
import dataclasses
from typing import NamedTuple

from jaxvi.pyomo._graph import Graph, Kind, Node

# A sum or a product inside another is merged into it, unless it has this many parts. Many rows may
# share it then.
_LONG = 32


@dataclasses.dataclass(eq=False, slots=True)
class Sum:
    terms: list[tuple[Node, "Node | Sum"]]  # each with its constant coefficient
    node: Node | None = None


class Product(NamedTuple):
    coefficient: Node  # constant
    factors: tuple[Node | Sum, ...]


Open = Node | Sum | Product


class Linear:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def add(self, parts: list[Open]) -> Open:
        terms, values = list(map(self._term, parts)), self.graph.values
        return self.node(Sum(terms)) if all(term in values for _, term in terms) else Sum(terms)

    def times(self, a: Open, b: Open) -> Open:
        (first, these), (second, those) = self._product(a), self._product(b)
        coefficient, factors = self.graph.times(first, second), these + those
        return Product(coefficient, factors) if factors else coefficient

    def divide(self, a: Open, b: Open) -> Open:
        graph, divisor, (coefficient, factors) = self.graph, self.node(b), self._product(a)
        if graph.values.get(divisor):
            coefficient = graph.call("divide", coefficient, divisor)
            return Product(coefficient, factors) if factors else coefficient
        weights, others = self._by_kind(factors)
        quotient = graph.call("divide", self._multiplied(others), divisor)
        return Product(coefficient, (*weights, quotient))

    def as_argument(self, part: Open) -> Open:
        """Closed, if it is long."""
        if isinstance(part, Sum) and len(part.terms) >= _LONG:
            return self.node(part)
        if isinstance(part, Product) and len(part.factors) >= _LONG:
            return Product(part.coefficient, (self._multiplied(part.factors),))
        return part

    def node(self, part: Open) -> Node:
        if isinstance(part, Product):
            return self.graph.sum(self._flattened(Sum([self._term(part)])))
        if not isinstance(part, Sum):
            return part
        if part.node is None:
            part.node = self.graph.sum(self._flattened(part))
        return part.node

    def _product(self, part: Open) -> Product:
        if isinstance(part, Product):
            return part
        is_coefficient = part in self.graph.values and part not in self.graph.singular
        if is_coefficient and not isinstance(part, Sum):
            return Product(part, ())
        return Product(self.graph.one, (part,))

    def _term(self, part: Open) -> tuple[Node, Node | Sum]:
        if not isinstance(part, Product):
            return self.graph.one, part
        coefficient, factors = part
        return coefficient, factors[0] if len(factors) == 1 else self._multiplied(factors)

    def _by_kind(self, factors: tuple[Node | Sum, ...]) -> tuple[tuple[Node, ...], ...]:
        """The listed parameters, which may be weights of 0; and the rest."""
        graph, groups = self.graph, collections.defaultdict(list)
        for node in map(self.node, factors):
            groups[graph.kinds[node] == Kind.PARAMETER and node not in graph.singular].append(node)
        return tuple(groups[True]), tuple(groups[False])

    def _multiplied(self, factors: tuple[Node | Sum, ...]) -> Node:
        graph = self.graph
        weight, rest = (graph.reduce("multiply", g or [graph.one]) for g in self._by_kind(factors))
        if weight != graph.one and rest in graph.singular:
            return graph.call("weigh", weight, rest)
        return graph.times(weight, rest)

    def _flattened(self, outermost: Sum) -> list[tuple[Node, Node]]:
        """A sum that is reached along several paths is expanded once, when all of its coefficients
        are known. A recurrence would otherwise take exponential time."""
        graph, paths, sums = self.graph, collections.Counter[Sum](), [outermost]
        while sums:
            for _, term in sums.pop().terms:
                if isinstance(term, Sum):
                    paths[term] += 1
                    sums += [term] * (paths[term] == 1)
        terms, coefficients = [], collections.defaultdict(list)
        stack = outermost.terms[::-1]
        while stack:
            coefficient, term = stack.pop()
            if not isinstance(term, Sum):
                terms.append((coefficient, term))
                continue
            coefficients[term].append((graph.one, coefficient))
            if len(coefficients[term]) == paths[term]:
                total = graph.sum(coefficients[term])
                stack += [(graph.times(total, c), inner) for c, inner in reversed(term.terms)]
        return terms
