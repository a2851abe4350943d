"""Evaluating a graph with arrays.

Nodes of one depth, with one operation and the same kinds of operand, form a group. A group takes a
few gathers and one array operation, and a group of sums is a product with a sparse matrix. So the
program's length depends on the shapes of the expressions, and not on their number.

The values of each `Kind` are kept in an array of their own, so that JAX sees which operands do
not depend on x: an affine model stays visibly affine.
"""

import collections
import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxvi.pyomo._graph import LEAF, SUM, Graph, Kind, Node, apply

Arrays = list[Any]  # the values computed so far, for each `Kind`


class Gather(NamedTuple):
    kind: Kind
    places: np.ndarray | slice  # a slice for constants, which are stored in the order of their use

    def take(self, arrays: Arrays) -> Any:
        array = arrays[self.kind]
        if isinstance(array, np.ndarray) or isinstance(self.places, slice):
            return array[self.places]
        return array.at[self.places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Entrywise(NamedTuple):
    operation: str
    operands: list[Gather]

    def evaluate(self, xp: Any, arrays: Arrays) -> Any:
        return apply(xp, self.operation, *(operand.take(arrays) for operand in self.operands))

    def slopes(self, arrays: Arrays, width: int) -> scipy.sparse.csr_array:
        """By central differences. Each is 1 where that is not finite."""
        values = [operand.take(arrays) for operand in self.operands]
        rows = np.arange(len(values[0]))
        result = scipy.sparse.csr_array((len(rows), width))
        for k, operand in enumerate(self.operands):
            if operand.kind == Kind.VARIABLE:
                step = 1e-6 * np.where(values[k] == 0, 1, values[k])
                ahead, behind = (
                    apply(np, self.operation, *values[:k], values[k] + move, *values[k + 1 :])
                    for move in (step, -step)
                )
                slope = np.nan_to_num((ahead - behind) / (2 * step), nan=1, posinf=1, neginf=1)
                result += scipy.sparse.csr_array((slope, (rows, operand.places)), result.shape)
        return result


class SparseMatrix(NamedTuple):
    """In coordinate form. Its columns are the values of one `Kind`."""

    entries: Gather
    rows: np.ndarray
    columns: Gather


class Sums(NamedTuple):
    offsets: Gather
    matrices: list[SparseMatrix]

    def evaluate(self, xp: Any, arrays: Arrays) -> Any:
        total = self.offsets.take(arrays)
        for entries, rows, columns in self.matrices:
            terms = entries.take(arrays) * columns.take(arrays)
            if xp is np:
                total = total + np.bincount(rows, terms, len(total))
            else:
                total += jax.ops.segment_sum(terms, rows, len(total), mode="promise_in_bounds")
        return total

    def slopes(self, arrays: Arrays, width: int) -> scipy.sparse.csr_array:
        shape = len(self.offsets.take(arrays)), width
        for entries, rows, columns in self.matrices:
            if columns.kind == Kind.VARIABLE:
                return scipy.sparse.csr_array((entries.take(arrays), (rows, columns.places)), shape)
        return scipy.sparse.csr_array(shape)


class Program:
    """It holds indices and no numbers. Equal programs share their compiled code."""

    def __init__(self, levels: list[tuple[Kind, list[Entrywise | Sums]]], result: Sums) -> None:
        self._levels, self._result = levels, result
        self._digest = hashlib.sha256(_as_bytes((levels, result))).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def evaluate(self, xp: Any, constants: Any, parameters: Any, x: Any) -> Any:
        return self._result.evaluate(xp, self._all_values(xp, [constants, parameters, x]))

    def rough_jacobian(self, constants: Any, parameters: Any, x: Any) -> scipy.sparse.csr_array:
        """By the chain rule, in NumPy. It is good enough to pair equations with unknowns."""
        arrays = self._all_values(np, [constants, parameters, x])
        jacobian = scipy.sparse.eye_array(len(x), format="csr")
        for kind, groups in self._levels:
            if kind == Kind.VARIABLE:
                new = [group.slopes(arrays, jacobian.shape[0]) @ jacobian for group in groups]
                jacobian = scipy.sparse.vstack([jacobian, *new], format="csr")
        return self._result.slopes(arrays, jacobian.shape[0]) @ jacobian

    def _all_values(self, xp: Any, arrays: Arrays) -> Arrays:
        for kind, groups in self._levels:
            new = [group.evaluate(xp, arrays) for group in groups]
            arrays[kind] = xp.concatenate([arrays[kind], *new])
        return arrays


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompiledRows:
    """A function of x and `args`. Its numbers are a pytree's leaves: new ones compile nothing."""

    program: Program = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})  # of args
    constants: Any

    def check_args(self, args: Sequence[Any], may_be_batched: bool = False) -> None:
        own = shapes = tuple(map(np.shape, args))
        if may_be_batched and len(shapes) == len(self.shapes):
            own = tuple(a[len(a) - len(b) :] for a, b in zip(shapes, self.shapes, strict=True))
        if own != self.shapes:
            raise ValueError(
                f"args must hold an array for each listed parameter, with the shapes "
                f"{self.shapes}, not {shapes}."
            )

    def in_numpy(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.program.evaluate(np, self.constants, parameters, x)

    def __call__(self, x: jax.Array, *args: Any) -> jax.Array:
        self.check_args(args)
        x = jnp.asarray(x, jnp.result_type(x, float))
        parameters = jnp.concatenate([x[:0], *(jnp.asarray(a, x.dtype).ravel() for a in args)])
        return self.program.evaluate(jnp, jnp.asarray(self.constants, x.dtype), parameters, x)


def _as_bytes(part: Any) -> bytes:
    if isinstance(part, np.ndarray):
        return b"%d:%b" % (len(part), part.tobytes())
    if isinstance(part, list | tuple):
        return b"(%b)" % b",".join(map(_as_bytes, part))
    return repr(part).encode()


def compile_rows(
    graph: Graph, rows: Sequence[Node], parameters: Sequence[Node], unknowns: Sequence[Node]
) -> tuple[Program, list[Node]]:
    """The program that computes `rows`, and the constants whose values it must be given."""
    layout = _Layout(graph)
    layout.append(Kind.PARAMETER, parameters)
    layout.append(Kind.VARIABLE, unknowns)
    levels = []
    for (kind, _), groups in sorted(_group(graph, rows).items()):
        levels.append((kind, [layout.group(nodes) for nodes in groups.values()]))
        layout.append(kind, [node for nodes in groups.values() for node in nodes])
    return Program(levels, layout.sums([(graph.one, row) for row in rows])), layout.constants


def _group(graph: Graph, rows: Sequence[Node]) -> dict[tuple[Kind, int], dict[Any, list[Node]]]:
    """The nodes by their kind and depth, and then by their shape."""
    depths: dict[Node, int] = {}
    levels: Any = collections.defaultdict(lambda: collections.defaultdict(list))
    for node in graph.needed_for(rows):
        kind, operation, operands = graph.kinds[node], graph.operations[node], graph.operands[node]
        if operation != LEAF:
            depths[node] = 1 + max(depths.get(k, 0) for k in operands if graph.kinds[k] == kind)
            shape = SUM if operation == SUM else (operation, *(graph.kinds[k] for k in operands))
            levels[kind, depths[node]][shape].append(node)
    return levels


class _Layout:
    """Gives each node its place in the array of its kind."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.constants: list[Node] = []
        self._places: dict[Kind, dict[Node, int]] = {Kind.PARAMETER: {}, Kind.VARIABLE: {}}

    def append(self, kind: Kind, nodes: Sequence[Node]) -> None:
        places = self._places[kind]
        places.update(zip(nodes, range(len(places), len(places) + len(nodes)), strict=True))

    def group(self, nodes: list[Node]) -> Entrywise | Sums:
        operation, operands = self.graph.operations[nodes[0]], self.graph.operands
        if operation == SUM:
            return self.sums([operands[node] for node in nodes])
        columns = zip(*(operands[node] for node in nodes), strict=True)
        return Entrywise(operation, list(map(self._gather, columns)))

    def sums(self, operands: list[tuple[Node, ...]]) -> Sums:
        offsets, entries = [], collections.defaultdict(list)
        for row, nodes in enumerate(operands):
            constant_terms = []
            for coefficient, node in zip(nodes[::2], nodes[1::2], strict=True):
                if self.graph.is_constant(node):
                    constant_terms.append((coefficient, node))
                else:
                    entries[self.graph.kinds[node]].append((coefficient, row, node))
            offsets.append(self.graph.sum(constant_terms))
        matrices = []
        for triples in entries.values():
            coefficients, rows, nodes = zip(*triples, strict=True)
            matrices.append(
                SparseMatrix(
                    self._gather(coefficients), np.array(rows, np.int32), self._gather(nodes)
                )
            )
        return Sums(self._gather(offsets), matrices)

    def _gather(self, nodes: Sequence[Node]) -> Gather:
        kind = self.graph.kinds[nodes[0]]
        if kind == Kind.CONSTANT:
            self.constants.extend(nodes)
            return Gather(kind, slice(len(self.constants) - len(nodes), len(self.constants)))
        return Gather(kind, np.array([self._places[kind][node] for node in nodes], np.int32))
