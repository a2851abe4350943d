"""A model's scalar expressions as one directed acyclic graph, with common subexpressions merged."""

import enum
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

Node = int
LEAF, SUM = "leaf", "sum"  # any other operation is named as in NumPy and jax.numpy, or in `apply`
_KEEP_FINITE = frozenset(
    """abs add atan ceil cos equal floor less less_equal maximum minimum multiply negative
    not_equal sin sum tanh where""".split()  # noqa: SIM905
)


class Kind(enum.IntEnum):
    """What a node depends on. It has the highest kind among its operands."""

    CONSTANT = 0  # only on numbers that are known at conversion
    PARAMETER = 1  # also on the parameters that become `args`
    VARIABLE = 2


def apply(xp: Any, operation: str, *operands: Any) -> Any:
    """In NumPy or jax.numpy. A truth value is the number 0 or 1."""
    if operation == "where":
        return xp.where(operands[0] != 0, *operands[1:])
    if operation == "weigh":  # a product that is 0 if its first factor is
        weight, value = operands
        return weight * xp.where((weight == 0) & ~xp.isfinite(value), 0, value)
    if operation == "exact_divide":  # XLA would multiply by the reciprocal of a fixed divisor
        return operands[0] / xp.where(xp.isnan(operands[0]), operands[0], operands[1])
    result = getattr(xp, operation)(*operands)
    return result.astype(operands[0].dtype) if result.dtype == bool else result


def generic_number(index: Any) -> Any:
    """In (0.5, 1.5), and unrelated to the number of any other index."""
    return 0.5 + (index + 1) ** 2 * 0.6180339887498949 % 1


class Graph:
    """Its structure depends on a mutable number only where that is 0 and hides a singular term.

    A constant has two values. The generic one replaces each mutable number with an arbitrary one,
    and serves for decisions that must stay the same when those numbers change.
    """

    def __init__(self) -> None:
        self.operations: list[str] = []
        self.operands: list[tuple[Node, ...]] = []  # of a sum: coefficients and terms, in turn
        self.kinds: list[Kind] = []
        self.values: dict[Node, float] = {}
        self.generic_values: dict[Node, float] = {}
        self.singular: set[Node] = set()  # those that are not finite, or for some values may not be
        self._literals: dict[float, Node] = {}
        self._known: dict[tuple[str, tuple[Node, ...]], Node] = {}
        self.zero, self.one, self.minus_one = map(self.literal, (0, 1, -1))

    def leaf(self, kind: Kind) -> Node:
        return self._add(LEAF, (), kind)

    def literal(self, value: float) -> Node:
        if (node := self._literals.get(value)) is None:
            node = self._literals[value] = self.mutable(value)
            self.generic_values[node] = float(value)
        return node

    def mutable(self, value: float) -> Node:
        node = self.leaf(Kind.CONSTANT)
        self._set(node, float(value), generic_number(node))
        return node

    def is_constant(self, node: Node) -> bool:
        return self.kinds[node] == Kind.CONSTANT

    def is_unknown(self, node: Node) -> bool:
        return self.kinds[node] == Kind.VARIABLE and self.operations[node] == LEAF

    def call(self, operation: str, *operands: Node) -> Node:
        if (node := self._known.get((operation, operands))) is None:
            node = self._add(operation, operands, max(map(self.kinds.__getitem__, operands)))
            self._known[operation, operands] = node
            if self.is_constant(node):
                both = self.values, self.generic_values
                self._set(node, *(_fold(operation, [of[k] for k in operands]) for of in both))
            elif self._may_be_infinite(operation, operands):
                self.singular.add(node)
        return node

    def times(self, a: Node, b: Node) -> Node:
        if self.zero in (a, b):
            return self.zero
        return b if a == self.one else a if b == self.one else self.call("multiply", a, b)

    def reduce(self, operation: str, nodes: Sequence[Node]) -> Node:
        """As a balanced tree, since the program grows with the graph's depth."""
        if len(nodes) == 1:
            return nodes[0]
        halves = nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]
        return self.call(operation, *(self.reduce(operation, half) for half in halves))

    def sum(self, terms: Iterable[tuple[Node, Node]]) -> Node:
        """Σ coefficient · node, for constant coefficients. One of 0 hides a node's NaN."""
        operands: list[Node] = []
        for term in terms:
            if self.zero not in term and (
                term[1] not in self.singular or self.values[term[0]] != 0
            ):
                operands += term
        if len(operands) == 2 and operands[0] == self.one:
            return operands[1]
        return self.call(SUM, *operands) if operands else self.zero

    def difference(self, a: Node, b: Node) -> Node:
        return self.sum([(self.one, a), (self.minus_one, b)])

    def needed_for(self, roots: Iterable[Node]) -> list[Node]:
        """The roots and all that they depend on, but for constants. Operands come first."""
        found = set(roots)
        for node in range(len(self.kinds) - 1, -1, -1):
            if node in found:
                found.update(self.operands[node])
        return [node for node in sorted(found) if not self.is_constant(node)]

    def leaves_of(self, roots: Sequence[Node], wanted: Collection[Node]) -> list[frozenset[Node]]:
        """For each root, those of the `wanted` leaves that it depends on."""
        found: list[frozenset[Node]] = []
        for node, operands in enumerate(self.operands):
            own = frozenset([node] * (node in wanted))
            found.append(own.union(*(found[operand] for operand in operands)))
        return [found[root] for root in roots]

    def _set(self, constant: Node, value: float, generic_value: float) -> None:
        self.values[constant], self.generic_values[constant] = value, generic_value
        if not math.isfinite(value):
            self.singular.add(constant)

    def _may_be_infinite(self, operation: str, operands: tuple[Node, ...]) -> bool:
        """A variable over a parameter does not count, so that an affine model stays visibly so."""
        is_linear = (
            operation == "divide"
            and self.kinds[operands[0]] == Kind.VARIABLE > self.kinds[operands[1]]
        )
        return not (operation in _KEEP_FINITE or is_linear) or not self.singular.isdisjoint(
            operands
        )

    def _add(self, operation: str, operands: tuple[Node, ...], kind: Kind) -> Node:
        self.operations.append(operation)
        self.operands.append(operands)
        self.kinds.append(kind)
        return len(self.kinds) - 1


def _fold(operation: str, values: list[float]) -> float:
    if operation == SUM:
        return sum(a * b for a, b in zip(values[::2], values[1::2], strict=True))
    if operation == "multiply":
        return values[0] * values[1]
    with np.errstate(all="ignore"):  # it may stand in a branch that is not taken
        return float(apply(np, operation, *map(np.float64, values)))
