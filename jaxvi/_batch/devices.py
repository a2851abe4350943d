"""Sharing a batch among devices and hosts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxvi._arrays import PyTree, is_staging, is_traced
from jaxvi._backend.meshes import can_shard_over
from jaxvi._batch.instances import Batch


class Placement(NamedTuple):
    """Where a batch runs. Under `jit`, the devices themselves may not be known."""

    devices: tuple[Any, ...] = ()
    mesh: Any = None  # None for one device

    @classmethod
    def on(cls, devices: Sequence[Any]) -> "Placement":
        return cls(tuple(devices), Mesh(np.array(devices), ("instances",)) if devices[1:] else None)

    def sharding(self, split: bool) -> NamedSharding:
        return NamedSharding(
            self.mesh, PartitionSpec(self.mesh.axis_names) if split else PartitionSpec()
        )


def choose_placement(batch: Batch, devices: Sequence[Any] | None) -> Placement:
    """The devices asked for, else those that the inputs were put on, else JAX's default ones."""
    if devices is not None:
        return Placement.on(devices)
    leaves = jax.tree.leaves(batch.inputs)
    if is_staging(leaves):
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves]
        usable = [mesh for mesh in meshes if mesh.size > 1 and not mesh.manual_axes]
        return Placement(mesh=usable[0] if usable else None)
    placed = [leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
    if not placed:
        default = jax.config.jax_default_device  # a device, the name of a platform, or None
        if isinstance(default, jax.Device):
            return Placement.on([default])
        return Placement.on(jax.local_devices(backend=default)[: batch.size])
    widest = max(placed, key=lambda sharding: sharding.num_devices)
    if isinstance(widest, NamedSharding) and widest.num_devices > 1:
        return Placement(tuple(widest.mesh.devices.flat), widest.mesh)
    return Placement.on(sorted(widest.device_set, key=lambda device: device.id))


def move_to_devices(batch: Batch, placement: Placement) -> Batch:
    """Move inputs that were put on other devices to these."""

    def move(leaf: Any) -> Any:
        fixed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        if not fixed or not placement.devices or leaf.sharding.device_set == set(placement.devices):
            return leaf
        return jax.device_put(
            leaf, placement.sharding(False) if placement.mesh else placement.devices[0]
        )

    return batch.transform(move, move)


def shard_over(
    placement: Placement, fn: Callable[..., PyTree], batch: Batch, *stacked: PyTree
) -> PyTree:
    """`fn(batch, *stacked)`, with each device taking an equal share of the instances."""
    mesh, size = placement.mesh, batch.size
    if mesh is None or not can_shard_over(mesh):
        return fn(batch, *stacked)
    split, whole, missing = placement.sharding(True), placement.sharding(False), -size % mesh.size

    def place(leaf: Any, sharding: NamedSharding) -> Any:
        """A mesh with explicit axes wants every move spelled out."""
        explicit = all(kind == AxisType.Explicit for kind in mesh.axis_types)
        return jax.sharding.reshard(leaf, sharding) if explicit else leaf

    def spread(leaf: Any) -> Any:
        if missing:
            leaf = place(leaf, whole)
            leaf = jnp.concatenate([leaf, *[leaf[-1:]] * missing])
        return place(leaf, split)

    results = jax.shard_map(
        lambda inputs, *rest: fn(batch._replace(inputs=inputs), *rest),
        mesh=mesh,
        in_specs=(batch.per_leaf(split.spec, whole.spec), *[split.spec] * len(stacked)),
        out_specs=split.spec,
        check_vma=False,  # loop carries start out the same on every device
    )(
        batch.transform(spread, lambda leaf: place(leaf, whole)).inputs,
        *jax.tree.map(spread, stacked),
    )
    if missing:
        results = jax.tree.map(lambda leaf: place(leaf, whole)[:size], results)
    if len({device.process_index for device in placement.devices}) <= 1:
        return results
    # Every host gets every result, so that each can read and print them.
    return jax.lax.with_sharding_constraint(
        jax.tree.map(lambda leaf: place(leaf, whole), results), whole
    )
