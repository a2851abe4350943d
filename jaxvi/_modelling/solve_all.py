"""`solve_all`: the distinct solutions that many starts lead to."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvi._arrays import PyTree, is_staging
from jaxvi._call.checks import Options, check_options, parse_x0
from jaxvi._solution import Solution
from jaxvi._solve import solve, solve_batch
from jaxvi.methods.auto import Auto

_MAX_ROUNDS = 10
_MAX_IDLE_ROUNDS = 2  # that find nothing new
_DECADES = 2.0  # over which the starts' distances spread, either way
_NEAR = 0.05  # of x's size: how far rounding may spread a multiple root
# Several, since noise fails some points of such a root; and none in the middle, where the third
# root of a symmetric problem would lie.
_FRACTIONS = (0.23, 0.31, 0.38, 0.44, 0.57, 0.63, 0.71, 0.79)


def solve_all(
    f: Callable[..., PyTree],
    q: PyTree,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    starts: int = 1024,
    seed: int = 0,
    **options: Any,
) -> Solution:
    """The distinct solutions that it can find, as a batch in the order of their x.

    Rounds of random starts are scattered about x0 and about the solutions so far, until two
    bring nothing new. It does not claim to have them all. Where solutions are not isolated, it
    returns a sample of the set. If it finds none, the batch is empty. It runs outside `jit`.

    >>> print(jaxvi.solve_all(lambda x: x**3 - 4 * x, jaxvi.Zero(), 1.0).x.round(3) + 0)
    [-2.  0.  2.]

    Args:
        f, q, x0, args: As for `solve`. x0's size says how far to look.
        starts: How many in each round.
        seed: Of the starts. The same seed gives the same result.
        **options: Those of `solve`. By default a start gets only `Auto`'s Newton phase, which
            heads for the nearest solution, stable or not.
    """
    read = Options.read("solve_all", options)
    check_options(read)
    if is_staging((x0, q, args)):
        raise TypeError(
            "solve_all finds its own number of results, so call it outside jit and grad."
        )
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"starts must be a positive integer, not {starts!r}.")
    first = solve(f, q, x0, args, **options)
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, parse_x0(x0, read)[0]))
    dtype, rng = first.residual.dtype, np.random.default_rng(seed)
    origin = np.concatenate([leaf.ravel() for leaf in leaves])
    local = {"method": Auto(fallback=False)} | options | {"multipliers": None}

    found = jax.tree.map(
        lambda leaf: np.asarray(leaf)[None][np.asarray(first.converged)[None]], first
    )
    idle_rounds = 0
    for _ in range(_MAX_ROUNDS):
        flat = _scatter(rng, np.vstack([origin, _rows(found)]), starts).astype(dtype)
        blocks = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1], 1)
        shaped = [
            block.reshape(starts, *leaf.shape) for block, leaf in zip(blocks, leaves, strict=True)
        ]
        x = jax.tree.unflatten(structure, shaped)
        sols = jax.tree.map(
            np.asarray, solve_batch(f, q, x, args, in_axes=(None, 0, None), **local)
        )
        sols, known = sols[sols.converged], len(found.status)
        both = jax.tree.map(
            lambda *parts: np.concatenate(parts), found, sols[np.argsort(sols.residual)]
        )
        found = both[_distinct(_rows(both), 0 if read.tol is None else read.tol)]
        idle_rounds = idle_rounds + 1 if len(found.status) == known else 0
        if idle_rounds == _MAX_IDLE_ROUNDS or len(found.status) > starts // 2:
            break
    check = functools.partial(
        solve_batch, f, q, args=args, in_axes=(None, 0, None), **local | {"max_steps": 0}
    )
    # Again after each drop: noise can fail every point between two very near neighbours.
    while 1 < len(found) <= starts // 2 and not (kept := _separated(found, origin, check)).all():
        found = found[kept]
    return jax.device_put(found[np.lexsort(_rows(found).T[::-1])])


def _rows(sols: Solution) -> np.ndarray:
    leaves = jax.tree.leaves(sols.x)
    return np.hstack([leaf.reshape(len(sols), math.prod(leaf.shape[1:])) for leaf in leaves])


def _scatter(rng: np.random.Generator, centres: np.ndarray, count: int) -> np.ndarray:
    """Normal offsets of many lengths. Projecting them on dom q then visits its faces too."""
    sizes = np.abs(centres).max(0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    # Most starts are about as far off as x is large, where they mix the entries best.
    lengths = 10 ** (_DECADES * rng.uniform(-1, 1, (count, 1)) ** 3)
    offsets = lengths * sizes * rng.normal(size=(count, len(sizes)))
    return (
        centres[rng.integers(len(centres), size=count)] * rng.integers(2, size=(count, 1)) + offsets
    )


def _separated(found: Solution, origin: np.ndarray, check: Callable[..., Solution]) -> np.ndarray:
    """Which solutions f can tell from those before them.

    Rounding spreads a multiple root over a small region. So a solution is dropped if it is near an
    earlier one, and a point between the two is a solution too.
    """
    rows = _rows(found)
    sizes = np.maximum(np.abs(rows), np.abs(origin))
    sizes = np.where(sizes > 0, sizes, 1)
    distances = [np.abs((rows[:k] - rows[k]) / sizes[k]).max(1) for k in range(1, len(rows))]
    pairs = [(k, row.argmin()) for k, row in enumerate(distances, 1) if row.min() < _NEAR]
    kept = np.ones(len(rows), bool)
    if pairs:
        later, earlier = np.repeat(pairs, len(_FRACTIONS), 0).T
        fractions = np.tile(_FRACTIONS, len(pairs))

        def between(leaf: np.ndarray) -> np.ndarray:
            weights = fractions.reshape(-1, *[1] * (leaf.ndim - 1)).astype(leaf.dtype)
            return leaf[later] + weights * (leaf[earlier] - leaf[later])

        x, multipliers = jax.tree.map(between, (found.x, found.multipliers))
        trials = check(dataclasses.replace(found[later], x=x, multipliers=multipliers))
        kept[later[np.asarray(trials.converged)]] = False
    return kept


def _distinct(rows: np.ndarray, tol: float) -> np.ndarray:
    """The index of the first row of each group that agrees to a third of the dtype's digits."""
    eps, remaining, kept = np.finfo(rows.dtype).eps, np.arange(len(rows)), []
    while len(remaining):
        row = rows[remaining[0]]
        allowed = eps ** (1 / 3) * np.abs(row) + eps**0.6 * np.abs(row).max() + 1000 * float(tol)
        kept.append(remaining[0])
        remaining = remaining[(np.abs(rows[remaining] - row) > allowed).any(1)]
    return np.array(kept, int)
