"""From pytrees, terms and constraints to a problem on flat vectors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import PyTree
from jaxvi._call.statement import Data, Functions, like
from jaxvi._solution import Multipliers
from jaxvi.linear.base import LinearSolver, Operator, Unknowns
from jaxvi.linear.choice import default_solver
from jaxvi.methods.problem import Problem
from jaxvi.terms.intervals import NonNegative, Zero
from jaxvi.terms.product import Layout, Product


class Model:
    """The static side of a problem. The flat vector holds x, then λ, then μ."""

    def __init__(self, functions: Functions, linear_solver: LinearSolver | None) -> None:
        self._functions = functions
        blocks, self._structure = jax.tree.flatten((functions.x, functions.multipliers))
        self.dtype = blocks[0].dtype
        self.layout = Layout(tuple(block.shape for block in blocks))
        unknowns = Unknowns(
            vector=jax.ShapeDtypeStruct((self.layout.size,), self.dtype),
            primal_size=self.layout.offsets[len(functions.terms)],
            parameters=functions.data,
            f=self._flat_f,
            constraint_part=functools.partial(self._flat_f, with_f=False),
            opaque_prox=self._opaque_prox if any(functions.is_prox) else None,
            on_flat=self._on_flat,
        )
        self.linear = (linear_solver or default_solver(unknowns)).prepare(unknowns)

    def problem(self, data: Data) -> Problem:
        multipliers = self._functions.multipliers
        terms = [term(data) for term in self._functions.terms]
        terms += [NonNegative() for _ in jax.tree.leaves(multipliers.inequalities)]
        terms += [Zero() for _ in jax.tree.leaves(multipliers.equalities)]
        q = Product.of(self.layout, terms, self.dtype)
        return Problem(lambda z: self._flat_f(z, data), q, self.linear)

    def flatten_start(self, x0: list[Any]) -> Array:
        zeros = [jnp.zeros(shape, self.dtype) for shape in self.layout.shapes[len(x0) :]]
        return self.layout.join([jnp.asarray(leaf, self.dtype) for leaf in x0] + zeros)

    def unflatten(self, z: Array) -> tuple[PyTree, Multipliers | None]:
        x, multipliers = jax.tree.unflatten(self._structure, self.layout.split(z))
        return x, multipliers if self._functions.constraints else None

    def flatten(self, x: PyTree, multipliers: PyTree) -> Array:
        return self.layout.join(jax.tree.leaves((x, multipliers)))

    def _flat_f(self, z: Array, data: Data, with_f: bool = True) -> Array:
        """f, or with constraints the KKT map (f + ∇gᵀλ + ∇hᵀμ, −g, −h)."""
        x, multipliers = self.unflatten(z)
        value = self._functions.f(data, x) if with_f else jax.tree.map(jnp.zeros_like, x)
        slacks = []
        for name, constraint in self._functions.constraints.items():
            level, pull_back = jax.vjp(functools.partial(constraint, data), x)
            value = jax.tree.map(jnp.add, value, pull_back(getattr(multipliers, name))[0])
            slacks.append(jax.tree.map(jnp.negative, level))
        return self.flatten(value, slacks)

    def _opaque_prox(self, z: Array, data: Data) -> Array:
        blocks = self.layout.split(z)
        images = list(map(jnp.zeros_like, blocks))
        for index, is_prox in enumerate(self._functions.is_prox):
            if is_prox:
                term: Any = self._functions.terms[index](data)
                images[index] = term.fn(blocks[index], jnp.ones((), self.dtype))
        return self.layout.join(images)

    def _on_flat(self, preconditioner: Callable[[PyTree], PyTree]) -> Operator:
        def lifted(z: Array) -> Array:
            x, multipliers = self.unflatten(z)
            image = like(preconditioner(x), x, "linear_solver: the preconditioner", "x")
            return self.flatten(image, multipliers)

        return lifted
