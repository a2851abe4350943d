"""`follow`: a branch of solutions, by pseudo-arclength continuation.

The curve is traced in w = (z, t), where z = x − f/γ. There the problem is the equation
f(prox(z), t) + γ(z − prox(z)) = 0, and the branch stays a curve even where x rests on a bound.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, is_staging
from jaxvi._call.checks import Options, parse_args, parse_x0
from jaxvi._call.prepare import prepare
from jaxvi._call.program import Program
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._modelling.arclength import Corrected, trace_curve
from jaxvi._solution import Multipliers, Solution, Status
from jaxvi._solve import solve
from jaxvi.methods.newton import Newton
from jaxvi.terms.intervals import Zero

_LAST_GAP = 1e-3  # of the span
_CORRECTOR_STEPS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """The result of `follow`. Every point on it is a solution, however it ended.

    Attributes:
        t: The parameter at each point, in order along the branch.
        x: Like x0, with a leading axis along the branch.
        multipliers: Likewise; None without constraints.
        status: `Status.CONVERGED` if it reached the end of the span.
        message: How it ended.
    """

    t: np.ndarray
    x: PyTree
    multipliers: Multipliers | None
    status: Status
    message: str

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def folds(self) -> np.ndarray:
        """The indices of the points at which t turns back."""
        steps = np.diff(self.t)
        rounding = 64 * np.finfo(self.t.dtype).eps * np.abs(self.t).max(initial=0)
        (moving,) = np.nonzero(np.abs(steps) > rounding)
        return moving[1:][np.diff(np.sign(steps[moving])) != 0]

    def check(self) -> "Branch":
        """Return this branch if it reached the end of the span; if not, raise `RuntimeError`."""
        if not self.converged:
            raise RuntimeError(self.message)
        return self

    def __repr__(self) -> str:
        return f"Branch({self.status.name}, {len(self.t)} points, {len(self.folds)} folds)"


def follow(
    f: Callable[..., PyTree],
    q: PyTree,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    span: tuple[float, float],
    spacing: float = 0.02,
    max_points: int = 5000,
    **options: Any,
) -> Branch:
    """The branch of solutions of `f(x, t, *args)` from t = span[0] to span[1].

    It goes round folds, where t turns back, and through kinks. It runs outside `jit`.

    >>> branch = jaxvi.follow(lambda x, t: x**3 - 3 * x - t, jaxvi.Zero(), -2.0, span=(-4, 4))
    >>> print(branch.converged, branch.t[branch.folds].round(2))
    True [ 2. -2.]

    Args:
        f, q, x0, args: As for `solve`, but f and the constraints also take t, after x.
        span: Where t begins and ends, in either order.
        spacing: The longest step, as a share of the span and of the size of x.
        max_points: The most points to return.
        **options: Those of `solve`, for the first point. The constraints and `tol` hold for all.
    """
    read, args = Options.read("follow", options), parse_args(args)
    if is_staging((x0, q, args, span)):
        raise TypeError("follow finds its own number of points, so call it outside jit and grad.")
    if np.shape(span) != (2,) or not np.isfinite(span).all() or span[0] == span[1]:
        raise ValueError(f"span must be two different, finite values of t, not {span!r}.")
    if not 0 < spacing <= 1 or max_points < 2:
        raise ValueError("follow needs 0 < spacing ≤ 1, and max_points of at least 2.")
    first = solve(f, q, x0, (float(span[0]), *args), **options)
    t0 = np.asarray(span[0], first.residual.dtype)
    read = read._replace(multipliers=None)
    program, inputs, _ = prepare(f, q, parse_x0(first, read), (t0, *args), read)
    place = next(k for k, leaf in enumerate(inputs.parameters) if leaf is t0)
    parameters = jax.device_put(inputs.parameters)
    z0, gamma = program.jit(_to_normal_map)(parameters, inputs.start)
    step = program.jit(_correct, place)

    def correct(guess: np.ndarray, normal: np.ndarray, on_curve: bool) -> Corrected:
        arrays = (np.asarray(v, t0.dtype) for v in (guess, normal, on_curve))
        return Corrected(*map(np.asarray, step(parameters, gamma, read.tol, *arrays)))

    if first.converged:
        start = np.append(z0, t0)
        points, status, message = trace_curve(correct, start, float(span[1]), spacing, max_points)
        if status == Status.STALLED and abs(points[-1, -1] - span[1]) <= _LAST_GAP * np.ptp(span):
            # f may be undefined past the end of the span, so that no step can cross it.
            x, multipliers = jax.tree.map(
                lambda v: v[0], _from_normal_map(program, parameters, gamma, points[-1:, :-1])
            )
            last = solve(f, q, x, (float(span[1]), *args), **options | {"multipliers": multipliers})
            at_end = [*parameters[:place], np.asarray(span[1], t0.dtype), *parameters[place + 1 :]]
            z = program.jit(_normal_point)(at_end, gamma, last)
            near = np.abs(z - points[-1, :-1]).max() <= spacing * np.abs(points[:, :-1]).max()
            if last.converged and near:
                points = np.vstack([points, np.hstack([z, span[1]])], dtype=t0.dtype)
                status, message = (
                    Status.CONVERGED,
                    f"Reached the end of the span, at t = {span[1]:g}.",
                )
    else:
        points, status = np.zeros((0, program.size + 1), t0.dtype), Status(int(first.status))
        message = f"Found no solution at t = {span[0]:g}. {first.message}"
    x, multipliers = jax.tree.map(
        np.asarray, _from_normal_map(program, parameters, gamma, points[:, :-1])
    )
    return Branch(points[:, -1], x, multipliers, status, message)


def _to_normal_map(
    program: Program, parameters: list[Array], start: list[Array]
) -> tuple[Array, Array]:
    problem, x = program.problem(parameters), program.traced.flatten(start)
    scales = Scales.at(problem, problem.at(x))
    # A row without a slope says nothing of x's units.
    has_slope = problem.q.block_average(scales.row_sums) > Accuracy.least_slope(x)
    gamma = jnp.where(has_slope, scales.pivot_sizes(problem), 1)
    return x - problem.f(x) / gamma, gamma


def _normal_point(program: Program, parameters: list[Array], gamma: Array, sol: Solution) -> Array:
    x = program.traced.flatten(sol.x, sol.multipliers)
    return x - program.problem(parameters).f(x) / gamma


def _from_normal_map(
    program: Program, parameters: list[Array], gamma: Array, zs: np.ndarray
) -> PyTree:
    def one(z: Array) -> PyTree:
        q = program.problem(parameters).q
        return program.traced.unflatten(q.prox_with_jacobian(jnp.zeros_like(z), z, 1 / gamma).point)

    return jax.jit(jax.vmap(one))(zs)


def _correct(
    program: Program,
    place: int,
    parameters: list[Array],
    gamma: Array,
    tol: Array | None,
    guess: Array,
    normal: Array,
    on_curve: Array,
) -> tuple[Array, Array, Array]:
    """Solve in the plane through `guess`. Unless `on_curve`, stay at `guess` for its tangent."""

    def normal_map(w: Array) -> Array:
        problem, z = program.problem([*parameters[:place], w[-1], *parameters[place + 1 :]]), w[:-1]
        x = problem.q.prox_with_jacobian(jnp.zeros_like(z), z, 1 / gamma).residual
        return problem.f(x) + gamma * (z - x)

    offset = jnp.where(on_curve != 0, 0, normal_map(guess))

    def in_plane(shift: Array) -> tuple[Array, Array]:
        def equations(w: Array) -> Array:
            return jnp.append(normal_map(w) - offset, normal @ (w - guess) - shift)

        method = Newton(gamma=1)
        sol = solve(equations, Zero(), guess, method=method, tol=tol, max_steps=_CORRECTOR_STEPS)
        return sol.x, sol.converged

    zero = jnp.zeros((), guess.dtype)
    return jax.jvp(in_plane, (zero,), (zero + 1,), has_aux=True)
