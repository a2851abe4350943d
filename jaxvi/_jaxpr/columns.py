"""Columns of a linear map that is only known as a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import dynamic_index, where
from jaxvi._jaxpr import interpreter


def columns_of(apply: Callable[[Array], Array], like: Array, chosen: Array | None = None) -> Array:
    """Row k is the image of unit vector `chosen[k]`, or by default of unit vector k.

    Where that vector, or a slice of it, meets a matrix, the column is read off. A product with
    all the unit vectors would cost more than the LU that follows.
    """
    program, every = jax.make_jaxpr(apply)(like), jnp.arange(like.size, dtype=jnp.int32)

    def column(index: Array) -> Array:
        unit = (every == index).astype(like.dtype)
        slices = [(unit, index)]  # each with the place of the 1, which may lie outside it

        def rule(eqn: Any, operands: list[Any]) -> list[Any]:
            for side, operand in enumerate(operands):
                place = next((place for known, place in slices if known is operand), None)
                if place is None:
                    continue
                if eqn.primitive is lax.slice_p and eqn.params["strides"] in (None, (1,)):
                    (part,) = interpreter.evaluate(eqn, operands)
                    slices.append((part, place - eqn.params["start_indices"][0]))
                    return [part]
                if eqn.primitive is lax.dot_general_p and operand.size:
                    summed = eqn.params["dimension_numbers"][0][1 - side]
                    if summed:
                        found = _entries_at(jnp.asarray(operands[1 - side]), place, *summed)
                        return [found.astype(eqn.outvars[0].aval.dtype)]
            return interpreter.evaluate(eqn, operands)

        return interpreter.interpret(program, [unit], lambda value: value, rule)[0]

    return jax.vmap(column)(every if chosen is None else chosen)


def _entries_at(matrix: Array, place: Array, axis: int) -> Array:
    return where((place >= 0) & (place < matrix.shape[axis]), dynamic_index(matrix, place, axis), 0)
