"""A program with the inputs of many instances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree
from jaxvi._call.program import Inputs, Program

_CPU_LANES = 512
_CPU_BYTES = 2**25
_ACCELERATOR_LANES = 2**15
_ACCELERATOR_BYTES = 2**30


class Batch(NamedTuple):
    program: Program
    batched: tuple[bool, ...]  # for each leaf of `inputs`: whether axis 0 runs over instances
    inputs: Inputs

    @property
    def size(self) -> int:
        return len(self._batched_leaves()[0])

    @property
    def instance_bytes(self) -> int:
        """The size of one instance's own inputs."""
        return sum(leaf.size * leaf.dtype.itemsize for leaf in self._batched_leaves()) // self.size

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
        return self.transform(lambda leaf: take(leaf, index))

    def vmap(self, fn: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        """`fn(inputs, *rest)` for every instance at once."""
        axes = self.per_leaf(0, None), *[0] * len(stacked)
        return jax.vmap(fn, axes)(self.inputs, *stacked)

    def vmap_loop(self, fn: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        return self.vmap(lambda inputs, *rest: fn(self.program.loop(inputs), *rest), *stacked)

    def lanes(self, platform: str) -> int:
        """How many instances to hold at once."""
        program = self.program
        working = program.linear.workspace_size(program.size) * program.traced.dtype.itemsize
        cpu = platform == "cpu"
        if cpu and not program.vectorises:
            return 1
        fit = (_CPU_BYTES if cpu else _ACCELERATOR_BYTES) // (working + self.instance_bytes)
        return max(1, min(self.size, fit, _CPU_LANES if cpu else _ACCELERATOR_LANES))

    def _batched_leaves(self) -> list[Any]:
        leaves = jax.tree.leaves(self.inputs)
        return [leaf for leaf, flag in zip(leaves, self.batched, strict=True) if flag]


def take(tree: PyTree, index: Array) -> PyTree:
    if index.ndim == 0:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), tree)
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, 0, mode="clip"), tree)
