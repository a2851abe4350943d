"""How large the terms are that each entry of f was computed from: a running error analysis.

Rounding x, and each operation on the way from x to f(x), changes fᵢ by at most about
ε·sizeᵢ. For f = Ax − b the size is near |A||x|. It also sees the 1 in exp(x) − 1.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxvi import _jaxprs
from jaxvi._arrays import epsilon, finite_or_zero, is_float, probes, tiny, where
from jaxvi.linear.base import Operator

_SUMS = frozenset(("add", "add_any", "cumsum", "reduce_sum", "scatter-add"))
_CHOICES = frozenset(("scatter", "select_n"))
_EXACT = frozenset(("abs", "clamp", "max", "min", "neg"))
# Their results count as data: what follows them need not have a derivative.
_FLAT = frozenset(("ceil", "floor", "round", "sign", "stop_gradient"))
_CAN_UNDERFLOW = frozenset("div erfc exp exp2 integer_pow logistic mul pow square".split())  # noqa: SIM905
_CAN_FADE = frozenset("atan erf erfc exp exp2 expm1 logistic pow tanh".split())  # noqa: SIM905


class _Sized(NamedTuple):
    value: Any
    size: Array | None = None  # None for data, which count as exact


def relative_tolerance(like: Array) -> float:
    """1e-12 in float64, and 1e-6 in float32."""
    return max(1e-12, 8 * epsilon(like))


def smallest_entry(like: Array) -> float:
    """Below this, an entry's rounding error would underflow: 4e-277, or 8e-25 in float32."""
    return tiny(like) / epsilon(like) ** 2


def term_sizes(f: Operator, x: Array, x_size: Array) -> Array:
    rule = functools.partial(_rule, relative_tolerance(x))
    (result,) = _jaxprs.walk(jax.make_jaxpr(f)(x), [_Sized(x, x_size)], _Sized, rule)
    return jnp.zeros_like(x) if result.size is None else result.size


def _rule(tolerance: float, eqn: Any, operands: list[_Sized]) -> list[_Sized]:
    name, values = eqn.primitive.name, [operand.value for operand in operands]
    sizes = {k: operand.size for k, operand in enumerate(operands) if operand.size is not None}
    results = _jaxprs.evaluate(eqn, values)
    if not sizes or name in _FLAT or not any(is_float(var.aval) for var in eqn.outvars):
        return list(map(_Sized, results))

    def changes(at: list[Any], errors: dict[int, Array]) -> list[Array]:
        """The change in each real result, to first order."""

        def moved(changed: dict[int, Array]) -> list[Array]:
            outputs = _jaxprs.evaluate(eqn, [changed.get(k, v) for k, v in enumerate(at)])
            return [output for output in outputs if is_float(output)]

        errors = {k: error.astype(at[k].dtype) for k, error in errors.items()}
        return jax.jvp(moved, ({k: at[k] for k in errors},), (errors,))[1]

    def carry(at: list[Any], errors: dict[int, Array]) -> list[Array]:
        return [finite_or_zero(jnp.abs(change)) for change in changes(at, errors)]

    if name in _jaxprs.MOVES:
        return list(map(_Sized, results, changes(values, sizes)))
    exact, entrywise = name in _CHOICES | _EXACT, _is_entrywise(eqn)
    if name in _CHOICES | _SUMS:
        carried = changes(values, sizes)
    elif name in _jaxprs.PRODUCTS:
        carried = carry([jnp.abs(v) if is_float(v) else v for v in values], sizes)
    elif entrywise:
        carried = [
            functools.reduce(jnp.add, (carry(values, {k: size})[0] for k, size in sizes.items()))
        ]
    else:  # with unknown signs inside, a few trials must do
        trials = {k: probes((3, *size.shape), size.dtype) * size[None] for k, size in sizes.items()}
        carried = [jnp.max(change, 0) for change in jax.vmap(lambda e: carry(values, e))(trials)]

    remaining, sized = iter(carried), []
    for result in results:
        size = next(remaining) if is_float(result) else None
        if size is not None and not exact:
            own = _own_error(name, result, operands) if entrywise else _whole_error(eqn, result)
            # A part of f that runs in float32 is held to float32's tolerance.
            coarse = result.dtype == jnp.float32 and relative_tolerance(result) > tolerance
            size += own * (relative_tolerance(result) / tolerance) if coarse else own
        if size is not None:  # what has overflowed is not exact, whatever it leads to
            size = where(jnp.isfinite(result), finite_or_zero(size), 1)
        sized.append(_Sized(result, size))
    return sized


def _is_entrywise(eqn: Any) -> bool:
    if eqn.primitive.multiple_results or any(jaxprs_in_params(eqn.params)):
        return False
    shape = eqn.outvars[0].aval.shape
    mixes = eqn.primitive.name in ("fft", "triangular_solve", "cholesky")
    return not mixes and all(
        v.aval.ndim == 0
        or (
            v.aval.ndim == len(shape)
            and all(a in (1, b) for a, b in zip(v.aval.shape, shape, strict=True))
        )
        for v in eqn.invars
    )


def _whole_error(eqn: Any, result: Array) -> Array:
    """A branch, a loop or a function with its own derivative may give 0 only because it faded."""
    inside = (one for inner in jaxprs_in_params(eqn.params) for one in _jaxprs.equations(inner))
    if not any(one.primitive.name in _CAN_FADE for one in inside):
        return jnp.abs(result)
    return where(result == 0, smallest_entry(result), jnp.abs(result))


def _own_error(name: str, result: Array, operands: list[_Sized]) -> Array:
    """An operation rounds unless its operands are exact, or it is a function's value at 0."""
    error, inexact = jnp.abs(result), jnp.zeros(result.shape, bool)
    for operand in operands:
        inexact |= False if operand.size is None else operand.size > 0
    if len(operands) == 1:
        inexact &= operands[0].value != 0
    if name in _CAN_UNDERFLOW:
        vanished = result == 0
        for operand in operands:
            vanished &= operand.value != 0
        error = where(vanished, smallest_entry(error), error)
    return where(inexact, error, 0)
