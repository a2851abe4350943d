"""Which rows of f hold an operation that may have saturated or underflowed.

This only ever makes the plateau test stricter. It knows a list of piecewise polynomial
operations, and takes every other one to be able to saturate.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxvi._arrays import is_float, where
from jaxvi._jaxpr import interpreter

_PIECEWISE_POLYNOMIAL = (
    interpreter.DATA_MOVEMENT
    | interpreter.PRODUCTS
    | frozenset(
        """abs add add_any clamp complex cond conj convert_element_type cumsum custom_jvp_call fft
        imag iota jit max min mul neg real reduce_max reduce_min reduce_sum scan scatter-add
        scatter-sub select_n sort square stop_gradient sub while""".split()  # noqa: SIM905
    )
)
_PRODUCTS = interpreter.PRODUCTS | {"integer_pow", "mul", "pow", "square"}
_CAN_UNDERFLOW = frozenset(("div", "integer_pow", "mul", "square"))
_EXACT_AT_ZERO = frozenset("atan div erf exp expm1 log1p pow sin sinh sqrt tanh".split())  # noqa: SIM905


class _Value(NamedTuple):
    array: Any
    depends_on_x: bool = False
    may_saturate: bool = False  # in some entry


def jvp_with_marks(
    f: Callable[[Array], Array], x: Array, direction: Array, marks: Array | bool
) -> tuple[Array, Array]:
    """f(x) and its derivative, to which each such operation adds a tangent of its own if `marks`.

    No value changes. With a direction of 0, the rows whose derivative is not 0 may have saturated.
    One that a mask or a `maximum` has switched off is not among them.
    """
    program = jax.make_jaxpr(f)(x)

    def marked_f(x: Array, mark: Array) -> Array:
        # Each operation gets its own amount, so that those in log(x + 1) − log(x) do not cancel.
        amounts = (mark * (2 + math.sin(k)) for k in itertools.count())
        rule = functools.partial(_evaluate_and_mark, amounts)
        return interpreter.interpret(program, [_Value(x, True)], _Value, rule)[0].array

    zero = jnp.zeros((), x.dtype)
    return jax.jvp(marked_f, (x, zero), (direction, where(marks, 1, zero)))


def _evaluate_and_mark(
    amounts: Iterator[Array], eqn: JaxprEqn, operands: list[_Value]
) -> list[_Value]:
    results = interpreter.evaluate(eqn, [operand.array for operand in operands])
    # A tangent must not reach what f has kept from being differentiated, such as a callback.
    depends_on_x = eqn.primitive.name != "stop_gradient" and any(v.depends_on_x for v in operands)
    may_saturate = any(operand.may_saturate for operand in operands)
    for k, result in enumerate(results):
        if depends_on_x and (doubt := _where_in_doubt(eqn, operands, result)) is not False:
            results[k] = _with_tangent(result, where(doubt, next(amounts), 0))
            may_saturate |= _can_saturate(eqn)
    return [_Value(v, depends_on_x and is_float(v), may_saturate) for v in results]


@jax.custom_jvp
def _with_tangent(value: Array, amount: Array) -> Array:
    return value


_with_tangent.defjvp(lambda values, d: (values[0], d[0] + d[1].astype(d[0].dtype)))


def _where_in_doubt(eqn: JaxprEqn, operands: list[_Value], result: Array) -> Any:
    name = eqn.primitive.name
    if not is_float(result):
        return False
    factors = operands[:1] if name == "pow" else operands
    if name in _PRODUCTS and all(v.may_saturate for v in factors):
        return True  # a product of zeros would pass on no tangent
    if _can_saturate(eqn) and (name != "div" or operands[1].depends_on_x):
        return operands[0].array != 0 if name in _EXACT_AT_ZERO else True
    if name in _CAN_UNDERFLOW:
        return functools.reduce(jnp.logical_and, [v.array != 0 for v in operands], result == 0)
    return False


def _can_saturate(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "integer_pow":
        return eqn.params["y"] < 0
    if name == "scatter":
        return eqn.params["update_jaxpr"] is not None
    if name in _PIECEWISE_POLYNOMIAL:
        inside = (interpreter.parts(inner)[0].eqns for inner in jaxprs_in_params(eqn.params))
        return any(map(_can_saturate, itertools.chain.from_iterable(inside)))
    return any(hasattr(var.aval, "dtype") and is_float(var.aval) for var in eqn.outvars)
