"""Random systems with a planted condition number or rank, in random units and beside other blocks.

`python tests/conditioned.py COUNT` prints the tally for that many of each kind.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi

BESIDE = 3  # the entries of an unrelated block


class Outcome(NamedTuple):
    converged: np.ndarray
    reason: np.ndarray
    isolated: np.ndarray
    estimate: np.ndarray
    error: np.ndarray  # of x; for a singular system, of the part that is unique
    slope_error: np.ndarray  # NaN if the derivative is


def _rotations(rng, count, size):
    return np.linalg.qr(rng.normal(size=(count, size, size)))[0]


def _f(x, matrix, load, units, weights, bend):
    y = x / units
    return weights * (matrix @ (y + bend * jnp.sin(y) if bend else y) - load)


def _solve(rng, dtype, matrices, loads, starts, curved):
    """x and its derivative as the load grows, without the units and the block that they get here.

    A third of the instances each are plain, have one unit for all entries, and have many.
    """
    count, size = loads.shape
    whole = np.tile(np.eye(size + BESIDE), (count, 1, 1))
    whole[:, :size, :size] = matrices
    loads, starts = (np.c_[v, np.ones((count, BESIDE))] for v in (loads, starts))
    decades = 8 if dtype == np.float64 else 4
    powers = rng.uniform(-decades, decades, (2, count, size + BESIDE))
    powers[:, 0::3], powers[:, 1::3, :size] = 0, powers[:, 1::3, :1]
    units, weights = dtype(10**powers)

    def f(x, *data):
        return _f(x, *data, 0.3 if curved else 0)

    def solve(loads):
        args = dtype(whole), loads, units, weights
        sols = jaxvi.solve_batch(f, jaxvi.Zero(), dtype(starts * units), args, in_axes=(None, 0, 0))
        return (sols.x / units)[:, :size], sols

    x, slopes, sols = jax.jvp(solve, (dtype(loads),), (dtype(loads),), has_aux=True)
    flags = sols.converged, sols.info.reason, sols.info.isolated, sols.info.error
    return np.float64(x), np.float64(slopes), list(map(np.asarray, flags))


def _inner(x, curved):
    """What the matrix multiplies, and its derivative."""
    return x + 0.3 * curved * np.sin(x), 1 + 0.3 * curved * np.cos(x)


def regular(dtype, size, conditions, curved=False):
    """Half are symmetric, and half have unrelated weak directions on the left and the right."""
    rng, count = np.random.default_rng(size), len(conditions)
    right = _rotations(rng, count, size)
    left = np.where(np.arange(count)[:, None, None] % 2, _rotations(rng, count, size), right)
    values = conditions[:, None] ** -np.linspace(0, 1, size)
    matrices, exact = (left * values[:, None]) @ right.mT, rng.uniform(0.5, 2, (count, size))
    inner, derivative = _inner(exact, curved)
    starts = exact + rng.uniform(-0.3, 0.3, exact.shape)
    x, slopes, flags = _solve(rng, dtype, matrices, np.matvec(matrices, inner), starts, curved)
    return Outcome(*flags, abs(x / exact - 1).max(1), abs(slopes * derivative / inner - 1).max(1))


def singular(dtype, size, count, mismatch=0.0, start=1.0, curved=False):
    """Redundant equations, whose right sides disagree by `mismatch`."""
    rng = np.random.default_rng(size)
    rotations, ranks = _rotations(rng, count, size), rng.integers(size // 2, size, (count, 1))
    kept = np.arange(size) < ranks
    matrices = (rotations * (kept * rng.uniform(0.1, 1, kept.shape))[:, None]) @ rotations.mT
    inner, null = _inner(rng.uniform(0.5, 2, (count, size)), curved)[0], rotations[..., -1]
    loads = np.matvec(matrices, inner) + mismatch * null
    starts = rng.uniform(0.5, 2, null.shape) + (start - 1) * null
    x, slopes, flags = _solve(rng, dtype, matrices, loads, starts, curved)
    found, derivative = _inner(x, curved)
    errors = (np.matvec(matrices, v) - loads for v in (found, slopes * derivative))
    return Outcome(*flags, *(abs(error).max(1) for error in errors))


def _tally(name, found):
    good = found.converged
    ratios = (found.estimate / np.maximum(found.error, 1e-300))[good & found.isolated]
    print(
        f"{name:28} solved {good.sum():4} not isolated {np.sum(good & ~found.isolated):4}",
        f"wrong {np.sum(good & found.isolated & (found.error > 0.01))}",
        f"slopes NaN {np.isnan(found.slope_error[good]).sum()}",
        f"wrong {np.sum(found.slope_error[good & found.isolated] > 0.01)}",
        "estimate over error: least {:.2g}, median {:.2g}".format(*np.quantile(ratios, [0, 0.5]))
        if len(ratios)
        else "",
        flush=True,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1])
    for dtype in np.float32, np.float64:
        eps = float(np.finfo(dtype).eps)
        for size, curved in (4, False), (12, True), (60, False):
            print(dtype.__name__, size, "curved" if curved else "affine")
            for low, high in (eps, 1e-4), (1e-4, 1e-3), (1e-3, 0.03), (0.03, 0.3), (0.3, 10):
                found = regular(dtype, size, np.geomspace(low, high, count) / eps, curved)
                _tally(f"condition·ε to {high:g}", found)
            _tally("singular", singular(dtype, size, count, curved=curved))
            for start in 1, 1e3, 1e8, 1e15:
                _tally(
                    f"no solution, from {start:g}", singular(dtype, size, count, 0.1, start, curved)
                )
