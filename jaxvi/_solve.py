"""`solve` and `solve_batch`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxvi._arrays import PyTree, abstract, is_array, is_float, is_staging, is_traced
from jaxvi._backend.manual_axes import ignoring_manual_axes
from jaxvi._backend.meshes import with_automatic_axes
from jaxvi._batch.axes import move_axes
from jaxvi._batch.derivative_rule import attach_to_one
from jaxvi._batch.host_driver import solve_single
from jaxvi._batch.instances import Batch
from jaxvi._batch.run import run_batch
from jaxvi._batch.vmap_rule import solve_one
from jaxvi._call.checks import Options, parse_args, parse_x0
from jaxvi._call.prepare import prepare
from jaxvi._call.program import Inputs, Program
from jaxvi._solution import Solution, Status
from jaxvi.linear.base import LinearSolver
from jaxvi.methods.auto import Auto
from jaxvi.methods.base import Method


def solve(
    f: Callable[..., PyTree],
    q: PyTree,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: Method = Auto(),
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    linear_solver: LinearSolver | None = None,
    inequalities: Callable[..., PyTree] | None = None,
    equalities: Callable[..., PyTree] | None = None,
    history: bool = False,
    verbose: bool = False,
    multipliers: PyTree = None,
    gradient_smoothing: ArrayLike = 0,
) -> Solution:
    """Find x with 0 ∈ f(x, *args) + ∂q(x).

    Works under `jit`, `vmap`, `grad` and `jvp`. Each call traces f as it is now, and compiles only
    if its operations or shapes are new; set `JAX_COMPILATION_CACHE_DIR` to keep that between
    processes. A numerical failure is reported in the result, and never raised. The derivative of
    a failed solve is NaN.

    >>> sol = jaxvi.solve(lambda x, p: x - p, jaxvi.NonNegative(), [1, 1], (jnp.array([2., -3.]),))
    >>> print(sol.converged, sol.x.round(3))
    True [2. 0.]

    Args:
        f: A JAX function that returns something of x's structure.
        q: A term; or, if x is a dict or a tuple, one of the same form with a term for each part.
        x0: The start: a number, an array or a pytree, whose dtype is the solve's; or an
            earlier `Solution`, with its multipliers.
        args: Further arguments of f and of the constraints.
        method: The iteration to use.
        tol: The bound on ‖x − prox_q(x − f(x))‖₂. None asks for a point that solves the
            problem as nearly as the dtype can tell, by a test that does not depend on units.
        max_steps: The step limit. None takes the method's own.
        linear_solver: `Dense()`, `Sparse()` or `Krylov()`. None picks by the structure of ∇f.
        inequalities: g, for the constraints g(x, *args) ≤ 0; or `quasi(g)`, if they move with x.
        equalities: h, for the constraints h(x, *args) = 0; or `quasi(h)`.
        history: Whether to record each step in `Solution.history`.
        verbose: Whether to print each step as it is taken.
        multipliers: The multipliers to start from, shaped like `Solution.multipliers`.
        gradient_smoothing: x stays exact, but is differentiated as if q's kinks were rounded
            over this width, in x's units.

    Raises:
        ValueError, TypeError: For a mistake that can be seen when the call is made.
    """
    options = Options(
        method=method,
        tol=tol,
        max_steps=max_steps,
        linear_solver=linear_solver,
        inequalities=inequalities,
        equalities=equalities,
        history=history,
        verbose=verbose,
        multipliers=multipliers,
        gradient_smoothing=gradient_smoothing,
    )
    program, inputs, _ = prepare(f, q, parse_x0(x0, options), parse_args(args), options)
    run = functools.partial(with_automatic_axes, functools.partial(_run, program))
    solution = ignoring_manual_axes(run, inputs)
    if not is_traced(solution.status) and int(solution.status) == Status.INVALID_PROBLEM:
        _raise_if_nan_args(args, inputs.parameters)
    return solution


def solve_batch(
    f: Callable[..., PyTree],
    q: PyTree,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: tuple[PyTree, PyTree, PyTree],
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Solution:
    """`jax.vmap` of `solve`, which outside `jit` also uses every core and device, in chunks.

    Slow instances do not hold up the rest, memory is bounded, and a bad instance only gets a bad
    status.

    >>> targets = jnp.array([[1.0, -1.0], [-2.0, 2.0], [3.0, 3.0]])
    >>> sols = jaxvi.solve_batch(
    ...     lambda x, p: x - p, jaxvi.Box(0, 2), [0, 0], (targets,), in_axes=(None, None, 0)
    ... )
    >>> print(sols.x.round(3).tolist())
    [[1.0, 0.0], [0.0, 2.0], [2.0, 2.0]]

    Args:
        f, q, x0, args: As for `solve`.
        in_axes: The axes of (q, x0, args) that run over instances, each with `vmap`'s meaning.
        progress: Whether to show a bar. Ignored under `jit`.
        devices: The devices to share the batch among. None takes those that the inputs were
            put on, else JAX's default device if one is set, else all of this host's.
        **options: The keyword arguments of `solve`, the same for every instance. Only
            `multipliers` is batched, if x0 is and on the same axis.
    """
    read = Options.read("solve_batch", options)
    (q, start, args), flags = move_axes((q, parse_x0(x0, read), parse_args(args)), in_axes)
    program, inputs, batched = prepare(f, q, start, args, read, flags, devices)

    def run(inputs: Inputs) -> Solution:
        return run_batch(Batch(program, batched, inputs), devices, progress)

    return ignoring_manual_axes(run, inputs)


def _run(program: Program, inputs: Inputs) -> Solution:
    values = inputs.without_derivatives()
    if is_staging(values):
        solution = program.jit(solve_one)(values)
    else:
        solution = solve_single(program, values)
    if is_traced(inputs.parameters):
        return attach_to_one(program, inputs, solution)
    return solution


def _raise_if_nan_args(args: PyTree, parameters: list[Any]) -> None:
    """NaN in the data is an error only once it has reached f's value: f may mask it."""
    named = [
        (f"args{jax.tree_util.keystr(p)}", leaf) for p, leaf in jax.tree.leaves_with_path(args)
    ]
    for name, leaf in named + [("An array that f closes over", leaf) for leaf in parameters]:
        if (
            is_array(leaf)
            and not is_traced(leaf)
            and is_float(abstract(leaf))
            and np.isnan(leaf).any()
        ):
            raise ValueError(f"{name} holds NaN, and f is not finite at x0.")
