"""Reading Pyomo's expressions into a `Graph`.

Sums and constant factors are multiplied out, so that the linear part of a row adds no depth to the
program. That changes rounding. So whatever `floor`, `ceil` or a comparison is applied to keeps
the operations that were written, in their order.
"""

import functools
import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import pyomo.core.expr as expr
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_numeric_types

from jaxvi.pyomo._graph import Graph, Kind, Node
from jaxvi.pyomo._linear import Linear, Product, Sum

# Pyomo's intrinsic functions. NumPy and JAX have each under the same name.
_FUNCTIONS = frozenset(
    """abs acos acosh asin asinh atan atanh ceil cos cosh exp floor log log10 sin sinh sqrt tan
    tanh""".split()  # noqa: SIM905
)
_OPERATIONS = {
    expr.SumExpression: "add",
    expr.NegationExpression: "negative",
    expr.ProductExpression: "multiply",
    expr.DivisionExpression: "exact_divide",
    expr.PowExpression: "power",
    expr.UnaryFunctionExpression: "function",
    MaxExpression: "maximum",
    MinExpression: "minimum",
    expr.Expr_ifExpression: "where",
    expr.EqualityExpression: "equal",
    expr.NotEqualExpression: "not_equal",
    expr.InequalityExpression: "less",
    expr.RangedExpression: "less",
}
_ARITHMETIC = frozenset(("add", "negative", "multiply", "exact_divide"))
_DISCONTINUOUS = frozenset(("ceil", "floor", "equal", "not_equal", "less"))


class UnsupportedExpressionError(ValueError):
    """The caller adds the name of the component."""


class _Context(NamedTuple):
    branch: Node  # the condition under which an expression is used
    is_exact: bool


class _Frame(NamedTuple):
    """An expression whose arguments are being read."""

    operation: str
    context: _Context
    of_arguments: _Context


def is_variable(e: Any) -> bool:
    return hasattr(e, "is_variable_type") and e.is_variable_type()


def unwrap(e: Any) -> Any:
    """What a named `Expression` stands for."""
    while hasattr(e, "is_named_expression_type") and e.is_named_expression_type():
        if e.expr is None:
            raise UnsupportedExpressionError(f"the Expression {e.name} is empty")
        e = e.expr
    return e


class Reader(expr.StreamBasedExpressionVisitor):
    """Gives the node of an expression, and records the variables that it meets."""

    def __init__(self, parameters: Iterable[Any], may_be_paired: Collection[int]) -> None:
        """A variable with equal bounds is a constant, unless its `id` is in `may_be_paired`."""
        super().__init__()
        self.graph = Graph()
        self.variables: dict[Node, Any] = {}  # also those that are constants or parameters
        self.parameters: list[Node] = []
        self._leaves: dict[int, Node] = {}
        for entry in parameters:
            self.parameters.append(
                self._leaves.setdefault(id(entry), self.graph.leaf(Kind.PARAMETER))
            )
            if is_variable(entry):
                self.variables[self.parameters[-1]] = entry
        self._may_be_paired = may_be_paired
        self._linear = Linear(self.graph)
        self._outermost = _Context(self.graph.one, is_exact=False)
        self._frames: list[_Frame] = []
        self._results: dict[tuple[int, _Context], tuple[Any, Any]] = {}  # e keeps its id unique
        self._frozen: dict[int, float] | None = None

    def node(self, e: Any) -> Node:
        return self._linear.node(self.walk_expression(e))

    def difference(self, a: Any, b: Any) -> Node:
        minus_b = self._linear.times(self.graph.minus_one, self.walk_expression(b))
        return self._linear.node(self._linear.add([self.walk_expression(a), minus_b]))

    def bounds(self, variable: Any) -> tuple[Node | None, Node | None]:
        lower, upper = (e if e is None else self.node(e) for e in (variable.lower, variable.upper))
        return lower, upper

    def node_or_nan(self, e: Any) -> Node:
        try:
            return self.node(e)
        except UnsupportedExpressionError:
            return self.graph.literal(math.nan)

    def has(self, leaf: Any) -> bool:
        return id(leaf) in self._leaves

    def freeze(self, leaves: Iterable[Any]) -> None:
        """From now on a new leaf is a constant. These will have the values that they have now."""
        self._frozen = {id(e): value_or_nan(e) for e in leaves if not self.has(e)}
        self._results = {}

    def initializeWalker(self, e: Any) -> tuple[bool, Any]:
        return self._enter(e, self._outermost)

    def beforeChild(self, parent: Any, child: Any, place: int) -> tuple[bool, Any]:
        operation, context, of_arguments = self._frames[-1]
        if operation == "where":
            graph, of_arguments = self.graph, context._replace(is_exact=True)
            if place > 0:
                test = self._linear.node(self._enter(parent.arg(0), of_arguments)[1])
                holds = graph.call("not_equal" if place == 1 else "equal", test, graph.zero)
                of_arguments = context._replace(branch=graph.times(context.branch, holds))
        return self._enter(child, of_arguments)

    def enterNode(self, e: Any) -> tuple[None, list[Any]]:
        """Not in `beforeChild`, which Pyomo repeats where it stops recursing."""
        self._frames.append(self._entering)
        return None, []

    def exitNode(self, e: Any, arguments: list[Any]) -> Node | Product | Sum:
        operation, context, _ = self._frames.pop()
        if operation in _ARITHMETIC and not context.is_exact:
            result = self._multiplied_out(operation, arguments)
        elif operation == "named":
            (result,) = arguments
        else:
            result = self._as_written(e, operation, list(map(self._linear.node, arguments)))
        if self._frames:
            result = self._linear.as_argument(result)
        self._results[id(e), context] = result, e
        return result

    def _enter(self, e: Any, context: _Context) -> tuple[bool, Any]:
        """Whether e's arguments must be read; and if not, its result."""
        if type(e) in native_numeric_types or type(e) is bool:
            return False, self.graph.literal(e)
        if not hasattr(e, "is_expression_type"):
            raise UnsupportedExpressionError(f"{e!r} is not a number or an expression")
        if not e.is_expression_type():
            return False, self._leaf_in_branch(e, context.branch)
        if known := self._results.get((id(e), context)):
            return False, known[0]
        operation = _operation_of(e)
        of_arguments = context._replace(is_exact=True) if operation in _DISCONTINUOUS else context
        self._entering = _Frame(operation, context, of_arguments)
        return True, None

    def _multiplied_out(self, operation: str, arguments: list[Any]) -> Node | Product | Sum:
        if operation == "add":
            return self._linear.add(arguments)
        if operation == "negative":
            return self._linear.times(self.graph.minus_one, *arguments)
        return (self._linear.times if operation == "multiply" else self._linear.divide)(*arguments)

    def _as_written(self, e: Any, operation: str, nodes: list[Node]) -> Node:
        graph = self.graph
        if operation == "add":
            return functools.reduce(functools.partial(graph.call, "add"), nodes or [graph.zero])
        if operation in ("maximum", "minimum"):
            return graph.reduce(operation, nodes)
        if operation == "power" and nodes[1] == graph.literal(2):
            return graph.times(nodes[0], nodes[0])
        if operation == "less":
            strict = e.strict if len(nodes) == 3 else [e.strict]
            names = ("less" if is_strict else "less_equal" for is_strict in strict)
            return functools.reduce(graph.times, map(graph.call, names, nodes, nodes[1:]))
        return graph.call(operation, *nodes)

    def _leaf_in_branch(self, e: Any, branch: Node) -> Node:
        """A branch that is not taken reads 1, so that a NaN in it reaches no gradient."""
        if (node := self._leaves.get(id(e))) is None:
            node = self._leaves[id(e)] = self._new_leaf(e)
        if branch == self.graph.one or self.graph.is_constant(node):
            return node
        return self.graph.call("where", branch, node, self.graph.one)

    def _new_leaf(self, e: Any) -> Node:
        if e.is_indexed():
            raise UnsupportedExpressionError(f"{e.name} is used without an index")
        if self._frozen is not None and not e.is_constant():
            return self.graph.mutable(self._frozen.get(id(e), value_or_nan(e)))
        if not is_variable(e):
            return (self.graph.literal if e.is_constant() else self.graph.mutable)(_value(e))
        if e.fixed:
            node = self.graph.mutable(_value(e))
        elif id(e) not in self._may_be_paired and self._has_equal_constant_bounds(e):
            node = self.graph.mutable(e.lb)
        elif e.is_continuous():
            node = self.graph.leaf(Kind.VARIABLE)
        else:
            raise UnsupportedExpressionError(
                f"the variable {e.name} is not continuous, but integer or discrete. Fix it, or "
                "relax its domain"
            )
        self.variables[node] = e
        return node

    def _has_equal_constant_bounds(self, variable: Any) -> bool:
        if variable.lower is None or variable.upper is None:
            return False
        lower, upper = (
            self.graph.values.get(node, math.nan)
            for node in self.bounds(variable)
            if node is not None
        )
        return lower == upper


@functools.cache
def _operation_of_type(kind: Any) -> str | None:
    return next((name for base, name in _OPERATIONS.items() if issubclass(kind, base)), None)


def _operation_of(e: Any) -> str:
    operation = _operation_of_type(e.__class__)
    if operation == "function" and e.getname() in _FUNCTIONS:
        return e.getname()
    if operation not in (None, "function"):
        return str(operation)
    if not e.is_named_expression_type():
        raise UnsupportedExpressionError(
            f"{e.getname()} ({type(e).__name__}) is not supported. jaxvi reads arithmetic, "
            "Pyomo's intrinsic functions and Expr_if"
        )
    if e.expr is None:
        raise UnsupportedExpressionError(f"the Expression {e.name} is empty")
    return "named"


def value_or_nan(e: Any) -> float:
    value = expr.value(e, exception=False)
    return value if type(value) in native_numeric_types or type(value) is bool else math.nan


def _value(e: Any) -> float:
    value = expr.value(e, exception=False)
    if type(value) not in native_numeric_types and type(value) is not bool:
        raise UnsupportedExpressionError(f"{e.name} has no numerical value")
    return value
