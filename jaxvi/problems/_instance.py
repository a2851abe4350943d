"""The form that every ready-made model takes."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array


class Instance(NamedTuple):
    """The first four arguments of `solve`. A pytree, so it can be built under `vmap`."""

    f: Callable[..., Array]
    q: Any
    x0: Any
    args: tuple[Any, ...]


def require_size(name: str, value: int, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
