"""From the user's pytrees, terms and constraints to a problem on flat vectors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import PyTree
from jaxvi._problem import Problem
from jaxvi._solution import Multipliers
from jaxvi._tracing import Closures, Static, abstract
from jaxvi.linear.base import LinearSolver, Operator, Unknowns
from jaxvi.linear.choice import default_solver
from jaxvi.terms.base import Term
from jaxvi.terms.intervals import NonNegative, Zero
from jaxvi.terms.product import Layout, Product
from jaxvi.terms.prox import Prox


class Parts(NamedTuple):
    """Everything that defines a problem, apart from the start."""

    f: Callable[..., PyTree]
    q: PyTree
    args: tuple[Any, ...]
    inequalities: Callable[..., PyTree] | None
    equalities: Callable[..., PyTree] | None


class Data(NamedTuple):
    """The arrays of a problem: what a solution can be differentiated by."""

    leaves: list[Array]  # of `Parts`
    closed_over: list[Array]


def is_term(node: Any) -> bool:
    return isinstance(node, Term)


class Model:
    """The static side of a problem. The flat vector holds x, then λ, then μ."""

    def __init__(
        self,
        structure: Any,
        leaves: tuple[Static | jax.ShapeDtypeStruct, ...],
        x: PyTree,
        linear_solver: LinearSolver | None,
        closures: Closures,
    ) -> None:
        self._structure, self._leaves, self._x = structure, leaves, x
        self.dtype = jax.tree.leaves(x)[0].dtype
        self._types = [leaf for leaf in leaves if not isinstance(leaf, Static)]
        shell = self._parts(self._types)
        self._proxes = [
            self._trace_prox(closures, index, block) if isinstance(term, Prox) else None
            for index, (term, block) in enumerate(self._checked_terms(shell.q))
        ]
        self._f, _ = closures.trace("f", self._call_f, x, self._types)
        self._constraints, shapes = {}, {}
        for name in Multipliers._fields:
            if getattr(shell, name) is not None:
                call = functools.partial(self._call_constraint, name)
                self._constraints[name], shapes[name] = closures.trace(name, call, x, self._types)
        self._multipliers = Multipliers(*map(shapes.get, Multipliers._fields))
        blocks, self._unknowns = jax.tree.flatten((x, self._multipliers))
        self.layout = Layout(tuple(block.shape for block in blocks))
        unknowns = self._describe(Data(self._types, list(map(abstract, closures.values))))
        self.linear = (linear_solver or default_solver(unknowns)).prepare(unknowns)

    def problem(self, data: Data) -> Problem:
        return Problem(lambda z: self._flat_f(z, data), self._product(data), self.linear)

    def flatten_start(self, x0: list[Any]) -> Array:
        zeros = [jnp.zeros(shape, self.dtype) for shape in self.layout.shapes[len(x0) :]]
        return self.layout.join([jnp.asarray(leaf, self.dtype) for leaf in x0] + zeros)

    def unflatten(self, z: Array) -> tuple[PyTree, Multipliers | None]:
        x, multipliers = self._unknowns.unflatten(self.layout.split(z))
        return x, multipliers if self._constraints else None

    def _parts(self, arrays: list[Any]) -> Parts:
        remaining = iter(arrays)
        return self._structure.unflatten(
            [leaf.value if isinstance(leaf, Static) else next(remaining) for leaf in self._leaves]
        )

    def _flat_f(self, z: Array, data: Data, with_f: bool = True) -> Array:
        """f, or with constraints the KKT map (f + ∇gᵀλ + ∇hᵀμ, −g, −h)."""
        x, multipliers = self.unflatten(z)
        value = self._f(data.closed_over, x, data.leaves)
        if not with_f:
            value = jax.tree.map(jnp.zeros_like, x)
        slacks = []
        for name, constraint in self._constraints.items():
            level, pull_back = jax.vjp(
                lambda x, g=constraint: g(data.closed_over, x, data.leaves), x
            )
            value = jax.tree.map(jnp.add, value, pull_back(getattr(multipliers, name))[0])
            slacks.append(jax.tree.map(jnp.negative, level))
        return self.layout.join(jax.tree.leaves((value, slacks)))

    def _product(self, data: Data) -> Product:
        terms = [
            term.astype(self.dtype) if prox is None else Prox(functools.partial(prox, data))
            for term, prox in zip(
                self._terms(self._parts(data.leaves).q), self._proxes, strict=True
            )
        ]
        terms += [NonNegative() for _ in jax.tree.leaves(self._multipliers.inequalities)]
        terms += [Zero() for _ in jax.tree.leaves(self._multipliers.equalities)]
        return Product(self.layout, terms)

    def _terms(self, q: PyTree) -> list[Term]:
        """A term for each leaf of x."""
        terms, structure = jax.tree.flatten(q, is_leaf=is_term)
        try:
            blocks = structure.flatten_up_to(self._x)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"q does not match x0: q has the structure {structure}, which is not a prefix "
                f"of x0's, {jax.tree.structure(self._x)}."
            ) from error
        return [t for t, block in zip(terms, blocks, strict=True) for _ in jax.tree.leaves(block)]

    def _checked_terms(self, q: PyTree) -> list[tuple[Term, jax.ShapeDtypeStruct]]:
        pairs = []
        for term, (path, block) in zip(
            self._terms(q), jax.tree.leaves_with_path(self._x), strict=True
        ):
            term.check_shape(block.shape, "x0" + jax.tree_util.keystr(path))
            pairs.append((term, block))
        return pairs

    def _trace_prox(
        self, closures: Closures, index: int, block: jax.ShapeDtypeStruct
    ) -> Callable[[Data, Array, Array], Array]:
        def call(z: Array, t: Array, arrays: list[Array]) -> Array:
            term: Any = self._terms(self._parts(arrays).q)[index]
            return _like(term.fn(z, t), z, "q: Prox's fn", "z")

        step = jax.ShapeDtypeStruct((), self.dtype)
        prox, _ = closures.trace("q: Prox's fn", call, block, step, self._types)
        return lambda data, z, t: prox(data.closed_over, z, t, data.leaves)

    def _call_f(self, x: PyTree, arrays: list[Array]) -> PyTree:
        parts = self._parts(arrays)
        return _like(parts.f(x, *parts.args), x, "f", "x")

    def _call_constraint(self, name: str, x: PyTree, arrays: list[Array]) -> PyTree:
        parts = self._parts(arrays)
        try:
            levels = getattr(parts, name)(x, *parts.args)
        except (TypeError, ValueError) as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
            raise type(error)(f"{name}(x, *args) failed: {error}") from error
        if isinstance(levels, list) and all(getattr(v, "shape", None) == () for v in levels):
            levels = jnp.array(levels)
        leaves = jax.tree.leaves(levels)
        if not leaves or not all(_is_real(leaf) for leaf in leaves):
            raise TypeError(
                f"{name} must return floating-point values, such as `x.sum() - 1`, not a "
                f"comparison or None; it returned {levels!r}."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), levels)

    def _describe(self, data: Data) -> Unknowns:
        primal_size = sum(leaf.size for leaf in jax.tree.leaves(self._x))

        def opaque_prox(z: Array, data: Data) -> Array:
            pairs = zip(self._proxes, self.layout.split(z), strict=False)
            one = jnp.ones((), self.dtype)
            blocks = [jnp.zeros_like(b) if p is None else p(data, b, one) for p, b in pairs]
            return jnp.pad(self.layout.join(blocks), (0, z.size - primal_size))

        def on_flat(fn: Callable[[PyTree], PyTree]) -> Operator:
            def lifted(z: Array) -> Array:
                x, multipliers = self.unflatten(z)
                image = _like(fn(x), x, "linear_solver: the preconditioner", "x")
                return self.layout.join(jax.tree.leaves((image, multipliers)))

            return lifted

        return Unknowns(
            vector=jax.ShapeDtypeStruct((self.layout.size,), self.dtype),
            primal_size=primal_size,
            parameters=data,
            f=self._flat_f,
            constraint_part=functools.partial(self._flat_f, with_f=False),
            opaque_prox=opaque_prox if any(self._proxes) else None,
            on_flat=on_flat,
        )


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", object), jnp.floating)


def _like(value: PyTree, x: PyTree, name: str, argument: str) -> PyTree:
    """`value` in x's dtype, after checking that it has x's structure and shapes."""
    if isinstance(x, Array) and isinstance(value, list | tuple):
        value = jnp.asarray(value)
    elif type(x) is tuple and isinstance(value, list):
        value = tuple(value)
    have, need = jax.tree.map(jnp.shape, value), jax.tree.map(jnp.shape, x)
    if jax.tree.structure(value) != jax.tree.structure(x) or have != need:
        raise ValueError(
            f"{name} must return one value for each entry of {argument}, in the same structure "
            f"and shape: {argument} has shape {need}, but the result has shape {have}."
            + (" To minimise a function, pass jax.grad of it as f." if name == "f" else "")
        )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        raise TypeError(f"{name} must return real values, not complex ones.")
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), value, x)
