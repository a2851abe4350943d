"""`minimize`: a leader's problem, by implicit programming."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxvi._arrays import PyTree, is_staging
from jaxvi._modelling.local_search import Ending, LocalSearch, Trial
from jaxvi._modelling.warm_solves import WarmSolves, as_float
from jaxvi._progress import progress_bar
from jaxvi._solution import Solution

_SPREAD = 3  # where a bound is missing, starts lie within this many times the size of `params`


class Minimum(NamedTuple):
    """The result of `minimize`.

    Attributes:
        solution: The follower's, at those parameters.
        value: NaN if the follower has failed there.
        converged: The follower converged, the constraints hold, and no descent was found.
        solves: Of the follower's problem, or of its batch.
    """

    params: PyTree
    solution: Solution
    value: float
    converged: bool
    message: str
    solves: int


def minimize(
    objective: Callable[[PyTree, PyTree], Array],
    problem: Callable[[PyTree], tuple[Any, ...]],
    params: PyTree,
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: Callable[[PyTree, PyTree], PyTree] | None = None,
    in_axes: tuple[PyTree, PyTree, PyTree] | None = None,
    starts: int = 1,
    seed: int = 0,
    max_iterations: int = 200,
    progress: bool = False,
    **options: Any,
) -> Minimum:
    """A local minimum of `objective(x, params)`, where x solves `problem(params)`.

    There is no step size to choose, and the minimum may lie on a kink of the solution map. A trial
    at which the follower fails only shortens the step. It runs outside `jit`.

    >>> best = jaxvi.minimize(  # the toll that earns most
    ...     lambda flow, toll: -toll * flow,
    ...     lambda toll: (lambda flow: toll + flow - 10, jaxvi.NonNegative(), 1.0, ()),
    ...     1.0, bounds=(0, 8),
    ... )
    >>> print(best.converged, best.params.round(3), round(best.value, 3))
    True 5.0 -25.0

    Args:
        objective: A scalar; for a batch, one value for each instance, whose mean is taken.
        problem: Returns `(f, q, x0, args)`.
        params: Where to begin: a pytree of arrays. It is moved into the bounds.
        bounds: (lower, upper), each a number or a tree like `params`.
        constraints: `constraints(x, params)` must be ≤ 0, for every instance of a batch.
        in_axes: As for `solve_batch`; None for a single problem.
        starts: How many searches to make. All but the first begin at random within the bounds.
        seed: Of those starts.
        max_iterations: The most steps of one search.
        progress: Whether to show a bar.
        **options: Those of `solve`.
    """
    for name, count, least in ("starts", starts, 1), ("max_iterations", max_iterations, 0):
        if not isinstance(count, numbers.Integral) or count < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    if is_staging(params):
        raise TypeError("minimize decides on the host when to stop: call it outside jit and grad.")
    params = jax.tree.map(as_float, params)
    leader = _Leader(
        objective, constraints, WarmSolves("minimize", problem, in_axes, options), params
    )
    lower, upper = _read_bounds(bounds, params)
    searches = []
    with progress_bar(starts * max_iterations, progress, " steps") as advance:
        for start in _starting_points(leader.start, lower, upper, starts, seed):
            search = LocalSearch(leader.evaluate, lower, upper, max_iterations, advance)
            searches.append((search.run(start), search))
            advance(max_iterations - search.iterations)
    ending, search = _best_of(searches)
    best = search.best
    message = ending.value + ("" if best.is_solved else f" {best.solution.message}")
    value = float(best.values[0]) if best.is_solved else np.nan
    converged = ending == Ending.STATIONARY
    return Minimum(
        leader.params(best.point), best.solution, value, converged, message, leader.solves
    )


class _Leader:
    """The objective and the constraints as functions of one flat vector, compiled once."""

    def __init__(
        self, objective: Any, constraints: Any, solve_at: WarmSolves, params: PyTree
    ) -> None:
        flat, self._unravel = ravel_pytree(params)
        self.start, self.solves = np.asarray(flat), 0
        if not (flat.size and np.isfinite(self.start).all()):
            raise ValueError("params must hold at least one number, and no NaN or infinite one.")
        self._none_yet = solve_at.none_yet(params)

        def values_at(flat: Array, last: Solution) -> tuple[Array, tuple[Array, Solution]]:
            params = self._unravel(flat)
            sol = solve_at(params, last)
            value = jnp.asarray(objective(sol.x, params))
            if value.shape not in ((), sol.converged.shape):
                each = (
                    f", or one value for each of {len(sol)} instances" if sol.converged.ndim else ""
                )
                raise ValueError(f"objective must return a scalar{each}, not shape {value.shape}.")
            rows = () if constraints is None else constraints(sol.x, params)
            values = jnp.append(jnp.mean(value), ravel_pytree(rows)[0])
            return values, (values, sol)

        def linearise(flat: Array, last: Solution) -> tuple[Array, tuple[Array, Solution]]:
            count = 0 if constraints is None else jax.eval_shape(values_at, flat, last)[0].size
            differentiate = jax.jacfwd if flat.size <= max(count, 1) else jax.jacrev
            return differentiate(values_at, has_aux=True)(flat, last)

        self._linearise = jax.jit(linearise)

    def params(self, point: np.ndarray) -> PyTree:
        return self._unravel(jnp.asarray(point, self.start.dtype))

    def evaluate(self, point: np.ndarray, near: Trial | None) -> Trial:
        self.solves += 1
        point, last = (
            point.astype(self.start.dtype),
            self._none_yet if near is None else near.solution,
        )
        gradients, (values, sol) = self._linearise(point, last)
        epsilon = max(float(np.finfo(v.dtype).eps) for v in (point, values, sol.residual))
        point, values, gradients = (np.asarray(v, float) for v in (point, values, gradients))
        return Trial(
            point, values, gradients, sol, bool(np.all(np.asarray(sol.converged))), epsilon
        )


def _read_bounds(bounds: Any, params: PyTree) -> tuple[np.ndarray, np.ndarray]:
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    leaves = jax.tree.leaves(params)
    structure: Any = jax.tree.structure(params)

    def flat(bound: PyTree, missing: float) -> np.ndarray:
        is_number = (
            bound is None or isinstance(bound, numbers.Real) or getattr(bound, "shape", None) == ()
        )
        try:
            parts = [bound] * len(leaves) if is_number else structure.flatten_up_to(bound)
            pairs = zip(parts, leaves, strict=True)
            full = [np.full(v.shape, missing if b is None else b, float) for b, v in pairs]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"A bound must be a number or a tree like params, not {bound!r}."
            ) from error
        return np.concatenate(list(map(np.ravel, full)))

    lower, upper = map(flat, bounds or (None, None), (-np.inf, np.inf))
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError("bounds leave no value for some parameter: they are crossed, or NaN.")
    return lower, upper


def _starting_points(
    first: np.ndarray, lower: np.ndarray, upper: np.ndarray, count: int, seed: int
) -> list[np.ndarray]:
    """The others form a Latin hypercube, so that they cover each parameter's range evenly."""
    from scipy.stats import qmc

    first = np.clip(first, lower, upper)
    reach = _SPREAD * np.where(first == 0, np.abs(first).max() or 1, np.abs(first))
    low = np.where(np.isfinite(lower), lower, first - reach)
    high = np.where(np.isfinite(upper), upper, first + reach)
    fractions = qmc.LatinHypercube(first.size, seed=seed).random(count - 1)
    return [first, *(low + fractions * (high - low))]


def _best_of(searches: list[tuple[Ending, LocalSearch]]) -> tuple[Ending, LocalSearch]:
    """The least feasible value. Among those that tie with it, one that has converged."""
    if not (feasible := [pair for pair in searches if pair[1].is_feasible]):
        return min(
            searches,
            key=lambda pair: (not pair[1].best.is_usable, pair[1].best.values[1:].max(initial=0)),
        )
    least = min(search.best.values[0] + 10 * search.tolerance for _, search in feasible)
    ties = [pair for pair in feasible if pair[1].best.values[0] <= least]
    return min(ties, key=lambda pair: (pair[0] != Ending.STATIONARY, pair[1].best.values[0]))
