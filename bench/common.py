"""Timing and printing for the benchmarks. Importing it switches JAX to float64."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from numpy.typing import ArrayLike

jax.config.update("jax_enable_x64", True)

DATA = Path(__file__).parent / "data"  # for other people's problems, which git ignores
Timed = tuple[float, Any]  # seconds, and the result


def keep_to_one_core() -> None:
    """Start again on one core, before any library has sized its threads. Linux only."""
    if hasattr(os, "sched_getaffinity") and len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {min(cores)})
        os.execv(sys.executable, sys.orig_argv)


def optimise_at_once() -> None:
    """Give small single solves the code that they would get after thousands of calls."""
    mock.patch("jaxvi._call.program.unoptimised_solves", return_value=0).start()


def timed(run: Callable[[], Any]) -> Timed:
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def warm(run: Callable[[], Any], repeats: int = 3) -> Timed:
    """The median time after a first call, which compiles."""
    _, result = timed(run)
    return float(np.median([timed(run)[0] for _ in range(repeats)])), result


def in_turns(timers: Sequence[Callable[[], Timed]], turns: int = 7) -> tuple[np.ndarray, list[Any]]:
    """A row of times for each timer, and its result. Taking turns evens out any drift."""
    rounds = [[timer() for timer in timers] for _ in range(turns)]
    seconds = np.array([[time for time, _ in results] for results in rounds])
    return seconds.T, [result for _, result in rounds[-1]]


def duration(seconds: ArrayLike) -> str:
    """Of several runs, the median and the range."""
    median, least, most = np.percentile(seconds, [50, 0, 100])
    unit, size = ("s", 1) if median >= 1 else ("ms", 1e-3) if median >= 1e-3 else ("µs", 1e-6)
    median, least, most = (f"{float(f'{s / size:.3g}'):g}" for s in (median, least, most))
    return f"{median} {unit}" + (f" ({least}–{most})" if np.size(seconds) > 1 else "")


def ratio(seconds: np.ndarray, other_seconds: np.ndarray) -> str:
    """Of the medians, unless the ranges overlap."""
    is_tie = seconds.min() <= other_seconds.max() and other_seconds.min() <= seconds.max()
    return "a tie" if is_tie else f"{np.median(seconds) / np.median(other_seconds):.3g}"


def print_machine() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0]
    print(
        f"device: {device.platform} ({device.device_kind}) x {jax.device_count()}; "
        f"{cores} core(s), {platform.machine()}; Python {platform.python_version()}; "
        f"jax {jax.__version__}"
    )


def print_header(*titles: str) -> None:
    print()
    print_row(titles)
    print_row(["---"] * len(titles))


def print_row(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def peak_gibibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def in_new_process(script: str, arguments: Sequence[Any]) -> dict[str, Any]:
    """Run `script --child ...` and read its last line, for peak memory and first calls."""
    command = [sys.executable, script, "--child", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def box_residual(x: Any, fx: Any, lower: Any = 0.0, upper: Any = np.inf) -> np.ndarray:
    """The natural residual along the last axis, computed apart from every solver."""
    x = np.asarray(x)
    return np.linalg.norm(np.clip(-np.asarray(fx), lower - x, upper - x), axis=-1)
