"""Whether a function is affine in some of its inputs, so that its Jacobian is constant."""

from collections.abc import Sequence

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxvi._arrays import is_float
from jaxvi._jaxpr import interpreter

_CONSTANT, _AFFINE, _OTHER = 0, 1, 2  # an array's degree in those inputs

_LINEAR = interpreter.DATA_MOVEMENT | frozenset(
    """add add_any complex conj convert_element_type cumsum fft imag neg optimization_barrier
    pvary real reduce_sum scatter-add scatter-sub select_n sharding_constraint sub""".split()  # noqa: SIM905
)
_BILINEAR = interpreter.PRODUCTS | {"mul"}


def is_affine(program: Jaxpr | ClosedJaxpr, chosen: Sequence[bool]) -> bool:
    """True only if every result is affine in the `chosen` inputs. False may also mean unknown."""
    degrees = interpreter.interpret(program, list(map(int, chosen)), lambda _: _CONSTANT, _rule)
    return _OTHER not in degrees


def _rule(eqn: JaxprEqn, degrees: list[int]) -> list[int]:
    highest = max(degrees, default=_CONSTANT)
    if highest == _AFFINE and not _is_linear(eqn, degrees):
        highest = _OTHER
    return [highest] * len(eqn.outvars)


def _is_linear(eqn: JaxprEqn, degrees: list[int]) -> bool:
    """An index or a predicate that moves is never affine, so here all of those are constant."""
    name = eqn.primitive.name
    if not all(hasattr(var.aval, "dtype") and is_float(var.aval) for var in eqn.outvars):
        return False
    if name in _BILINEAR:
        return sum(degrees) == _AFFINE
    if name == "div":
        return degrees[1] == _CONSTANT
    if name == "integer_pow":
        return eqn.params["y"] in (0, 1)
    if name == "scatter":
        return eqn.params["update_jaxpr"] is None
    if name == "triangular_solve":
        return degrees[0] == _CONSTANT
    if name == "custom_linear_solve":  # its right-hand sides come after the operators' data
        return not any(degrees[: sum(eqn.params["const_lengths"])])
    return name in _LINEAR
