"""Feeding a batch to the device in chunks: for bounded memory, every core, and Ctrl-C."""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX's LU runs on, so that it can be limited)
from threadpoolctl import ThreadpoolController

from jaxvi._arrays import PyTree
from jaxvi._devices import Devices, platform_of
from jaxvi._schedules import Batch

_CHUNK_BYTES = 2**24
_CHUNK_WORK = 2**16  # in units of about a microsecond for each step
_THREADED_SIZE = 400  # past this, one instance keeps several cores busy by itself


def run_in_chunks(
    run: Callable[[Any], PyTree], batch: Batch, devices: Devices, progress: bool
) -> PyTree:
    """Apply the compiled `run` to equal slices of the batch, and join the results."""
    one_cpu = len(devices) == 1 and platform_of(devices) == "cpu"
    small = batch.program.model.layout.size <= _THREADED_SIZE
    threads = _core_count() if one_cpu and small and not batch.program.verbose else 1
    size, width = batch.size, _chunk_width(batch, devices, threads)
    if one_cpu:  # slices of a NumPy view cost nothing
        batch = batch.transform(np.asarray, lambda leaf: jax.device_put(leaf, devices[0]))
    x64 = jnp.result_type(float) == jnp.float64

    def run_chunk(start: int) -> PyTree:
        # The last chunk reaches back, so that every chunk has the shape that was compiled.
        first = min(start, size - width)
        with jax.enable_x64(x64):  # a context manager's setting stays in its own thread
            chunk = batch if width == size else batch.transform(lambda x: x[first : first + width])
            results = jax.block_until_ready(run(chunk.inputs))
        if width == size:
            return results
        return jax.tree.map(lambda x: (np.asarray(x) if one_cpu else x)[start - first :], results)

    starts = range(0, size, width)
    pieces = []
    with _progress_bar(size, progress) as advance, _mapper(min(threads, len(starts))) as mapper:
        for start, piece in zip(starts, mapper(run_chunk, starts), strict=True):
            pieces.append(piece)
            advance(min(width, size - start))
    if len(pieces) == 1:
        return pieces[0]
    if one_cpu:
        return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *pieces))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)


def _chunk_width(batch: Batch, devices: Devices, threads: int) -> int:
    platform, unknowns = platform_of(devices), batch.program.model.layout.size
    if platform == "cpu":
        work = 4 + unknowns**2 + unknowns**3 // 50
        most = max(1, min(_CHUNK_WORK * 4 // work, _CHUNK_BYTES // max(batch.instance_bytes, 1)))
    else:
        most = 8 * batch.lanes(platform)
    most *= len(devices)
    if batch.size >= 8 * threads * most:
        return most
    chunks = -(-batch.size // (most * threads)) * threads if batch.size > 64 or most < 256 else 1
    return -(-batch.size // chunks)


def _core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_blas_libraries = functools.cache(ThreadpoolController)
_all_cores = threading.RLock()


@contextlib.contextmanager
def _mapper(threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    if threads == 1:
        yield map
        return
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    # BLAS's own threads would fight with these. Its limit is global, so batches take turns.
    with _all_cores, _blas_libraries().limit(limits=1, user_api="blas"):
        try:
            yield pool.map
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" instances") as bar:
        yield bar.update
