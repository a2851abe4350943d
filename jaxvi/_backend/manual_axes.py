"""Solving inside a user's `shard_map`.

There every array's type says which mesh axes it varies over, and a loop's carry must keep its
type. A solve never communicates, so it drops those marks on the way in and restores them after.
That is needed from JAX 0.10 on.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvi._arrays import PyTree


def ignoring_manual_axes(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return fn(*arguments)
    axes = frozenset().union(*map(_varying, jax.tree.leaves(arguments)))
    if not axes:
        return fn(*arguments)

    def forget(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        # A real cast first, whose transpose sums the gradient of a shared parameter.
        missing = tuple(axes - _varying(leaf))
        return _mark.bind(
            lax.pcast(leaf, missing, to="varying") if missing else leaf, axes=frozenset()
        )

    return jax.tree.map(
        functools.partial(_mark.bind, axes=axes), fn(*jax.tree.map(forget, arguments))
    )


def _varying(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def _marked_type(aval: Any, *, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Array, operand: Any, *, axes: frozenset[Any]) -> list[Array]:
    return [_mark.bind(cotangent, axes=operand.aval.manual_axis_type.varying)]


_mark = Primitive("jaxvi_mark_varying")
_mark.def_impl(lambda x, axes: x)
_mark.def_abstract_eval(_marked_type)
mlir.register_lowering(_mark, lambda context, x, axes: [x])
ad.deflinear2(_mark, _transpose)
batching.defvectorized(_mark)
