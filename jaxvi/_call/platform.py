"""The platform that a call's program is built for.

That decides its schedule and its linear solver, and so only its speed: any program runs anywhere.
"""

from collections.abc import Sequence
from typing import Any

import jax

from jaxvi._arrays import PyTree, is_traced


def _committed_devices(tree: PyTree) -> set[Any]:
    arrays = (v for v in jax.tree.leaves(tree) if isinstance(v, jax.Array) and not is_traced(v))
    return set().union(*(array.sharding.device_set for array in arrays if array.committed))


def runs_on_cpu(inputs: PyTree, devices: Sequence[Any] | None) -> bool:
    """By the devices asked for, else those that the inputs were put on, else JAX's default."""
    if devices is not None:
        listed = isinstance(devices, Sequence) and len(devices) > 0
        if not listed or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    default = jax.config.jax_default_device or jax.default_backend()
    device = next(iter(devices or _committed_devices(inputs)), default)
    return (device if isinstance(device, str) else device.platform) == "cpu"
