"""Branches and loops that stay cheap under `vmap`.

In every version of JAX, a `cond` on a batched predicate runs both branches.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxvi._arrays import T, tree_where


@custom_vmap
def max_over_batch(value: Array) -> Array:
    """The largest value among the instances of every enclosing `vmap`.

    The result is not batched, so a `cond` or `switch` on it runs one branch, where a
    batched one would run them all.
    """
    return jnp.max(value)


@max_over_batch.def_vmap
def _reduce_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return max_over_batch(jnp.max(value) if size else jnp.zeros((), value.dtype)), False


@custom_vmap
def count_over_batch(flag: Array) -> Array:
    """For how many instances of the innermost `vmap` it is true. The result is not batched."""
    return flag.astype(jnp.int32)


count_over_batch.def_vmap(lambda size, batched, flags: (jnp.sum(flags, 0, jnp.int32), False))


def cond_any(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`, else `otherwise`; skipped unless some instance needs it."""

    return lax.cond(
        max_over_batch(condition),
        lambda: keep_other_lanes(condition, compute(), otherwise),
        lambda: otherwise,
    )


def once_if(condition: Array, update: Callable[[T], T], state: T) -> T:
    """A branch around a large state, as a loop: that works in place, where `cond` would copy."""
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], update(c[1])), (condition, state))[1]


def keep_other_lanes(condition: Array, new: T, old: T) -> T:
    """`new`, in a branch that runs only if `condition` holds for some lane; `old` for others."""
    kept = _keep_other_lanes(condition, new, old)
    # A leaf that is handed through untouched is never copied.
    return jax.tree.map(lambda a, b, lanes: a if a is b else lanes, new, old, kept)


@custom_vmap
def _keep_other_lanes(condition: Array, computed: T, otherwise: T) -> T:
    """Without a batch, a branch that runs is wanted, and there is nothing to select."""
    return computed


@_keep_other_lanes.def_vmap
def _select_lanes(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    selected = jax.vmap(tree_where, axes, axis_size=size)(*arguments)
    return selected, jax.tree.map(lambda _: True, selected)


@custom_vmap
def broadcast_carry(carry: T) -> T:
    """Under `vmap`, batches a loop's whole carry. JAX would trace the loop until it found that."""
    return carry


@broadcast_carry.def_vmap
def _spread_over_lanes(size: int, batched: list[Any], carry: Any) -> tuple[Any, Any]:
    def spread(leaf: Array, flag: bool) -> Array:
        return leaf if flag else lax.broadcast(leaf, (size,))

    carry = broadcast_carry(jax.tree.map(spread, carry, batched[0]))
    return carry, jax.tree.map(lambda _: True, carry)


@custom_vmap
def is_vmapped(value: Array) -> Array:
    """Whether some enclosing `vmap` runs over `value`."""
    return jnp.array(False)


is_vmapped.def_vmap(lambda size, batched, value: (jnp.array(batched[0]), False))
