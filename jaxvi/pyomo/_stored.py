"""A converted model's f, as version 0.1 pickled it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.pyomo._program import CompiledRows, Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelFunction:
    """Its q is a plain `Box`. On a bound an equation's row pushes inwards, unless it is 0."""

    program: Program = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    constants: Any
    signs: Any
    equation_bounds: Any

    def __call__(self, x: Array, *args: Any) -> Array:
        fx = CompiledRows(self.program, self.shapes, self.constants)(x, *args)
        fx *= jnp.asarray(self.signs, fx.dtype)
        lower, upper = self.equation_bounds or (-jnp.inf, jnp.inf)
        return jnp.where(((x <= lower) & (fx > 0)) | ((x >= upper) & (fx < 0)), -fx, fx)
