"""Forward derivatives for a function that has only reverse ones, such as one with `odeint`.

No version of JAX can apply `jvp` to a `custom_vjp`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvi._arrays import PyTree, is_float
from jaxvi._backend.precision import at_full_precision


def forward_differentiable(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function. Its JVP forms the dense Jacobian, a row at a time, and multiplies."""
    wrapped = jax.custom_jvp(fn)

    @at_full_precision
    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and is_float(leaves[index])
        }

        places = list(moving)

        @forward_differentiable  # for second derivatives, and for a constraint's gradient
        def jacobian_at(*leaves: Any) -> PyTree:
            def of_moving(moved: dict[int, Array]) -> PyTree:
                merged = [moved.get(*item) for item in enumerate(leaves)]
                return fn(*jax.tree.unflatten(structure, merged))

            return jax.jacrev(of_moving)({index: leaves[index] for index in places})

        def product(value: Array, blocks: dict[int, Array]) -> Array:
            terms = (jnp.tensordot(blocks[k], change, change.ndim) for k, change in moving.items())
            return sum((term.astype(value.dtype) for term in terms), jnp.zeros_like(value))

        values = wrapped(*primals)
        return values, jax.tree.map(product, values, jacobian_at(*leaves))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
