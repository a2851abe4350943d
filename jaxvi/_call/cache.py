"""What is kept between calls: recent programs, and the last trace around each jitted f."""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")

#: A compiled solve takes about 1,300 memory mappings, of the 65,530 that Linux allows.
_SIZE = 32

_JITTED = type(jax.jit(abs))
_last_traces: weakref.WeakKeyDictionary[Any, tuple[Any, ...]] = weakref.WeakKeyDictionary()


class StaticIndexArgs:
    """The parameters of one call that may hold indices, and which a sparsity pattern rests on."""

    def __init__(self, values: list[Any]) -> None:
        self._values = values  # None for the other parameters
        self.read: dict[int, np.ndarray | None] = {}

    def __call__(self, place: int) -> np.ndarray | None:
        if place not in self.read:
            value = self._values[place]
            self.read[place] = None if value is None else np.array(value)
        return self.read[place]

    def match(self, read: dict[int, np.ndarray | None]) -> bool:
        pairs = ((self._values[place], old) for place, old in read.items())
        return all(a is b if a is None or b is None else np.array_equal(a, b) for a, b in pairs)


class _Entry(NamedTuple):
    code: int  # the hash of the name, which is quicker to compare
    name: Hashable
    indices: dict[int, np.ndarray | None]
    value: Any


class Cache(Generic[T]):
    """A name may have several entries, made from different indices."""

    def __init__(self) -> None:
        self._entries: collections.deque[_Entry] = collections.deque(maxlen=_SIZE)
        self._lock = threading.Lock()

    def find(self, name: Hashable, indices: StaticIndexArgs) -> T | None:
        code = hash(name)
        with self._lock:
            for place, entry in enumerate(self._entries):
                if entry.code == code and entry.name == name and indices.match(entry.indices):
                    del self._entries[place]
                    self._entries.appendleft(entry)
                    return entry.value
        return None

    def add(self, name: Hashable, indices: StaticIndexArgs, value: T) -> None:
        with self._lock:
            self._entries.appendleft(_Entry(hash(name), name, indices.read, value))


def is_jitted(f: Any) -> bool:
    return isinstance(f, _JITTED)


def once_for_each_trace(f: Any, arguments: Any, key: Any, compute: Callable[[], T]) -> T:
    """`compute()`, which depends only on `key`, and on the jitted f's trace on `arguments`."""
    if (known := _last_traces.get(f)) is not None:
        last_key, jaxpr, result = known
        if last_key == key and jaxpr is f.trace(*arguments).jaxpr:
            return result
    result = compute()
    _last_traces[f] = key, f.trace(*arguments).jaxpr, result
    return result
