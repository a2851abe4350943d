"""Separating the user's functions and arguments into arrays and what is static."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree

_CONCRETE_VALUE_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | int | float | complex)


def abstract(leaf: Any, batched: bool = False) -> jax.ShapeDtypeStruct:
    """The type of a leaf, or of one instance of it."""
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape[batched:], aval.dtype, weak_type=aval.weak_type)


@dataclasses.dataclass(frozen=True)
class Static:
    """A leaf that is part of the program, compared by value if it can be, else by identity."""

    value: Any = dataclasses.field(compare=False)
    key: Hashable

    @classmethod
    def of(cls, value: Any) -> "Static":
        if is_array(value):
            value = np.array(value)
            return cls(value, (value.shape, value.dtype, value.tobytes()))
        try:
            hash(value)
        except TypeError:
            return cls(value, id(value))
        return cls(value, value)


class Closures:
    """Traces functions once, and turns the values that they close over into arguments.

    As arguments, traced values can be differentiated, and large matrices stay out of the
    compiled program. Constant indices stay in it, since sparsity patterns rest on them.
    """

    def __init__(self) -> None:
        self.values: list[Any] = []

    def trace(
        self, name: str, fn: Callable[..., PyTree], *examples: PyTree
    ) -> tuple[Callable[..., PyTree], PyTree]:
        """`fn` as a function of `(values, *arguments)`, and the shape of its result."""
        try:
            closed, result = jax.make_jaxpr(fn, return_shape=True)(*examples)
        except _CONCRETE_VALUE_ERRORS as error:
            raise TypeError(
                f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy or "
                "math, use jnp.where in place of `if`, and close over sizes instead of passing "
                "them in args."
            ) from error
        sources = [self._hoist(constant) for constant in closed.consts]
        jaxpr, structure = closed.jaxpr, jax.tree.structure(result)
        if jaxpr is closed:  # newer JAX keeps the constants in the jaxpr, tracers included
            jaxpr = jaxpr.replace(consts=())

        def converted(values: list[Array], *arguments: PyTree) -> PyTree:
            constants = [s.value if isinstance(s, Static) else values[s] for s in sources]
            results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(structure, results)

        return converted, result

    def _hoist(self, constant: Any) -> int | Static:
        if not isinstance(constant, jax.core.Tracer):
            if not jnp.issubdtype(constant.dtype, jnp.inexact):
                return Static(constant, None)
            with jax.ensure_compile_time_eval():
                constant = jnp.asarray(constant)
        self.values.append(constant)
        return len(self.values) - 1
