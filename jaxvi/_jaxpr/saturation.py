"""Which rows of f hold a function that can saturate or underflow.

This reads f's jaxpr, and only ever makes the plateau test stricter. It knows a list of piecewise
polynomial operations, and takes every other one to be able to saturate.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxvi._arrays import is_float, where
from jaxvi._jaxpr import interpreter

_PIECEWISE_POLYNOMIAL = (
    interpreter.MOVES
    | interpreter.PRODUCTS
    | frozenset(
        """abs add add_any clamp complex cond conj convert_element_type cumsum custom_jvp_call fft
        imag iota jit max min mul neg real reduce_max reduce_min reduce_sum scan scatter-add
        scatter-sub select_n sort square stop_gradient sub while""".split()  # noqa: SIM905
    )
)
_DISTURBANCE = 2.0**-10


class _Value(NamedTuple):
    array: Any
    depends_on_x: bool = False


def may_have_saturated(f: Callable[[Array], Array], x: Array) -> Callable[[Array], Array] | None:
    """A function of f(x) that finds those rows; None if there can be none.

    It evaluates f with the result of each such operation disturbed, and sees which rows change.
    So a row that a mask or a `maximum` has switched off is not among them.
    """
    program = jax.make_jaxpr(f)(x)
    if not any(map(_can_saturate, interpreter.equations(program))):
        return None

    def changed_rows(fx: Array) -> Array:
        # Each operation gets its own amount, so that those in log(x + 1) − log(x) do not cancel.
        amounts = (_DISTURBANCE * (2 + math.sin(k)) for k in itertools.count())
        rule = functools.partial(_disturbed, amounts)
        return interpreter.walk(program, [_Value(x, True)], _Value, rule)[0].array != fx

    return changed_rows


def _can_saturate(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "integer_pow":
        return eqn.params["y"] < 0
    if name == "scatter":
        return eqn.params["update_jaxpr"] is not None
    if name in _PIECEWISE_POLYNOMIAL:
        inside = (
            one
            for inner in jaxprs_in_params(eqn.params)
            for one in interpreter.parts(inner)[0].eqns
        )
        return any(map(_can_saturate, inside))
    return any(hasattr(var.aval, "dtype") and is_float(var.aval) for var in eqn.outvars)


def _disturbed(amounts: Iterator[float], eqn: Any, operands: list[_Value]) -> list[_Value]:
    results = interpreter.evaluate(eqn, [operand.array for operand in operands])
    moving = [operand.array for operand in operands if operand.depends_on_x]
    divides_by_data = eqn.primitive.name == "div" and not operands[1].depends_on_x
    if moving and _can_saturate(eqn) and not divides_by_data:
        # A 0 that comes of a 0, as in √0, is exact. Any other may have underflowed.
        exact = eqn.primitive.name in ("div", "pow", "sqrt") and operands[0].array == 0
        results = [
            where(exact, result, result + next(amounts) * (1 + jnp.abs(result))).astype(
                result.dtype
            )
            if is_float(result)
            else result
            for result in results
        ]
    return [_Value(result, bool(moving)) for result in results]
