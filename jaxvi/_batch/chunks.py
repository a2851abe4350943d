"""Feeding a batch to the device in chunks: for bounded memory, every core, and Ctrl-C."""

import concurrent.futures
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._batch import schedules
from jaxvi._batch.devices import Placement
from jaxvi._batch.host_driver import solve_in_stages, starts_with_first
from jaxvi._batch.instances import Batch
from jaxvi._batch.vmap_rule import solve_many
from jaxvi._progress import progress_bar
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule

_CHUNK_BYTES = 2**24
_CHUNK_WORK = 2**20  # a typical chunk takes tens of milliseconds, and its overhead one or two
_THREADED_SIZE = 400  # past this, one instance keeps several cores busy by itself


def run_in_chunks(batch: Batch, placement: Placement, progress: bool) -> Solution:
    """Solve slices of one `width`, each for `chunk_size` new instances, and join the results."""
    program, size = batch.program, batch.size
    one_cpu = placement.mesh is None and program.on_cpu
    threads = core_count() if one_cpu and program.size <= _THREADED_SIZE else 1
    threads = 1 if program.verbose else threads
    schedule = schedules.choose_schedule(batch)
    is_sequential = one_cpu and schedule == Schedule.SEQUENTIAL
    compiled: set[int] = program.memoise(
        (_fixed_width, batch.batched, placement, is_sequential), set
    )
    width = chunk_size = _chunk_size(batch, placement, threads)
    if placement.mesh is None:
        if one_cpu and not is_sequential:  # or a chunk would get another schedule than the batch
            chunk_size = max(chunk_size, schedules.MIN_LANES)
        width = _fixed_width(chunk_size, compiled, is_sequential)
        chunk_size = min(chunk_size, width) if is_sequential else width
    if one_cpu or chunk_size < size:
        batch = batch.transform(_on_host if one_cpu else lambda leaf: leaf, _on_device)
    if size < width:  # f is given only the data of real instances
        batch = batch.transform(lambda leaf: leaf[np.arange(width) % size])
    device = placement.devices[0] if placement.mesh is None else None
    is_whole = size == chunk_size == width
    x64 = jnp.result_type(float) == jnp.float64

    def run_from(start: int) -> Solution:
        # The last chunk overlaps the one before, so that each has the width that was compiled.
        first = min(start, batch.size - width)
        wanted = slice(start - first, min(start + chunk_size, size) - first)
        chunk = (
            batch if batch.size == width else batch.transform(lambda v: v[first : first + width])
        )
        with jax.enable_x64(x64), jax.default_device(device):  # these are each thread's own
            if is_sequential or (one_cpu and starts_with_first(program, is_batch=True)):
                results = jax.block_until_ready(solve_in_stages(chunk, wanted, schedule))
            else:
                solve = program.jit(solve_many, batch.batched, placement)
                results = jax.block_until_ready(solve(chunk.inputs))
            if is_whole:
                return jax.tree.map(_as_jax_array, results)
        return jax.tree.map(lambda x: (np.asarray(x) if one_cpu else x)[wanted], results)

    starts, pieces = range(0, size, chunk_size), []
    with (
        progress_bar(size, progress, " instances") as advance,
        _mapper(min(threads, len(starts))) as mapper,
    ):
        # The first chunk of a new width goes alone, or every thread would compile a copy.
        alone = int(width not in compiled)
        results = itertools.chain(
            map(run_from, starts[:alone]), _later(mapper, run_from, starts[alone:])
        )
        for start, piece in zip(starts, results, strict=True):
            pieces.append(piece)
            advance(min(chunk_size, size - start))
    compiled.add(width)
    if is_whole:
        return pieces[0]
    if not one_cpu:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
    with jax.default_device(device):
        return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *pieces))


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _fixed_width(size: int, compiled: set[int], is_sequential: bool) -> int:
    """One of a few widths, so that a chunk of a slightly different size compiles nothing.

    The sequential schedule skips the padding. Lockstep does not, and so gets less of it.
    """
    least, most = (size / 4, 8 * size) if is_sequential else (size, 1.5 * size)
    if near := [width for width in tuple(compiled) if least <= width <= most]:
        return min(near, key=lambda width: abs(width - size))
    power = 2 ** (size - 1).bit_length()
    unit = power if is_sequential else max(1, power // 8)  # which pads by at most a quarter
    return -(-size // unit) * unit


def _later(mapper: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Any]:
    """A pool's `map` starts its work at once; this waits for the first request."""
    yield from mapper(*arguments)


def _as_jax_array(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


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
    if batch.program.on_cpu:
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


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX's LU runs on)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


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
