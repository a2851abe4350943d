"""Small array helpers shared by every layer."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike, DTypeLike

PyTree = Any
T = TypeVar("T")

_SHORT_LAST_AXIS, _SHORT_AXIS = 8, 32
_MAX_SERIAL_SUM = 2048

# Traced once for each set of types, and then no call for JAX to lower or XLA to undo.
_inlined = functools.partial(jax.jit, inline=True)

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


@_inlined
def where(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Array:
    """`jnp.where`, whose hundreds of calls would be a fifth of the time to lower a solve."""
    with jax.disable_jit():
        return jnp.where(condition, if_true, if_false)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | int | float | complex)


def abstract(leaf: Any, batched: bool = False) -> jax.ShapeDtypeStruct:
    """The type of a leaf, or of one instance of it."""
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape[batched:], aval.dtype, weak_type=aval.weak_type)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging(tree: PyTree) -> bool:
    """Whether a call on `tree` is being traced, as it is under `jit` even for constants."""
    if is_traced(tree):
        return True
    return get_opaque_trace_state() != _UNTRANSFORMED and is_traced(jnp.negative(np.int32(0)))


def broadcast_prefix(prefix: PyTree, tree: PyTree, is_leaf: Callable[[Any], bool]) -> list[Any]:
    """For each leaf of `tree`, the leaf of `prefix` above it."""
    found: list[Any] = []
    jax.tree.map(
        lambda leaf, below: found.extend([leaf] * len(jax.tree.leaves(below))),
        prefix,
        tree,
        is_leaf=is_leaf,
    )
    return found


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@_inlined
def norm(v: Array) -> Array:
    return jnp.sqrt(sum_of(v * v))


@jax.jit  # not inlined, so that the lowered program holds it once
def safe_norm(v: Array) -> Array:
    """`norm`, without squares that overflow, or underflow to a false 0."""
    size = norm_inf(v)
    return size * norm(v / safe_divisor(size))


def reduce_unrolled(axis: int, combine: Any, v: Array) -> Array:
    """Reduce an axis to length 1 with a ufunc.

    A short axis is written out, which fuses and vectorises. XLA's reduction does neither, and
    from 4,096 entries, those of a `vmap` included, it goes to a library that is slow at this.
    """
    is_last = axis % v.ndim == v.ndim - 1
    if not 0 < v.shape[axis] <= (_SHORT_LAST_AXIS if is_last else _SHORT_AXIS):
        return combine.reduce(v, axis, keepdims=True)
    return functools.reduce(combine, jnp.split(v, v.shape[axis], axis))


def largest(*vectors: Array) -> tuple[Array, ...]:
    """The largest entry of each, none of which is negative. For flags, whether any is set."""
    return _reduce_together([jnp.maximum] * len(vectors), vectors)


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each. For flags, whether any is set."""
    return _reduce_together([jnp.add] * len(vectors), vectors)


def any_of(flags: Array) -> Array:
    return largest(flags.ravel())[0]


def all_of(flags: Array) -> Array:
    return ~any_of(~flags)


def sum_of(v: Array) -> Array:
    """`jnp.sum`, in one kernel unless a tree of partial sums would be faster and more accurate."""
    return sums(v.ravel())[0] if v.size <= _MAX_SERIAL_SUM else jnp.sum(v, dtype=v.dtype)


def mean_of(v: Array) -> Array:
    return sum_of(v) / v.size


def sums_and_largest(summed: Sequence[Array], others: Sequence[Array]) -> tuple[Array, ...]:
    """`sum_of` each of the first vectors, then `largest` of the others; in one kernel if it can."""
    if summed[0].size > _MAX_SERIAL_SUM:
        return *map(sum_of, summed), *(largest(*others) if others else ())
    combines = [jnp.add] * len(summed) + [jnp.maximum] * len(others)
    return _reduce_together(combines, (*summed, *others))


def _reduce_together(combines: list[Any], vectors: tuple[Array, ...]) -> tuple[Array, ...]:
    """In one kernel. XLA gives a long reduction of a single vector three."""

    def pairwise(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(combine(*pair) for combine, *pair in zip(combines, a, b, strict=True))

    if len(vectors) > 1:
        return lax.reduce(vectors, tuple(np.zeros((), v.dtype) for v in vectors), pairwise, (0,))
    (combine,), (v,) = combines, vectors
    if v.size > _SHORT_AXIS:  # so it gets a partner of 0, which must be used to stay
        return (combine(*_reduce_together([combine, jnp.minimum], (v, jnp.abs(v)))),)
    if v.dtype == bool:
        return (jnp.any(v),)
    return (jnp.max(v) if combine is jnp.maximum else jnp.sum(v, dtype=v.dtype),)


@_inlined
def safe_divisor(v: Array) -> Array:
    """v where it is positive, and otherwise 1."""
    return where(v > 0, v, 1)


@_inlined
def norm_inf(v: Array) -> Array:
    return largest(jnp.abs(v).ravel())[0]


@_inlined
def finite_or_zero(v: Array) -> Array:
    return where(jnp.isfinite(v), v, 0)


def i32(n: ArrayLike) -> Array:
    return jnp.asarray(n, jnp.int32)


def dynamic_index(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing without the kernels that JAX adds for a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def tree_where(condition: Array | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` with a scalar condition, over pytrees."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def hash_uniform(shape: tuple[int, ...], dtype: DTypeLike, seed: Array | int = 0) -> Array:
    """Repeatable values spread over [-1, 1]; compiles far faster than `jax.random`."""
    bits = jnp.asarray(seed).astype(jnp.uint32) + 1
    for axis in range(len(shape)):
        bits = bits * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return (bits >> 8).astype(dtype) * 2.0**-23 - 1


def probe_vectors(shape: tuple[int, ...], dtype: DTypeLike, seed: Array | int = 0) -> Array:
    """Values near ±1, uneven so that they do not cancel in a row like (1, -1)."""
    return _probe_vectors(shape, jnp.dtype(dtype), i32(seed))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _probe_vectors(shape: tuple[int, ...], dtype: DTypeLike, seed: Array) -> Array:
    values = hash_uniform(shape, dtype, seed)
    return values / 2 + where(values < 0, -0.75, 0.75).astype(dtype)
