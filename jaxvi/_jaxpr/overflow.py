"""Whether arithmetic on some integer inputs can overflow, which in JAX wraps round silently.

This is interval arithmetic, with one interval for a whole array. It does not enter loops or
branches.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxvi._jaxpr import interpreter

# These are right modulo 2³², so an overflow does no harm until another operation reads the result.
# JAX's `n**k` relies on that, in squares that it then discards.
_MODULAR = frozenset("add integer_pow mul neg select_n square sub".split())  # noqa: SIM905
_MAX_BITS = 70  # beyond every integer type, so larger numbers need not be told apart
_SELECTING = interpreter.DATA_MOVEMENT | frozenset(
    "clamp convert_element_type max min reduce_max reduce_min select_n sort".split()  # noqa: SIM905
)


class Interval(NamedTuple):
    """It holds an integer array's values. If nothing is known of them, it is [0, 0]."""

    low: int = 0
    high: int = 0
    source: str = ""  # the name of an input that the array depends on, and that is being watched

    @classmethod
    def of(cls, value: Any, source: str = "") -> "Interval":
        if isinstance(value, int):
            return cls(value, value, source)
        if isinstance(value, jax.core.Tracer) or not _is_integer(jnp.result_type(value)):
            return cls()
        array = np.asarray(value)
        return cls(int(array.min()), int(array.max()), source) if array.size else cls()

    @property
    def magnitude(self) -> int:
        return max(self.high, -self.low)

    def fits(self, dtype: Any) -> bool:
        limits = np.iinfo(np.int8 if dtype == np.bool_ else dtype)
        return limits.min <= self.low and self.high <= limits.max


def find_overflow(program: ClosedJaxpr, inputs: Sequence[Interval]) -> Interval | None:
    """The first result that depends on a watched input, and may not fit its type."""
    found: list[Interval] = []

    def rule(eqn: Any, operands: list[Interval]) -> list[Interval]:
        if eqn.primitive.name not in _MODULAR:
            pairs = zip(operands, eqn.invars, strict=True)
            found.extend(v for v, var in pairs if v.source and not v.fits(var.aval.dtype))
        dtype = getattr(eqn.outvars[0].aval, "dtype", float) if eqn.outvars else float
        if not (_is_integer(dtype) or dtype == np.bool_):
            return [Interval()] * len(eqn.outvars)
        source = next((operand.source for operand in operands if operand.source), "")
        ends = (_truth_values if dtype == np.bool_ else _extremes)(eqn, operands)
        low, high = (max(-(2**_MAX_BITS), min(end, 2**_MAX_BITS)) for end in (min(ends), max(ends)))
        return [Interval(low, high, source)] * len(eqn.outvars)

    interpreter.interpret(program, inputs, Interval.of, rule)
    return found[0] if found else None


def _truth_values(eqn: Any, operands: list[Interval]) -> list[int]:
    if eqn.primitive.name == "ne" and all(operand.low == operand.high for operand in operands):
        return [int(operands[0].low != operands[1].low)]
    return [0, 1]


def _extremes(eqn: Any, operands: list[Interval]) -> list[int]:
    """Numbers among which are a lower and an upper bound on the result."""
    name, params = eqn.primitive.name, eqn.params
    if name == "iota":
        return [0, params["shape"][params["dimension"]]]
    if not operands:
        return [0]
    a, b = operands[0], operands[-1]  # the same, if there is only one
    if name == "add":
        return [a.low + b.low, a.high + b.high]
    if name == "sub":
        return [a.low - b.high, a.high - b.low]
    if name == "neg":
        return [-a.low, -a.high]
    if name in ("mul", "square", "dot_general"):
        return [_term_count(eqn) * u * v for u in (a.low, a.high) for v in (b.low, b.high)]
    if name in ("reduce_sum", "cumsum"):
        return [a.low, a.high, _term_count(eqn) * a.low, _term_count(eqn) * a.high]
    if name in ("integer_pow", "reduce_prod", "cumprod"):
        largest = a.magnitude ** min(params.get("y", _term_count(eqn)), _MAX_BITS)
        return [-largest if a.low < 0 else 0, largest]
    if name in ("abs", "div", "rem"):
        largest = a.magnitude // max(b.low, 1) if name == "div" else b.magnitude
        return [-largest if min(a.low, b.low) < 0 else 0, largest]
    if name == "shift_right_logical" and min(a.low, b.low) >= 0:
        return [a.low >> b.high, a.high >> b.low]
    if name == "and" and min(a.low, b.low) >= 0:
        return [a.low & b.low] if (a.low, b.low) == (a.high, b.high) else [0, min(a.high, b.high)]
    if name in ("gather", "dynamic_slice"):
        return [a.low, a.high]
    if name in _SELECTING:
        data = operands[1:][max(a.low, 0) : a.high + 1] if name == "select_n" else operands
        return [end for operand in data for end in (operand.low, operand.high)] or [0]
    return [0]


def _term_count(eqn: Any) -> int:
    """How many entries a reduction or a product combines into one; otherwise 1."""
    params = eqn.params
    if eqn.primitive.name == "dot_general":
        axes = params["dimension_numbers"][0][0]
    else:
        axes = params.get("axes", [params["axis"]] if "axis" in params else [])
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)


def _is_integer(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.integer)
