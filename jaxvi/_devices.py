"""Sharing a batch among devices and hosts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvi._arrays import PyTree, is_traced
from jaxvi._schedules import Batch

Devices = tuple[Any, ...]

_AXIS = "instances"


def choose_devices(batch: Batch, given: Sequence[Any] | None) -> Devices:
    """The devices asked for, else those that the inputs were put on, else this host's."""
    if given is not None:
        if (
            not isinstance(given, Sequence)
            or not given
            or not all(isinstance(d, jax.Device) for d in given)
        ):
            raise TypeError(f"devices must be a list such as jax.devices(), not {given!r}.")
        return tuple(given)
    leaves = jax.tree.leaves(batch.inputs)
    if is_traced(leaves):
        return ()  # the enclosing transformation decides
    placed = [x.sharding for x in leaves if isinstance(x, jax.Array) and x.committed]
    if placed:
        widest = max(placed, key=lambda sharding: sharding.num_devices)
        return tuple(sorted(widest.device_set, key=lambda device: device.id))
    return tuple(jax.local_devices()[: batch.size])


def platform_of(devices: Devices) -> str:
    return devices[0].platform if devices else jax.default_backend()


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def adopt(batch: Batch, devices: Devices) -> Batch:
    """Restate sharded inputs on this module's mesh, whichever mesh they came with."""

    def onto(split: bool) -> Callable[[Any], Any]:
        sharding = NamedSharding(_mesh(devices), PartitionSpec(_AXIS if split else None))
        whole = NamedSharding(_mesh(devices), PartitionSpec())

        def move(leaf: Any) -> Any:
            if is_traced(leaf) or not isinstance(leaf, jax.Array) or not leaf.committed:
                return leaf
            return jax.device_put(leaf, sharding if split else whole)

        return move

    return batch.transform(onto(batch.size % len(devices) == 0), onto(False))


def across(devices: Devices, fn: Callable[..., PyTree], batch: Batch, *stacked: PyTree) -> PyTree:
    """`fn(batch, *stacked)`, with each device taking an equal share of the instances."""
    if len(devices) <= 1:
        return fn(batch, *stacked)
    mesh, size = _mesh(devices), batch.size

    def pad(leaf: Any) -> Any:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], -size % len(devices), 0)])

    split = PartitionSpec(_AXIS)
    results = jax.shard_map(
        lambda inputs, *rest: fn(batch._replace(inputs=inputs), *rest),
        mesh=mesh,
        in_specs=(batch.per_leaf(split, PartitionSpec()), *[split] * len(stacked)),
        out_specs=split,
        check_vma=False,  # loop carries start out the same on every device
    )(batch.transform(pad).inputs, *jax.tree.map(pad, stacked))
    results = jax.tree.map(lambda leaf: leaf[:size], results)
    if len({device.process_index for device in devices}) == 1:
        return results
    # Every host gets every result, so that each can read and print them.
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
