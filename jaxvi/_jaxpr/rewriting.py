"""Writing small matrix products and scatters as sums, which XLA can put in a single kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jaxpr import interpreter

MAX_REDUCTION_SIZE = 4000  # entries of a reduction's operand, past which XLA hands it to a library


def rewrite_fusable(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn`, with its small matrix products and scatters written as sums, which can be fused."""

    def rule(eqn: Any, operands: list[Any]) -> list[Any]:
        replacement = _REPLACEMENTS.get(eqn.primitive.name)
        result = None if replacement is None else replacement(eqn, *map(jnp.asarray, operands))
        return interpreter.evaluate(eqn, operands) if result is None else [result]

    def rewritten(*arguments: Any) -> Array:
        program = jax.make_jaxpr(fn)(*arguments)
        return interpreter.interpret(
            program, jax.tree.leaves(arguments), lambda value: value, rule
        )[0]

    return rewritten


def _product(eqn: Any, left: Array, right: Array) -> Array | None:
    summed, batch = eqn.params["dimension_numbers"]
    result = eqn.outvars[0].aval
    if (
        result.dtype == bool
        or result.size * math.prod(left.shape[axis] for axis in summed[0]) > MAX_REDUCTION_SIZE
    ):
        return None
    factors = []
    for side, factor in enumerate((left, right)):
        own = [k for k in range(factor.ndim) if k not in (*summed[side], *batch[side])]
        place = len(batch[side]) + (0 if side else len(own))
        missing = range(place, place + result.ndim - len(batch[side]) - len(own))
        factor = lax.transpose(factor.astype(result.dtype), (*batch[side], *own, *summed[side]))
        factors.append(lax.expand_dims(factor, tuple(missing)))
    return jnp.sum(
        factors[0] * factors[1], tuple(range(result.ndim, factors[0].ndim)), result.dtype
    )


def _scatter(eqn: Any, operand: Array, indices: Array, updates: Array) -> Array | None:
    applies_a_function = eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None
    if applies_a_function or not 0 < operand.size * updates.size <= MAX_REDUCTION_SIZE:
        return None
    numbers = jnp.arange(operand.size, dtype=jnp.int32)
    targets = interpreter.scatter_targets(eqn, numbers.reshape(operand.shape), indices).ravel()
    hits = numbers[:, None] == targets[None]
    if eqn.primitive.name == "scatter":
        # Of several updates to one entry, the last stands, as in XLA on a CPU.
        chosen = updates.ravel()[::-1][lax.argmax(hits[:, ::-1], 1, jnp.int32)]
        return jnp.where(hits.any(1), chosen, operand.ravel()).reshape(operand.shape)
    if operand.dtype == bool:
        return None
    added = jnp.sum(jnp.where(hits, updates.ravel()[None], 0), 1, operand.dtype)
    return operand + added.reshape(operand.shape)


_REPLACEMENTS: dict[str, Callable[..., Array | None]] = {
    "dot_general": _product,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
