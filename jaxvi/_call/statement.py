"""Checking and tracing what the user wrote: f, the constraints, and q."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import PyTree, broadcast_prefix
from jaxvi._call.tracing import Closures, Static, abstract
from jaxvi._solution import Multipliers
from jaxvi.terms.base import Term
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

    leaves: list[Any]  # of `Parts`
    closed_over: list[Any]


class Functions(NamedTuple):
    """The parts as functions of `Data`. They keep nothing of the call that they came from."""

    f: Callable[[Data, PyTree], PyTree]
    constraints: dict[str, Callable[[Data, PyTree], PyTree]]
    terms: list[Callable[[Data], Term]]  # one for each leaf of x
    is_prox: list[bool]
    x: PyTree  # shapes, as are the next two
    multipliers: Multipliers
    data: Data


def is_term(node: Any) -> bool:
    return isinstance(node, Term)


def trace_functions(
    structure: Any, leaves: tuple[Static | jax.ShapeDtypeStruct, ...], x: PyTree, closures: Closures
) -> Functions:
    """`structure` and `leaves` describe a `Parts`, and x holds the unknowns' shapes."""
    types = [leaf for leaf in leaves if not isinstance(leaf, Static)]
    dtype = jax.tree.leaves(x)[0].dtype

    def parts(arrays: Any) -> Parts:
        remaining = iter(arrays)
        return jax.tree.unflatten(
            structure,
            [leaf.value if isinstance(leaf, Static) else next(remaining) for leaf in leaves],
        )

    def trace(name: str, fn: Callable[..., PyTree], *examples: PyTree) -> tuple[Any, PyTree]:
        traced, result = closures.trace(
            name, lambda arrays, *rest: fn(parts(arrays), *rest), types, *examples
        )
        return functools.partial(_call_with_data, traced), result

    blocks, shell = jax.tree.leaves_with_path(x), parts(types)
    slots = _term_for_each_leaf(parts(map(_Slot, range(len(types)))).q, x)
    terms: list[Callable[[Data], Term]] = []
    for index, (term, (path, block)) in enumerate(
        zip(_term_for_each_leaf(shell.q, x), blocks, strict=True)
    ):
        term.check_shape(block.shape, "x0" + jax.tree_util.keystr(path))
        if isinstance(term, Prox):
            step = jax.ShapeDtypeStruct((), dtype)
            prox, _ = trace("q: Prox's fn", functools.partial(_call_prox, x, index), block, step)
            terms.append(functools.partial(_rebuild_prox, prox))
        else:
            terms.append(functools.partial(_rebuild_term, slots[index], dtype))

    f, _ = trace("f", lambda parts, x: like(parts.f(x, *parts.args), x, "f", "x"), x)
    constraints, shapes = {}, {}
    for name in Multipliers._fields:
        if getattr(shell, name) is not None:
            constraints[name], shapes[name] = trace(
                name, functools.partial(_call_constraint, name), x
            )
    return Functions(
        f=f,
        constraints=constraints,
        terms=terms,
        is_prox=[isinstance(slot, Prox) for slot in slots],
        x=x,
        multipliers=Multipliers(*map(shapes.get, Multipliers._fields)),
        data=Data(types, list(map(abstract, closures.values))),
    )


def like(value: PyTree, x: PyTree, name: str, argument: str) -> PyTree:
    """`value` in x's dtype, after checking that it has x's structure and shapes."""
    if isinstance(x, Array) and isinstance(value, list | tuple):
        value = jnp.asarray(value)
    elif type(x) in (tuple, list) and type(value) in (tuple, list):
        value = type(x)(value)
    have, need = jax.tree.map(jnp.shape, value), jax.tree.map(jnp.shape, x)
    if have != need:
        raise ValueError(
            f"{name} must return one value for each entry of {argument}, in the same structure "
            f"and shape: {argument} has shape {need}, but the result has shape {have}."
            + (" To minimise a function, pass jax.grad of it as f." if name == "f" else "")
        )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        raise TypeError(f"{name} must return real values, not complex ones.")
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), value, x)


class _Slot(int):
    """A place in `Data.leaves`."""


def _call_with_data(traced: Callable[..., PyTree], data: Data, *arguments: PyTree) -> PyTree:
    return traced(data.closed_over, data.leaves, *arguments)


def _rebuild_term(slots: Term, dtype: Any, data: Data) -> Term:
    term = jax.tree.map(lambda leaf: data.leaves[leaf] if isinstance(leaf, _Slot) else leaf, slots)
    return term.astype(dtype)


def _rebuild_prox(prox: Callable[..., Array], data: Data) -> Term:
    return Prox(functools.partial(prox, data))


def _term_for_each_leaf(q: PyTree, x: PyTree) -> list[Any]:
    try:
        return broadcast_prefix(q, x, is_term)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"q does not match x0: its structure {jax.tree.structure(q, is_term)} is not a prefix "
            f"of x0's, {jax.tree.structure(x)}."
        ) from error


def _call_prox(x: PyTree, index: int, parts: Parts, z: Array, t: Array) -> Array:
    return like(_term_for_each_leaf(parts.q, x)[index].fn(z, t), z, "q: Prox's fn", "z")


def _call_constraint(name: str, parts: Parts, x: PyTree) -> PyTree:
    try:
        levels = getattr(parts, name)(x, *parts.args)
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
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
    dtype = jax.tree.leaves(x)[0].dtype
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), levels)


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", object), jnp.floating)
