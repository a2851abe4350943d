"""A program with the inputs of many instances."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, dynamic_index, i32, where
from jaxvi._batch.workspace import bytes_per_lane
from jaxvi._call.program import Inputs, Program

_CPU_LANES = 512
_CPU_BYTES = 2**25
_ACCELERATOR_LANES = 2**17
_ACCELERATOR_BYTES = 2**30
#: A step on this much data takes an accelerator about as long as launching its kernels does, so a
#: narrower group would be little quicker.
_NARROW_BYTES = 2**27
#: A narrow group has one lane in so many, so its steps cost little beyond their launches.
_NARROWING = 16


class Lookup(NamedTuple):
    """An input that several instances share, but not all: each takes its own `row` of the table."""

    table: Array
    row: Array


def is_lookup(node: Any) -> bool:
    return isinstance(node, Lookup)


class Batch(NamedTuple):
    program: Program
    batched: tuple[bool, ...]  # for each leaf of `inputs`: whether axis 0 runs over instances
    inputs: Inputs  # in place of an array there may be a `Lookup`, until `select` resolves it

    @property
    def size(self) -> int:
        pairs = zip(jax.tree.leaves(self.inputs), self.batched, strict=True)
        return next(leaf.shape[0] for leaf, flag in pairs if flag)

    @property
    def instance_bytes(self) -> int:
        """The size of one instance's own inputs."""

        def own_bytes(node: Any, flag: Any) -> int:
            leaf = node.table if is_lookup(node) else node
            return math.prod(leaf.shape[1:]) * leaf.dtype.itemsize if flag else 0

        return sum(jax.tree.leaves(self._map(own_bytes)))

    def per_leaf(self, on_batched: Any, on_shared: Any) -> Inputs:
        structure = jax.tree.structure(self.inputs)
        return jax.tree.unflatten(
            structure, [on_batched if flag else on_shared for flag in self.batched]
        )

    def transform(
        self, on_batched: Callable[[Any], Any], on_shared: Callable[[Any], Any] | None = None
    ) -> "Batch":
        leaves, structure = jax.tree.flatten(self.inputs)
        leaves = [
            on_batched(leaf) if flag else leaf if on_shared is None else on_shared(leaf)
            for leaf, flag in zip(leaves, self.batched, strict=True)
        ]
        return self._replace(inputs=jax.tree.unflatten(structure, leaves))

    def select(self, index: Array) -> "Batch":
        def selected(node: Any, flag: Any) -> Any:
            if is_lookup(node):
                return take(node.table, take(node.row, index))
            return take(node, index) if flag else node

        batched = jax.tree.leaves(self._map(lambda _, flag: bool(flag)))
        return Batch(self.program, tuple(batched), self._map(selected))

    def vmap(self, fn: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        """`fn(inputs, *rest)` for every instance at once."""
        axes = self.per_leaf(0, None), *[0] * len(stacked)
        return jax.vmap(fn, axes)(self.inputs, *stacked)

    @property
    def lanes(self) -> int:
        """How many instances to hold at once."""
        if not self.program.on_cpu:
            return self._lanes_within(_ACCELERATOR_BYTES, _ACCELERATOR_LANES)
        return self._lanes_within(_CPU_BYTES, _CPU_LANES)

    @property
    def narrow_lanes(self) -> int:
        """How many lanes finish a group's last instances; 0 if the group does that itself."""
        if self.program.on_cpu:
            return 1
        is_small = self._lanes_within(_NARROW_BYTES, self.lanes) == self.lanes
        return 0 if is_small or self.lanes < 2 * _NARROWING else self.lanes // _NARROWING

    @property
    def can_vmap(self) -> bool:
        """Whether instances may share their evaluations of f."""
        return (not self.program.on_cpu or self.program.vectorises) and self._workspace is not None

    def _lanes_within(self, memory: int, most: int) -> int:
        if not self.can_vmap or self._workspace is None:
            return 1
        return max(1, min(self.size, memory // (self._workspace + self.instance_bytes), most))

    @property
    def _workspace(self) -> int | None:
        flags = tuple(map(bool, self.per_leaf(True, False).parameters))
        key = bytes_per_lane, flags
        return self.program.memoise(key, lambda: bytes_per_lane(self.program, flags))

    def _map(self, fn: Callable[[Any, Any], Any]) -> Inputs:
        """`fn(node, flag)` for each array or `Lookup`, with a flag that is true unless shared."""
        return jax.tree.map(fn, self.inputs, self.per_leaf(True, False), is_leaf=is_lookup)


def indices(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def take(tree: PyTree, index: Array) -> PyTree:
    if index.ndim == 0:
        return jax.tree.map(lambda leaf: dynamic_index(leaf, index), tree)
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, 0, mode="clip"), tree)


def put(tree: PyTree, index: Array, values: PyTree) -> PyTree:
    def into(leaf: Array, new: Array) -> Array:
        if index.ndim == 0:
            return lax.dynamic_update_index_in_dim(
                leaf, new, index, 0, allow_negative_indices=False
            )
        return leaf.at[index].set(new, mode="promise_in_bounds", unique_indices=True)

    return jax.tree.map(into, tree, values)


def true_first(flags: Array) -> tuple[Array, Array]:
    """The indices of the true flags, then of the others; and how many are true."""
    every, so_far = indices(len(flags)), jnp.cumsum(flags, dtype=jnp.int32)
    positions = where(flags, so_far - 1, so_far[-1] + every - so_far)
    return put(every, positions, every), so_far[-1]


def for_each(chosen: Array, result_of: Callable[[Array], PyTree], results: PyTree) -> PyTree:
    """`results`, with those of the `chosen` instances computed one after another."""
    queue, count = true_first(chosen)

    def store(position: Array, results: PyTree) -> PyTree:
        index = take(queue, position)
        return put(results, index, result_of(index))

    return lax.fori_loop(i32(0), count, store, results)
