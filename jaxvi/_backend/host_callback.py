"""Calling a host library from a compiled solve, and keeping its factors between calls."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

HostSolve = Callable[[np.ndarray, float], np.ndarray]


class Assembler(Protocol):
    """Whatever a library can reuse between matrices of one pattern."""

    def factorise(self, *arrays: np.ndarray) -> HostSolve: ...


class HostCallback:
    """Solves systems that are given by a few arrays, and factorises only when those change.

    A callback must be pure, so each call brings the whole system, and factors are only a cache.
    """

    def __init__(self, new_assembler: Callable[[], Assembler]) -> None:
        self._new_assembler = new_assembler
        self._idle: list[tuple[Assembler, Sequence[np.ndarray], HostSolve]] = []
        self._lock = threading.Lock()

    def solve(self, arrays: Sequence[Array], rhs: Array, rtol: Array | float) -> Array:
        numbers = [array.ravel() for array in (*arrays, jnp.asarray(rtol, rhs.dtype), rhs)]
        return lax.platform_dependent(*numbers, cpu=self._in_place, default=self._by_copy)

    def _in_place(self, *numbers: Array) -> Array:
        """In jaxlib 0.10, `pure_callback` can deadlock on a CPU: it runs on a thread of XLA's
        pool, and waits there for a copy that needs another."""

        def callback(_: Any, result: Any, *buffers: Any) -> None:
            np.asarray(result)[:] = self._answer(*map(np.asarray, buffers))

        return buffer_callback(callback, numbers[-1], vmap_method="sequential")(*numbers)

    def _by_copy(self, *numbers: Array) -> Array:
        """As bits, since the callback's thread may not share this one's float64 setting."""
        dtype, bits = numbers[-1].dtype, [lax.bitcast_convert_type(v, jnp.uint32) for v in numbers]

        def callback(*bits: Array) -> np.ndarray:
            answer = self._answer(*(np.ascontiguousarray(b).ravel().view(dtype) for b in bits))
            return answer.view(np.uint32).reshape(bits[-1].shape)

        like = jax.ShapeDtypeStruct(bits[-1].shape, jnp.uint32)
        solution = jax.pure_callback(callback, like, *bits, vmap_method="sequential")
        return lax.bitcast_convert_type(solution, dtype)

    def _answer(self, *numbers: np.ndarray) -> np.ndarray:
        *system, rtol, rhs = numbers
        with np.errstate(all="ignore"):
            return self._solve(system, rhs.astype(float), float(rtol[0])).astype(rhs.dtype)

    def _solve(self, system: list[np.ndarray], rhs: np.ndarray, rtol: float) -> np.ndarray:
        """Failure gives NaN, since raising would lose the whole batch."""
        if rtol == np.inf or not rhs.any():  # an instance that has ended asks for nothing
            return np.zeros_like(rhs)
        with self._lock:
            same = [all(map(np.array_equal, system[::-1], kept[::-1])) for _, kept, _ in self._idle]
            idle = self._idle.pop(int(np.argmax(same))) if self._idle else None
        if idle is None or not any(same):
            if not all(np.isfinite(array).all() for array in (*system, rhs)):
                self._idle.extend([idle] if idle else [])
                return np.full_like(rhs, np.nan)
            assembler, idle = self._new_assembler() if idle is None else idle[0], None
            system = [array.copy() for array in system]
            idle = assembler, system, assembler.factorise(*(np.asarray(a, float) for a in system))
        try:
            return idle[2](rhs, rtol)
        finally:
            self._idle.append(idle)
