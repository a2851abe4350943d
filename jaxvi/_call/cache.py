"""The programs of recent calls. An entry goes when a function that it was made from does."""

import collections
import contextlib
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_SIZE = 64
_VARIANTS = 8  # of one problem, with different index arrays


class Key:
    """Collects what tells programs apart, without keeping any function alive."""

    def __init__(self) -> None:
        self.owners: list[Any] = []
        self.held: list[Any] = []

    def token(self, value: Any) -> Hashable:
        """Functions by identity; other things by value if they can be, else by identity."""
        if inspect.ismethod(value):
            return self._identity(value.__self__), self._identity(value.__func__)
        if type(value).__hash__ not in (object.__hash__, None):
            with contextlib.suppress(TypeError):
                hash(value)
                return value, id(type(value))
        return self._identity(value)

    def structure(self, tree: Any) -> Hashable:
        """A pytree's structure, in which a `Partial` would hold its function."""
        if (node := tree.node_data()) is None:
            return None
        kind, static = node
        if issubclass(kind, jax.tree_util.Partial):
            function = getattr(static, "fun", static)
            return self.token(function), *map(self.structure, tree.children())
        if "Partial" not in str(tree):
            return tree
        leaves = [jax.tree.structure(0)] * len(tree.children())
        shallow = tree.from_node_data_and_children(jax.tree_util.default_registry, node, leaves)
        return shallow, *map(self.structure, tree.children())

    def _identity(self, value: Any) -> Hashable:
        try:
            self.owners.append(weakref.ref(value))
        except TypeError:
            self.held.append(value)
        return id(value)


class StaticIndexArgs:
    """The integer parameters of one call, and which of them a sparsity pattern was read from."""

    def __init__(self, values: list[Any]) -> None:
        self._values = values  # None for what is not a concrete integer array
        self.read: dict[int, np.ndarray | None] = {}

    def __call__(self, place: int) -> np.ndarray | None:
        if place not in self.read:
            value = self._values[place] if place < len(self._values) else None
            self.read[place] = None if value is None else np.array(value)
        return self.read.get(place)

    def match(self, read: dict[int, np.ndarray | None]) -> bool:
        now = [self._values[place] if place < len(self._values) else None for place in read]
        return all(
            a is b if a is None or b is None else np.array_equal(a, b)
            for a, b in zip(now, read.values(), strict=True)
        )


class Cache(Generic[T]):
    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def find(self, name: Hashable, indices: StaticIndexArgs) -> T | None:
        with self._lock:
            if (entry := self._entries.get(name)) is None:
                return None
            self._entries.move_to_end(name)
            return next((value for read, value in entry[0] if indices.match(read)), None)

    def add(self, name: Hashable, key: Key, indices: StaticIndexArgs, value: T) -> None:
        forget: Callable[[Any], Any] = lambda _: self._entries.pop(name, None)  # noqa: E731
        with self._lock:
            watches = [weakref.ref(owner(), forget) for owner in key.owners]
            variants = self._entries.get(name, ([],))[0]
            self._entries[name] = [(indices.read, value), *variants][:_VARIANTS], watches, key.held
            while len(self._entries) > _SIZE:
                self._entries.popitem(last=False)
