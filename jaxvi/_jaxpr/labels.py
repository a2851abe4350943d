"""Whether a program computes with arrays what it would with the pandas objects they came from.

pandas aligns operands by their labels, indexes by label, sums a table by columns, skips NaN, and
divides a variance by n − 1. So this follows each axis's labels through the program, and objects
where one of those could matter.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvi._jaxpr import interpreter

Labels = tuple[Any, ...]  # for each axis a pandas `Index` or None; empty if no axis has labels

_VARIANCE = "_var"  # JAX's function behind `var` and `std`
_ASSEMBLING = "concatenate", "dynamic_update_slice", "pad", "scatter"
_INDEXING = frozenset("dynamic_slice gather rev slice split unstack".split())  # noqa: SIM905


class LabelsMatterError(ValueError):
    """Its text says what the program does that pandas might do differently."""


def check_labels(program: ClosedJaxpr, inputs: Sequence[Labels], has_nan: bool) -> list[Labels]:
    """The labels of its results, or `LabelsMatterError`. `has_nan` is for the labelled inputs."""

    def rule(eqn: JaxprEqn, operands: list[Labels]) -> list[Labels]:
        if not any(operands):
            return [()] * len(eqn.outvars)
        if eqn.primitive.name in interpreter.CUSTOM_DERIVATIVES:
            return check_labels(eqn.params["call_jaxpr"], operands, has_nan)
        if objection := _objection(eqn, operands[0], has_nan):
            raise LabelsMatterError(objection)
        axes = _axes_of_result(eqn, operands)
        return [tuple(axes) if any(a is not None for a in axes) else ()] * len(eqn.outvars)

    return interpreter.interpret(program, inputs, lambda _: (), rule, whole=(_VARIANCE,))


def _objection(eqn: JaxprEqn, first: Labels, has_nan: bool) -> str | None:
    """To an operation with a labelled operand. `first` has the labels of its first."""
    name, reduced = eqn.primitive.name, eqn.params.get("axes", ())
    if name in ("cond", "scan", "while"):
        return "uses them in a loop or a branch"
    if first and eqn.params.get("name") == _VARIANCE:
        return "takes a variance"
    if first and name in _INDEXING:
        return "indexes by position"
    if first and has_nan and (reduced or name.startswith("cum")):
        return "sums over NaN"
    if len(first) > 1 and (name == "reshape" or len(reduced) > 1):
        return "treats a whole table as one vector"
    return None


def _axes_of_result(eqn: Any, operands: list[Labels]) -> Sequence[Any]:
    name, params, first = eqn.primitive.name, eqn.params, operands[0]
    shapes = [getattr(var.aval, "shape", ()) for var in eqn.invars]
    axes = [own or (None,) * len(shape) for own, shape in zip(operands, shapes, strict=True)]
    if name == "broadcast_in_dim":
        moved = dict(zip(params["broadcast_dimensions"], first, strict=True))
        return list(map(moved.get, range(len(params["shape"]))))
    if name == "transpose":
        return [first[axis] for axis in params["permutation"]]
    if name == "dot_general":
        return _of_product(*axes, *params["dimension_numbers"])
    if name == "squeeze" or "axes" in params:
        dropped = params["dimensions" if name == "squeeze" else "axes"]
        return [labels for axis, labels in enumerate(first) if axis not in dropped]
    if _is_entrywise(eqn, shapes):
        return list(map(_aligned, zip(*filter(None, axes), strict=True)))
    return ()  # pandas has no such operation, so f cannot have meant pandas' own


def _is_entrywise(eqn: Any, shapes: list[tuple[int, ...]]) -> bool:
    if len(eqn.outvars) != 1 or eqn.primitive.name.startswith(_ASSEMBLING):
        return False
    return all(len(shape) in (0, eqn.outvars[0].aval.ndim) for shape in shapes)


def _of_product(left: Labels, right: Labels, summed: Any, batch: Any) -> list[Any]:
    pairs = zip((*batch[0], *summed[0]), (*batch[1], *summed[1]), strict=True)
    shared = [_aligned((left[i], right[j])) for i, j in pairs]
    free = [
        labels
        for side, own in enumerate((left, right))
        for axis, labels in enumerate(own)
        if axis not in (*summed[side], *batch[side])
    ]
    return shared[: len(batch[0])] + free


def _aligned(axes: Sequence[Any]) -> Any:
    first, *others = [labels for labels in axes if labels is not None] or [None]
    if not all(first.equals(labels) for labels in others):
        raise LabelsMatterError("combines entries whose labels differ")
    return first
