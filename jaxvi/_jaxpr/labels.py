"""Whether a program computes with arrays what it would with the pandas objects they came from.

pandas aligns operands by their labels, indexes by label, sums a table by columns, skips NaN, and
divides a variance by n − 1. So this follows each axis's labels through the program, and objects
where one of those could matter.
"""

import functools
from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvi._jaxpr import interpreter

Labels = tuple[Any, ...]  # for each axis a pandas `Index` or None; empty if no axis has labels

_INDEXING = frozenset("dynamic_slice gather rev slice split unstack".split())  # noqa: SIM905


class LabelsMatterError(ValueError):
    """Its text says what the program does that pandas would do otherwise."""


def check_labels(program: ClosedJaxpr, inputs: Sequence[Labels], has_nan: bool) -> None:
    """Raise `LabelsMatterError`, or not. `has_nan` says whether a labelled input holds NaN."""
    calls = {eqn.params.get("name") for eqn in interpreter.equations(program)}
    objection = "sums over NaN" if has_nan else "takes a variance" if "_var" in calls else None
    interpreter.interpret(program, inputs, lambda _: (), functools.partial(_rule, objection))


def _rule(objection_to_sums: str | None, eqn: JaxprEqn, operands: list[Labels]) -> list[Labels]:
    name, params, first = eqn.primitive.name, eqn.params, operands[0] if operands else ()
    if not any(operands):
        return [()] * len(eqn.outvars)
    if first and name in _INDEXING:
        raise LabelsMatterError("indexes by position")
    if first and objection_to_sums and ("axes" in params or name.startswith("cum")):
        raise LabelsMatterError(objection_to_sums)
    if len(first) > 1 and (name == "reshape" or len(params.get("axes", ())) > 1):
        raise LabelsMatterError("treats a whole table as one vector")
    shapes: list[tuple[int, ...]] = [getattr(var.aval, "shape", ()) for var in eqn.invars]
    axes = [own or (None,) * len(shape) for own, shape in zip(operands, shapes, strict=True)]
    if name == "broadcast_in_dim":
        moved = dict(zip(params["broadcast_dimensions"], first, strict=True))
        result = list(map(moved.get, range(len(params["shape"]))))
    elif name == "transpose":
        result = [first[axis] for axis in params["permutation"]]
    elif name == "dot_general":
        result = _of_product(*axes, *params["dimension_numbers"])
    elif "axes" in params:
        result = [labels for axis, labels in enumerate(first) if axis not in params["axes"]]
    else:  # entry by entry; or a function of JAX's alone, to which no labels apply
        rank = len(getattr(eqn.outvars[0].aval, "shape", ())) if eqn.outvars else 0
        result = list(map(_aligned, zip(*(own for own in axes if len(own) == rank), strict=True)))
    is_labelled = any(labels is not None for labels in result)
    return [
        tuple(result) if is_labelled and len(getattr(var.aval, "shape", ())) == len(result) else ()
        for var in eqn.outvars
    ]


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
