"""Feeding a batch to the device in chunks: for bounded memory, every core, and Ctrl-C."""

import concurrent.futures
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX's LU runs on, so that it can be limited)
from threadpoolctl import ThreadpoolController

from jaxvi._arrays import PyTree
from jaxvi._backend.compiler import core_count
from jaxvi._batch.devices import Placement
from jaxvi._batch.instances import Batch
from jaxvi._progress import progress_bar

_CHUNK_BYTES = 2**24
_CHUNK_WORK = 2**18  # sized so that a typical chunk takes tens of milliseconds
_THREADED_SIZE = 400  # past this, one instance keeps several cores busy by itself


def run_in_chunks(
    run: Callable[[Any], PyTree], batch: Batch, placement: Placement, progress: bool
) -> PyTree:
    """Apply the compiled `run` to equal slices of the batch, and join the results."""
    one_cpu = placement.mesh is None and placement.platform == "cpu"
    small = batch.program.size <= _THREADED_SIZE
    threads = core_count() if one_cpu and small and not batch.program.verbose else 1
    size, chunk_size = batch.size, _chunk_size(batch, placement, threads)
    device = placement.devices[0] if placement.mesh is None else None
    x64 = jnp.result_type(float) == jnp.float64

    def run_slice(chunk: Batch) -> PyTree:
        # These settings are each thread's own.
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(run(chunk.inputs))

    def run_from(start: int) -> PyTree:
        # The last chunk reaches back, so that every chunk has the shape that was compiled.
        first = min(start, size - chunk_size)
        results = run_slice(batch.transform(lambda leaf: leaf[first : first + chunk_size]))
        return jax.tree.map(lambda x: (np.asarray(x) if one_cpu else x)[start - first :], results)

    with progress_bar(size, progress, " instances") as advance:
        if chunk_size == size:
            results = run_slice(batch)
            advance(size)
            return results
        batch = batch.transform(_on_host if one_cpu else lambda leaf: leaf, _on_device)
        starts = range(0, size, chunk_size)
        with _mapper(threads) as mapper:
            # The first chunk of a new shape goes alone, or every thread would compile a copy.
            alone = int(chunk_size not in batch.program.chunk_sizes)
            results = itertools.chain(
                map(run_from, starts[:alone]), _later(mapper, run_from, starts[alone:])
            )
            pieces = []
            for start, piece in zip(starts, results, strict=True):
                pieces.append(piece)
                advance(min(chunk_size, size - start))
        batch.program.chunk_sizes.add(chunk_size)
    if not one_cpu:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
    with jax.default_device(device):
        return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *pieces))


def _later(mapper: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Any]:
    """A pool's `map` starts its work at once; this waits for the first request."""
    yield from mapper(*arguments)


def _on_host(leaf: Any) -> Any:
    """A NumPy view, whose slices cost nothing."""
    return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.extended) else np.asarray(leaf)


def _on_device(leaf: Any) -> Any:
    """So that a large shared array is transferred once, not for each chunk."""
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.size > 1024 else leaf


def _chunk_size(batch: Batch, placement: Placement, threads: int) -> int:
    mesh, unknowns = placement.mesh, batch.program.size
    if mesh is not None and mesh.explicit_axes:
        return batch.size  # explicitly sharded arrays cannot be sliced
    if placement.platform == "cpu":
        work = 4 + unknowns**2 + unknowns**3 // 50
        limit = max(1, min(_CHUNK_WORK // work, _CHUNK_BYTES // max(batch.instance_bytes, 1)))
    else:
        limit = 8 * batch.lanes
    limit *= len(placement.devices)
    if batch.size >= 8 * threads * limit:
        return limit  # large batches of every size then share one compilation
    if 32 * batch.size <= limit:
        return batch.size  # too little work to pay for threads
    return -(-batch.size // (threads * -(-batch.size // (threads * limit))))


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
