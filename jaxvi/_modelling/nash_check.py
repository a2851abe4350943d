"""The second-order check of a game's solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxvi._arrays import (
    PyTree,
    epsilon,
    finite_or_zero,
    norm_inf,
    probe_vectors,
    safe_divisor,
    tiny,
)
from jaxvi._call.checks import Options, parse_args, parse_x0
from jaxvi._call.prepare import prepare
from jaxvi._call.program import Program
from jaxvi._solution import Solution
from jaxvi.linear.base import NewtonSystem, static_regularisation
from jaxvi.linear.dense import Dense

_ERROR_MARGIN = 4.0  # times the Newton correction, which falls short of a multiple root


class NashCheck(NamedTuple):
    """What second derivatives say of a game's solution. Both flags are false if they cannot say.

    Attributes:
        certified: Every player is at a strict local minimum: a local Nash equilibrium.
        refuted: Some player gains by a small move.
        curvature: Each player's least along feasible moves; inf if none, NaN if unknown.
    """

    certified: bool
    refuted: bool
    curvature: np.ndarray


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
    along the moves that bounds, kinks and constraints leave open. A `quasi` constraint stays where
    the solution has put it. The check allows for the error in x, and for q's curvature on each side
    of a breakpoint. The players are the items of a tuple x, or the rows of an array x. Uses dense
    matrices, outside `jit`.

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
    start, sizes = parse_x0(solution, options), _strategy_sizes(solution.x)
    program, inputs, _ = prepare(f, q, start, parse_args(args), options)
    data = program.jit(_second_order_data, tuple(sizes))(inputs.parameters, inputs.start)
    jacobians, prox_jacs, gamma = (np.asarray(array, float) for array in data)
    eps, first_multiplier = float(np.finfo(program.traced.dtype).eps), sum(sizes)
    margin = eps**0.4
    multiplier_free = np.diagonal(prox_jacs, axis1=1, axis2=2)[:, first_multiplier:] > 0
    # A row without a finite slope matters only if its entry can move.
    movable = np.abs(prox_jacs).sum((0, 1)) > 0
    unknown = movable & ~np.isfinite(jacobians).all((0, 2))
    jacobians = np.where(np.isfinite(jacobians), jacobians, 0)
    curvatures, certified, refuted = [], True, False
    for own in np.split(np.arange(first_multiplier), np.cumsum(sizes)[:-1]):
        if unknown[own].any() or unknown[first_multiplier:].any():
            curvatures.append(np.nan)
            certified = False
            continue
        hessians, sides = (stack[:, own[:, None], own] for stack in (jacobians, prox_jacs))
        hessian_error = max(np.linalg.norm(other - hessians[0], 2) for other in hessians)
        hessian_error += eps**0.6 * np.abs(hessians[0]).max()
        closed = [_null_space(side, margin) for side in sides]
        least, most = _term_curvatures(sides, closed, gamma[own].mean(), margin)
        gradients = jacobians[0][first_multiplier:, own]
        always = [_null_space(sides.sum(0), margin).T, gradients[multiplier_free.all(0)]]
        ever = [*(moves.T for moves in closed), gradients[multiplier_free.any(0)]]
        curvatures.append(_least_curvature(hessians[0] + least, always, margin))
        certified &= curvatures[-1] > hessian_error
        refuted |= _least_curvature(hessians[0] + most, ever, margin) < -hessian_error
    return NashCheck(bool(certified), bool(refuted), np.array(curvatures))


def _second_order_data(
    program: Program, sizes: tuple[int, ...], parameters: list[Array], start: list[Array]
) -> tuple[Array, Array, Array]:
    """∇f at x and wherever x's error may put the solution; P on each side of x's kinks; and γ."""
    problem, x = program.problem(parameters), program.traced.flatten(start)
    point, inside = problem.at(x), problem.perturb_inward(x)
    jacobian = problem.linear.format.linearize(problem.f, inside)
    rows = jnp.split(jacobian.row_norms(jnp.ones_like(x)), np.cumsum(sizes))
    shared = [jnp.full_like(own, safe_divisor(norm_inf(own))) for own in rows[:-1]]
    gamma = problem.q.block_average(jnp.concatenate([*shared, safe_divisor(rows[-1])]))
    prox = problem.prox_step(point, gamma)
    system = NewtonSystem(jacobian, prox.jacobian, gamma, static_regularisation(gamma))
    correction = _ERROR_MARGIN * finite_or_zero(problem.linear.solve(system, prox.residual, 0))
    signs = probe_vectors(x.shape, x.dtype)
    error = jnp.abs(correction) + 64 * epsilon(x) * jnp.abs(x) + tiny(x) ** 0.3
    moves = jnp.stack([0 * x, correction, -correction, error * signs, -error * signs])
    nearby = jax.vmap(lambda move: problem.perturb_inward(problem.q.project(x + move)))(moves)

    # Pushing a little to one side opens up any kink that x only just rests on.
    f_scale = jacobian.row_sums(jnp.abs(x)) + jnp.abs(point.fx) + gamma * jnp.abs(x)
    perturbation = signs * (epsilon(x) ** 0.4 * f_scale + jacobian.row_sums(error) + gamma * error)

    def prox_jacobian(side: Array) -> Array:
        perturbed = problem.prox_step(point._replace(fx=point.fx + side * perturbation), gamma)
        return jax.vmap(perturbed.jacobian.apply)(jnp.eye(x.size, dtype=x.dtype))

    sides = jax.vmap(prox_jacobian)(jnp.array([-1, 1], x.dtype))
    f = functools.partial(program.traced.f_with_fixed_constraints, parameters=parameters)
    return jax.lax.map(jax.jacfwd(f), nearby), sides, gamma


def _term_curvatures(
    sides: np.ndarray, closed: list[np.ndarray], gamma: float, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """Matrices below and above q's curvature on both sides of its breakpoints."""
    inverses = [scipy.linalg.pinvh(side, atol=margin) for side in sides]
    own = [
        gamma * (inverse - inverse @ side) for inverse, side in zip(inverses, sides, strict=True)
    ]
    # A move that one side bars has only the other side's curvature.
    first, second = (
        mine + blocked @ blocked.T @ other @ blocked @ blocked.T
        for mine, other, blocked in zip(own, own[::-1], closed, strict=True)
    )
    values, vectors = np.linalg.eigh(first - second)
    mean, spread = (first + second) / 2, vectors * np.abs(values) @ vectors.T / 2
    return mean - spread, mean + spread


def _strategy_sizes(x: PyTree) -> list[int]:
    if isinstance(x, tuple | list):
        return [sum(leaf.size for leaf in jax.tree.leaves(own)) for own in x]
    if getattr(x, "ndim", 0) == 0:
        raise ValueError("check_nash needs an x that is a tuple or an array of strategies.")
    return [x.size // len(x)] * len(x)


def _null_space(matrix: np.ndarray, margin: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values <= margin]


def _least_curvature(hessian: np.ndarray, blocked: list[np.ndarray], margin: float) -> float:
    """The least eigenvalue of `hessian` on the moves orthogonal to every row of `blocked`."""
    rows = np.concatenate(blocked)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / np.where(lengths > 0, lengths, 1)
    moves = _null_space(rows.T @ rows, margin**2)
    reduced = moves.T @ (hessian + hessian.T) @ moves / 2
    return float(np.linalg.eigvalsh(reduced).min(initial=np.inf))
