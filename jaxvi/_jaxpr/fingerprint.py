"""Whether two traces are the same program, so that one compilation serves both.

Equal fingerprints imply equal values. What cannot be compared counts as different, which costs a
compilation and never gives a wrong answer.
"""

import contextlib
import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxvi._jaxpr import interpreter

_PLAIN = frozenset((type(None), bool, int, float, complex, str))

# JAX keeps the trace of a jitted function, so the same one comes back in every call.
_known: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def fingerprint(program: Jaxpr | ClosedJaxpr) -> Hashable:
    """Of its operations, types and constants. Custom derivative rules are left out."""
    jaxpr, constants = interpreter.parts(program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def read(atom: Any) -> Hashable:
        return (atom.aval, _of_array(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [*(var.aval for var in inputs), *map(_of_array, constants)]
    for eqn in jaxpr.eqns:
        parts.append((eqn.primitive, eqn.ctx, _of_params(eqn), *map(read, eqn.invars)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    return frozenset([(*parts, *map(read, jaxpr.outvars))])  # unlike a tuple, it keeps its hash


def _of_params(eqn: JaxprEqn) -> Hashable:
    if eqn.primitive.name in interpreter.CUSTOM_DERIVATIVES:
        return _of_value(eqn.params["call_jaxpr"]), eqn.params["num_consts"]
    return *eqn.params, *map(_of_value, eqn.params.values())


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and (
        jnp.issubdtype(value.dtype, jax.dtypes.extended) or not value.is_fully_addressable
    ):
        return _Identity(value)
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _of_value(value: Any, enclosing: tuple[Any, ...] = ()) -> Hashable:
    """Of an operation's parameter. `enclosing` has the functions in whose closures it lies."""
    if type(value) in _PLAIN or (isinstance(value, tuple) and _PLAIN.issuperset(map(type, value))):
        return repr(value)  # which tells 1 from True and 0.0 from −0.0, and equates NaNs
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if (known := _known.get(value)) is None:
            known = _known[value] = fingerprint(value)
        return known
    if isinstance(value, jax.stages.Traced):
        return _of_value(value.jaxpr)
    if isinstance(value, types.FunctionType) and value not in enclosing:
        return _of_function(value, enclosing)
    # A callback may read or write a list or an array when it runs, so a copy of that will not do.
    in_callback = bool(enclosing) and not (enclosing[-1].__module__ or "").startswith("jax.")
    if in_callback and isinstance(value, list | dict | np.ndarray):
        return _Identity(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _of_array(value)
    if (members := _members(value)) is not None:
        return type(value), *(_of_value(member, enclosing) for member in members)
    if not in_callback or isinstance(value, types.MethodType | np.dtype):
        with contextlib.suppress(TypeError):
            hash(value)
            return id(type(value)), value
    return _Identity(value)


def _members(value: Any) -> Any:
    """What a container, or one of JAX's wrappers, consists of. None for anything else."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if not type(value).__module__.startswith("jax."):
        return None
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    is_operation = hasattr(value, "in_avals") and hasattr(value, "params")  # as `searchsorted`'s
    return (value.in_avals, value.params) if is_operation else None


def _of_function(fn: types.FunctionType, enclosing: tuple[Any, ...]) -> Hashable:
    """A callback that is defined inside f is a new object in each trace, with the same code."""
    try:
        closure = _Closure(fn)
    except ValueError:  # a variable that has no value yet
        return _Identity(fn)
    held = *closure.values, fn.__defaults__, *(fn.__kwdefaults__ or {}).values()
    return fn.__code__, _Identity(fn.__globals__), closure, _of_value(held, (*enclosing, fn))


class _Closure:
    """Equal to no other once one of its variables has been assigned to, as that of a loop is.

    A compiled program calls the first trace's callback, which reads the variable as it then is.
    """

    def __init__(self, fn: types.FunctionType) -> None:
        self._cells = fn.__closure__ or ()
        self.values = [cell.cell_contents for cell in self._cells]

    def __hash__(self) -> int:
        return len(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Closure) and self._is_unchanged() and other._is_unchanged()

    def _is_unchanged(self) -> bool:
        try:
            return all(c.cell_contents is v for c, v in zip(self._cells, self.values, strict=True))
        except ValueError:  # the variable was deleted
            return False


class _Identity:
    """Equal only for the same object, which it keeps alive so that its `id` is not used again."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value
