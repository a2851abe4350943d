"""Where a Jacobian can be nonzero, read from the program of its products with a vector.

That program is linear in the vector, so few operations matter. Each array in it gets a boolean
matrix with a row for each entry and a column for each unknown. An operation without a rule
is taken to mix everything, so the pattern may be too large but is not too small.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from scipy.sparse import csr_array

from jaxvi._arrays import PyTree, is_float
from jaxvi._jaxpr import interpreter

_ENTRYWISE = frozenset(
    """add add_any conj convert_element_type div mul neg real reduce_precision select_n
    sharding_constraint sub""".split()  # noqa: SIM905
)
_OWN_RULES = interpreter.PRODUCTS | frozenset(
    "cond cumsum reduce_sum scatter scatter-add scatter-sub while".split()  # noqa: SIM905
)
_MAX_SWEEPS = 8  # of a loop's body, before its pattern is taken to be full
_MAX_TAPS = 125  # of a convolution's kernel


class NotSparseError(ValueError):
    """The pattern has too many entries to be of use."""


class _Node(NamedTuple):
    """What is known of an array."""

    dependencies: csr_array | None = None  # None if it does not depend on the vector
    value: Callable[[], Any] = lambda: None  # None unless it is a constant


def detect_pattern(
    fn: Callable[[Array, PyTree], Array],
    vector: jax.ShapeDtypeStruct,
    parameters: Sequence[jax.ShapeDtypeStruct],
    indices: Callable[[int], np.ndarray | None],
    max_entries: int,
) -> csr_array:
    """The entries of fn's Jacobian that can be nonzero, whatever x and the real parameters are.

    `indices(k)` is the value of parameter k, if that is a known integer array. Raises
    `NotSparseError` on the way to more than `max_entries` entries.
    """

    def product(v: Array, x: Array, parameters: Any) -> Array:
        return jax.jvp(lambda x: fn(x, parameters), (x,), (v,))[1]

    size = vector.size
    with jax.core.eval_context():
        program = jax.make_jaxpr(product)(vector, vector, parameters)
        inputs = [_Node(scipy.sparse.eye_array(size, dtype=bool, format="csr")), _Node()]
        inputs += [_Node(value=functools.partial(indices, k)) for k in range(len(parameters))]
        (result,) = _SparsityInterpreter(size, max_entries).read(program, inputs)
    return (
        csr_array((size, size), dtype=bool) if result.dependencies is None else result.dependencies
    )


def pattern_from(rows: Any, columns: Any, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


class _SparsityInterpreter:
    def __init__(self, unknowns: int, max_entries: int) -> None:
        self.unknowns, self.max_entries, self.failure_reason = unknowns, max_entries, ""

    def read(self, program: Jaxpr | ClosedJaxpr, inputs: Sequence[_Node]) -> list[_Node]:
        return interpreter.interpret(program, inputs, _constant, self._rule)

    def _rule(self, eqn: JaxprEqn, operands: list[_Node]) -> list[_Node]:
        if all(node.dependencies is None for node in operands):
            return _lazily(eqn, operands)
        name, patterns = eqn.primitive.name, None
        if name in _ENTRYWISE:
            patterns = [self._entrywise(eqn, operands)]
        elif name in interpreter.DATA_MOVEMENT:
            patterns = self._move(eqn, operands)
        elif name in _OWN_RULES and _is_linear(name, operands):
            patterns = getattr(self, "_" + name.replace("-", "_"))(eqn, operands)
        if patterns is None:
            self.failure_reason = self.failure_reason or f"`{name}` may mix all of its entries"
            mixed = self._union(
                [self._merge(n.dependencies, 0, 1) for n in operands if n.dependencies is not None]
            )
            patterns = [self._take(mixed, np.zeros(_shape(v), int)) for v in eqn.outvars]
        return [_Node(dependencies) for dependencies in patterns]

    def _take(self, dependencies: csr_array, rows: np.ndarray) -> csr_array:
        """Those rows of `dependencies`; an empty one for −1."""
        rows = np.ravel(rows)
        if len(rows) == dependencies.shape[0] and np.array_equal(rows, np.arange(len(rows))):
            return dependencies
        pointers = np.append(dependencies.indptr, dependencies.indptr[-1])
        rows = np.where(rows < 0, dependencies.shape[0], rows)
        if np.diff(pointers)[rows].sum() > self.max_entries:
            raise NotSparseError(self.failure_reason or "many unknowns reach many entries")
        shape = dependencies.shape[0] + 1, self.unknowns
        return csr_array((dependencies.data, dependencies.indices, pointers), shape=shape)[rows]

    def _merge(self, dependencies: csr_array, targets: Any, count: int) -> csr_array:
        """The union of the rows with each target; −1 drops a row."""
        targets = np.broadcast_to(np.ravel(targets), dependencies.shape[:1])
        kept = np.flatnonzero(targets >= 0)
        return pattern_from(targets[kept], kept, (count, dependencies.shape[0])) @ dependencies

    def _union(self, patterns: Sequence[csr_array | None]) -> Any:
        known = [dependencies for dependencies in patterns if dependencies is not None]
        return functools.reduce(lambda a, b: a + b, known) if known else None

    def _along(self, dependencies: csr_array, shape: Sequence[int], axes: Sequence[int]) -> Any:
        """The union along `axes`, and its row for each entry, with those axes of length 1."""
        rows = _numbered([1 if axis in axes else length for axis, length in enumerate(shape)])
        return self._merge(dependencies, np.broadcast_to(rows, shape), rows.size), rows

    def _entrywise(self, eqn: JaxprEqn, operands: list[_Node]) -> csr_array:
        shape = _shape(eqn.outvars[0])
        return self._union([
            self._take(node.dependencies, np.broadcast_to(_numbered(_shape(var)), shape))
            for node, var in zip(operands, eqn.invars, strict=True)
            if node.dependencies is not None
        ])  # fmt: skip

    def _move(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array] | None:
        """Run the operation on the entries' numbers, counted from 1."""
        arguments, stack, count = [], [], 0
        for node, var in zip(operands, eqn.invars, strict=True):
            if node.dependencies is not None:
                arguments.append(_numbered(_shape(var)) + (count + 1))
                stack.append(node.dependencies)
                count += node.dependencies.shape[0]
            elif is_float(var.aval):
                arguments.append(np.zeros(_shape(var), np.int32))
            else:
                arguments.append(self._index(node))
        if any(argument is None for argument in arguments):
            return None
        dependencies = stack[0] if len(stack) == 1 else scipy.sparse.vstack(stack, format="csr")
        return [self._take(dependencies, np.asarray(moved) - 1) for moved in _moved(eqn, arguments)]

    def _index(self, node: _Node) -> Any:
        value = node.value()
        if value is None:
            self.failure_reason = (
                "it indexes with an integer array that is traced, batched or computed"
            )
        return value

    def _reduce_sum(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array]:
        return [self._along(operands[0].dependencies, _shape(eqn.invars[0]), eqn.params["axes"])[0]]

    def _cumsum(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array]:
        shape = _shape(eqn.invars[0])
        dependencies, rows = self._along(operands[0].dependencies, shape, [eqn.params["axis"]])
        return [self._take(dependencies, np.broadcast_to(rows, shape))]

    def _dot_general(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array]:
        summed, batch = eqn.params["dimension_numbers"]
        side = int(operands[0].dependencies is None)
        shape, result = _shape(eqn.invars[side]), _shape(eqn.outvars[0])
        dependencies, rows = self._along(operands[side].dependencies, shape, summed[side])
        own = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batch[side])]
        rows = rows.transpose(*batch[side], *own, *summed[side])
        lengths = list(rows.shape[: len(batch[side]) + len(own)])
        place = len(batch[side]) if side else len(lengths)
        lengths[place:place] = [1] * (len(result) - len(lengths))
        return [self._take(dependencies, np.broadcast_to(rows.reshape(lengths), result))]

    def _scatter_add(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array] | None:
        operand, indices, updates = operands
        if updates.dependencies is None:
            return [operand.dependencies]
        if (where := self._index(indices)) is None:
            return None
        numbers = _numbered(_shape(eqn.invars[0]))
        targets = np.asarray(interpreter.scatter_targets(eqn, numbers, where))
        return [
            self._union(
                [operand.dependencies, self._merge(updates.dependencies, targets, numbers.size)]
            )
        ]

    _scatter = _scatter_sub = _scatter_add

    def _bcoo_dot_general(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array] | None:
        data, *indices, dense = operands
        (summed, other), batch = eqn.params["dimension_numbers"]
        shape = eqn.params["lhs_spinfo"].shape
        plain = len(shape) == 2 and len(summed) == 1 and len(_shape(eqn.invars[0])) == 1
        where = list(map(self._index, indices))
        if not plain or batch[0] or any(index is None for index in where):
            return None
        if len(where) == 1:
            coordinates = np.asarray(where[0]).T
        else:
            rows = np.searchsorted(where[1], np.arange(len(where[0])), "right") - 1
            coordinates = np.stack([rows, where[0]])
        stored = np.flatnonzero((shape > coordinates.T).all(1))  # padding is out of range
        inner, outer = coordinates[summed[0], stored], coordinates[1 - summed[0], stored]
        results = _numbered(_shape(eqn.outvars[0]))
        if data.dependencies is not None:
            dependencies, sources = (
                data.dependencies,
                np.repeat(stored, math.prod(results.shape[1:])),
            )
        else:
            numbers = np.moveaxis(_numbered(_shape(eqn.invars[-1])), other[0], 0)
            dependencies, sources = dense.dependencies, numbers[inner]
        return [self._merge(self._take(dependencies, sources), results[outer], results.size)]

    _bcsr_dot_general = _bcoo_dot_general

    def _conv_general_dilated(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array] | None:
        """Convolve the entries' numbers with one tap of the kernel at a time."""
        signal, kernel = map(_shape, eqn.invars)
        outputs = eqn.params["dimension_numbers"].rhs_spec[0]
        taps = _numbered([1 if axis == outputs else length for axis, length in enumerate(kernel)])
        if operands[0].dependencies is None or taps.size > _MAX_TAPS or math.prod(signal) >= 2**24:
            return None
        numbers, patterns = np.float32(_numbered(signal) + 1), []
        exactly = {"preferred_element_type": None, "precision": (lax.Precision.HIGHEST,) * 2}
        for tap in range(taps.size):
            one = np.broadcast_to(taps == tap, kernel).astype(np.float32)
            (moved,) = interpreter.evaluate(eqn, [numbers, one], **exactly)
            patterns.append(self._take(operands[0].dependencies, np.rint(moved).astype(int) - 1))
        return [self._union(patterns)]

    def _cond(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array]:
        branches = [self.read(branch, operands[1:]) for branch in eqn.params["branches"]]
        return [
            self._union([node.dependencies for node in nodes])
            for nodes in zip(*branches, strict=True)
        ]

    def _while(self, eqn: JaxprEqn, operands: list[_Node]) -> list[csr_array] | None:
        first, count = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        constants = operands[first : first + count]
        carry = [node.dependencies for node in operands[first + count :]]
        for _ in range(_MAX_SWEEPS):
            results = self.read(eqn.params["body_jaxpr"], [*constants, *map(_Node, carry)])
            wider = [self._union([a, b.dependencies]) for a, b in zip(carry, results, strict=True)]
            if list(map(_count, wider)) == list(map(_count, carry)):
                return wider
            carry = wider
        return None


def _is_linear(name: str, operands: list[_Node]) -> bool:
    """A custom JVP need not be. It might multiply two tangents, or branch on one."""
    if name in interpreter.PRODUCTS:
        return sum(node.dependencies is not None for node in operands) == 1
    return name != "cond" or operands[0].dependencies is None


def _constant(value: Any) -> _Node:
    return _Node(value=lambda: None if isinstance(value, jax.core.Tracer) else value)


def _lazily(eqn: JaxprEqn, operands: list[_Node]) -> list[_Node]:
    """Only what an index is made of ever gets evaluated."""

    @functools.cache
    def results() -> list[Any]:
        values = []
        for node in operands:
            values.append(node.value())
            if values[-1] is None:
                return [None] * len(eqn.outvars)
        return interpreter.evaluate_on_host(eqn, values)

    return [_Node(value=lambda k=k: results()[k]) for k in range(len(eqn.outvars))]  # type: ignore[misc]


def _moved(eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
    changes = {"fill_value": 0} if eqn.primitive.name == "gather" else {}
    return interpreter.evaluate_on_host(eqn, arguments, **changes)


def _numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _shape(var: Any) -> tuple[int, ...]:
    return var.aval.shape


def _count(dependencies: csr_array | None) -> int:
    return 0 if dependencies is None else dependencies.nnz
