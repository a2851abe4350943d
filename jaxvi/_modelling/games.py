"""Nash games: their f, and the second-order check of a solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxvi._arrays import PyTree, epsilon, probes
from jaxvi._call.checks import Options, read_args
from jaxvi._call.prepare import prepare
from jaxvi._solution import Solution
from jaxvi.linear.dense import Dense


def nash(*costs: Callable[..., Any]) -> Callable[..., tuple[PyTree, ...]]:
    """The f of the game in which player i minimises `costs[i](x, *args)` over `x[i]`.

    x is a tuple of strategies. With constraints that the players share, `solve` finds the
    variational equilibrium, in which all face the same multipliers.

    >>> game = jaxvi.nash(lambda x: x[0] * (sum(x) - 9), lambda x: x[1] * (sum(x) - 9))
    >>> print(jnp.array(jaxvi.solve(game, jaxvi.NonNegative(), (1.0, 1.0)).x).round(3))
    [3. 3.]
    """
    if not costs or not all(map(callable, costs)):
        raise TypeError("nash takes one cost function for each player: nash(cost_0, cost_1, ...).")

    def f(x: tuple[PyTree, ...], *args: Any) -> tuple[PyTree, ...]:
        if not isinstance(x, tuple | list) or len(x) != len(costs):
            raise ValueError(f"x0 must be a tuple of {len(costs)} strategies, one for each player.")

        def rebuild(strategies: list[PyTree]) -> tuple[PyTree, ...]:
            return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(strategies))

        def own_cost(own: PyTree, player: int) -> Any:
            cost = costs[player](rebuild([*x[:player], own, *x[player + 1 :]]), *args)
            if jnp.size(cost) != 1:
                raise ValueError(
                    f"costs[{player}] must return a scalar, not shape {jnp.shape(cost)}."
                )
            return jnp.reshape(cost, ())

        return rebuild([jax.grad(own_cost)(own, player) for player, own in enumerate(x)])

    return f


class NashCheck(NamedTuple):
    """What second derivatives say of a game's solution. Both flags are false if they cannot say."""

    certified: bool  # every player is at a strict local minimum: a local Nash equilibrium
    refuted: bool  # some player gains by a small move
    curvature: np.ndarray  # each player's least curvature along its feasible moves; inf if none


def check_nash(
    f: Callable[..., PyTree],
    q: PyTree,
    solution: Solution,
    args: tuple[Any, ...] = (),
    *,
    inequalities: Callable[..., PyTree] | None = None,
    equalities: Callable[..., PyTree] | None = None,
) -> NashCheck:
    """Check if a solution is a local Nash equilibrium, and not merely stationary.

    It looks at each player's own block of ∇f, with the curvature of q and of the constraints,
    along the moves that bounds, kinks and constraints leave open. The players are the items
    of a tuple x, or the rows of an array x. Uses dense matrices, outside `jit`.

    >>> game = jaxvi.nash(lambda x: -(x[0] ** 2), lambda x: x[1] ** 2)
    >>> sol = jaxvi.solve(game, jaxvi.Zero(), (1.0, 1.0))
    >>> jaxvi.check_nash(game, jaxvi.Zero(), sol).refuted  # player 0 sits on a maximum
    True

    Args:
        f, q, args, inequalities, equalities: As given to `solve`.
        solution: One converged solution.
    """
    if np.ndim(solution.converged) or not solution.converged:
        raise ValueError("check_nash needs a single, converged solution.")
    if (solution.multipliers is None) != (inequalities is None and equalities is None):
        raise ValueError("check_nash needs the same inequalities and equalities as solve had.")
    options = Options(linear_solver=Dense(), inequalities=inequalities, equalities=equalities)
    program, inputs, _ = prepare(f, q, solution.x, read_args(args), options)
    problem = program.model.problem(jax.tree.map(jnp.asarray, inputs.data))
    z = program.model.flatten(solution.x, solution.multipliers)
    jacobian = np.asarray(jax.jacfwd(problem.f)(problem.smooth_point(z)), float)
    gamma = float(np.abs(jacobian).max()) or 1.0
    point, margin = problem.at(z), epsilon(z) ** 0.4

    def slope(side: int) -> np.ndarray:
        """P a little to one side, which opens up any kink that x only just rests on."""
        push = side * margin * gamma * (jnp.abs(z) + 1) * probes(z.shape, z.dtype)
        landing = problem.prox_step(point._replace(fx=point.fx + push), gamma)
        return np.asarray(jax.vmap(landing.slope.apply)(jnp.eye(z.size, dtype=z.dtype)), float)

    slopes = np.stack([slope(-1), slope(0), slope(1)])
    sizes = _strategy_sizes(solution.x)
    first_multiplier = sum(sizes)
    multiplier_free = np.diagonal(slopes, axis1=1, axis2=2)[:, first_multiplier:] > 0
    widest, narrowest = [], []
    for own in np.split(np.arange(first_multiplier), np.cumsum(sizes)[:-1]):
        block = np.ix_(own, own)
        inverse = scipy.linalg.pinvh(slopes[1][block], atol=margin)
        hessian = jacobian[block] + gamma * (inverse - inverse @ slopes[1][block])
        gradients = jacobian[first_multiplier:, own]
        closed = [_null_space(p[block], margin).T for p in slopes]
        always_closed = _null_space(slopes.sum(0)[block], margin).T
        widest.append(
            _least_curvature(hessian, [always_closed, gradients[multiplier_free.all(0)]], margin)
        )
        narrowest.append(
            _least_curvature(hessian, [*closed, gradients[multiplier_free.any(0)]], margin)
        )
    rounding = gamma * epsilon(z) ** 0.6
    return NashCheck(min(widest) > rounding, min(narrowest) < -rounding, np.array(widest))


def _strategy_sizes(x: PyTree) -> list[int]:
    if isinstance(x, tuple | list):
        return [sum(leaf.size for leaf in jax.tree.leaves(own)) for own in x]
    if getattr(x, "ndim", 0) == 0:
        raise ValueError("check_nash needs an x that is a tuple or an array of strategies.")
    return [x.size // len(x)] * len(x)


def _null_space(matrix: np.ndarray, margin: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values <= margin]


def _least_curvature(hessian: np.ndarray, barred: list[np.ndarray], margin: float) -> float:
    """The least eigenvalue of `hessian` on the moves orthogonal to every row of `barred`."""
    rows = np.concatenate(barred)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / np.where(lengths > 0, lengths, 1)
    moves = _null_space(rows.T @ rows, margin**2)
    reduced = moves.T @ (hessian + hessian.T) @ moves / 2
    return float(np.linalg.eigvalsh(reduced).min(initial=np.inf))
