"""Checks jaxvi on the device that JAX finds, then times it. It fails if a check fails.

    python bench/device.py

It takes under eight minutes, and runs from a clone with JAX alone. optimistix is timed too if it
is installed. Paste what it prints into a report.
"""

import argparse
import functools
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))

import common
import device_problems as problems
import jax
import jax.numpy as jnp
import numpy as np

import jaxvi

#: Relative to the largest entry: of the residual beside f's terms, and of a gradient's error.
_LIMITS = {np.float32: (1e-4, 1e-2), np.float64: (1e-9, 1e-6)}
_SOLVED = 1e-6  # the residual at which a timed instance counts as solved, by any solver
_CHECKED, _JUDGED = 64, 512  # instances
_GROWTH = 16  # from one batch size to the next
_MAX_RUN_SECONDS = 3.0
_BARE_STEPS = 100


def solve(batch: problems.Batch, data: tuple[Any, ...]) -> jaxvi.Solution:
    q, args = batch.split(data)
    axes = 0 if jax.tree.leaves(q) else None, None, 0
    return jaxvi.solve_batch(batch.f, q, batch.x0, args, in_axes=axes, **batch.options)


def flat(sols: jaxvi.Solution) -> np.ndarray:
    return np.concatenate(jax.tree.leaves(jax.device_get((sols.x, sols.multipliers))), 1)


def check(build: Callable[[int], problems.Batch], dtype: type) -> bool:
    """Solutions by their residuals, and the gradient of Σx by the implicit function theorem."""
    batch = build(_CHECKED).astype(dtype)

    def total(offsets: jax.Array) -> tuple[jax.Array, jaxvi.Solution]:
        sols = solve(batch, (offsets, *batch.data[1:]))
        return sols.x.sum(), sols

    gradient, sols = jax.jit(jax.grad(total, has_aux=True))(batch.data[0])
    z, exact = np.float64(flat(sols)), batch.astype(np.float64)
    residual = np.max(exact.residuals(z))
    expected = exact.gradients(z)
    error = abs(gradient - expected).max() / abs(expected).max()
    converged, (most_residual, most_error) = int(sols.converged.sum()), _LIMITS[dtype]
    passes = converged == _CHECKED and residual <= most_residual and error <= most_error
    cells = f"{converged}/{_CHECKED}", f"{residual:.0e}", f"{error:.0e}"
    common.print_row([batch.title, dtype.__name__, *cells, "ok" if passes else "FAILS"])
    return passes


def bare_newton(equation: Callable[..., jax.Array], z: jax.Array, *data: Any) -> jax.Array:
    """Full steps, with no safeguard and no test but the residual's size."""

    def step(carry: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
        z, value, count = carry
        z -= jnp.linalg.solve(jax.jacfwd(equation)(z, *data), value)
        return z, equation(z, *data), count + 1

    first = z, equation(z, *data), 0
    return jax.lax.while_loop(
        lambda carry: (abs(carry[1]).max() > 1e-8) & (carry[2] < _BARE_STEPS), step, first
    )[0]


def optimistix_newton(equation: Callable[..., jax.Array], z: jax.Array, *data: Any) -> jax.Array:
    import optimistix

    solver = optimistix.Newton(rtol=1e-8, atol=1e-8)
    return optimistix.root_find(
        lambda z, data: equation(z, *data), solver, z, data, max_steps=_BARE_STEPS, throw=False
    ).value


@functools.cache
def vmapped(peer: Callable[..., jax.Array], equation: Callable[..., jax.Array]) -> Any:
    return jax.jit(jax.vmap(lambda z, data: peer(equation, z, *data), (None, 0)))


def measure(batch: problems.Batch, peers: list[Any]) -> tuple[bool, float]:
    """Prints a row. Says whether jaxvi solved every instance, and the longest time of any run."""
    data, count = jax.device_put(batch.data), len(batch.data[0])
    runs = [lambda: solve(batch, data)]
    runs += [functools.partial(vmapped(peer, batch.equation), batch.z0, data) for peer in peers]
    cells, times, first_calls, passes = [], [], [], True
    for run in runs:
        first, result = common.timed(run)
        times.append(float(np.median([common.timed(run)[0] for _ in range(3)])))
        first_calls.append(first - times[-1])
        z = flat(result) if run is runs[0] else np.asarray(result)
        solved = np.mean(batch.head(_JUDGED).residuals(z[:_JUDGED]) <= _SOLVED)
        passes &= run is not runs[0] or bool(solved == 1 and result.converged.all())
        cells.append(f"{common.duration(times[-1] / count)} ({solved:.0%})")
    costs = f"{max(first_calls[0], 0):.0f} s", f"{peak_gibibytes():.1f} GiB"
    common.print_row([batch.title, f"{count:,}", *cells, *costs, "ok" if passes else "FAILS"])
    return passes, max(times)


def peak_gibibytes() -> float:
    stats = jax.devices()[0].memory_stats()
    return stats["peak_bytes_in_use"] / 2**30 if stats else common.peak_gibibytes()


def fits(batch: problems.Batch) -> bool:
    """Whether the next size does, for a peer that holds some ten matrices for every instance."""
    stats = jax.devices()[0].memory_stats()
    needed = _GROWTH * len(batch.data[0]) * 8 * (10 * batch.z0.size**2 + 100 * batch.z0.size)
    return needed <= (stats["bytes_limit"] if stats else 2**32)


def timings(deadline: float) -> Iterator[bool]:
    """Every workload at its least size; then larger ones, while they fit and there is time."""
    peers = [bare_newton, *[optimistix_newton] * bool(importlib.util.find_spec("optimistix"))]
    names = ["jaxvi", "bare Newton loop", "optimistix"][: 1 + len(peers)]
    print("\nfloat64. The time for each instance, and the share that is solved:")
    common.print_header("workload", "instances", *names, "jaxvi compiles", "peak so far", "check")
    queue, longest_row = list(problems.TIMED), 0.0
    for build, count in queue:
        if (began := time.perf_counter()) + longest_row > deadline:
            print("\nThe other rows were left out for lack of time.")
            return
        passes, seconds = measure(batch := build(count), peers)
        longest_row = max(longest_row, time.perf_counter() - began)
        # A CPU's time grows with the batch. An accelerator's may not, until it is full.
        growth = _GROWTH if jax.default_backend() == "cpu" else 2
        if fits(batch) and growth * seconds <= _MAX_RUN_SECONDS:
            queue.append((build, _GROWTH * count))
        yield passes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=6.5, help="after which no row is begun")
    deadline = time.perf_counter() + 60 * parser.parse_args().minutes
    common.print_machine()
    common.print_header("workload", "dtype", "converged", "residual", "gradient's error", "check")
    results = [check(build, dtype) for build in problems.CHECKED for dtype in _LIMITS]
    results += timings(deadline)
    sys.exit(0 if all(results) else f"{results.count(False)} checks failed")


if __name__ == "__main__":
    main()
