"""Whether arithmetic on some integer inputs can overflow, which in JAX wraps round silently."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvi._jaxpr import interpreter

_NO_LARGER = interpreter.DATA_MOVEMENT | frozenset(
    "abs convert_element_type max min neg reduce_max reduce_min select_n sort".split()  # noqa: SIM905
)


class Bound(NamedTuple):
    """On the absolute values of an integer array. It is 0 if nothing is known."""

    largest: int = 0
    source: str = ""  # the name of an input that it depends on, and that is being watched

    @classmethod
    def of(cls, value: Any, source: str = "") -> "Bound":
        if isinstance(value, int):
            return cls(abs(value), source)
        if isinstance(value, jax.core.Tracer) or not jnp.issubdtype(
            jnp.result_type(value), jnp.integer
        ):
            return cls()
        array = np.asarray(value)
        return cls(max(int(array.max(initial=0)), -int(array.min(initial=0))), source)


def find_overflow(program: ClosedJaxpr, inputs: Sequence[Bound]) -> Bound | None:
    """The first result that depends on a watched input, and may not fit its type."""
    found: list[Bound] = []

    def rule(eqn: JaxprEqn, operands: list[Bound]) -> list[Bound]:
        dtype = getattr(eqn.outvars[0].aval, "dtype", bool) if eqn.outvars else bool
        if found or not jnp.issubdtype(dtype, jnp.signedinteger):
            return [Bound()] * len(eqn.outvars)
        source = next((operand.source for operand in operands if operand.source), "")
        bound = Bound(_largest(eqn, [operand.largest for operand in operands]), source)
        if source and bound.largest > np.iinfo(dtype).max:
            found.append(bound)
        return [bound] * len(eqn.outvars)

    interpreter.interpret(program, inputs, Bound.of, rule)
    return found[0] if found else None


def _largest(eqn: Any, operands: list[int]) -> int:
    name, params = eqn.primitive.name, eqn.params
    if name == "iota":
        return params["shape"][params["dimension"]]
    if name in ("add", "sub"):
        return sum(operands)
    if name == "mul":
        return math.prod(operands)
    if name in ("integer_pow", "square"):
        return operands[0] ** params.get("y", 2)
    if name in ("reduce_sum", "cumsum", "dot_general"):
        summed = params["dimension_numbers"][0][0] if name == "dot_general" else params.get("axes")
        axes = [params["axis"]] if summed is None else summed
        return math.prod(operands) * math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)
    return max(operands, default=0) if name in _NO_LARGER else 0
