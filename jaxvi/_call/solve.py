"""`solve`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxvi._arrays import PyTree, is_staging, is_traced
from jaxvi._call.checks import Options, read_args, read_start
from jaxvi._call.manual_axes import ignoring_manual_axes
from jaxvi._call.meshes import with_automatic_axes
from jaxvi._call.prepare import prepare
from jaxvi._call.program import Inputs, Program
from jaxvi._call.tracing import is_array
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

    Works under `jit`, `vmap`, `grad` and `jvp`. It compiles once for each function object and
    set of shapes. A numerical failure is reported in the result, and never raised.

    >>> sol = jaxvi.solve(lambda x, p: x - p, jaxvi.NonNegative(), [1, 1], (jnp.array([2., -3.]),))
    >>> print(sol.converged, sol.x.round(3))
    True [2. 0.]

    Args:
        f: A JAX function that returns something of x's structure.
        q: A term, or a pytree of terms that is a prefix of x.
        x0: The start: a number, an array or a pytree, whose dtype is the solve's; or an
            earlier `Solution`, with its multipliers.
        args: Further arguments of f and of the constraints.
        method: The iteration to use.
        tol: The bound on ‖x − prox_q(x − f(x))‖₂. None asks for a point that solves the
            problem as nearly as the dtype can tell, in any units.
        max_steps: The step limit. None takes the method's own.
        linear_solver: `Dense()`, `Sparse()` or `Krylov()`. None picks by the structure of ∇f.
        inequalities: g, for the constraints g(x, *args) ≤ 0.
        equalities: h, for the constraints h(x, *args) = 0.
        history: Whether to record each step in `Solution.history`.
        verbose: Whether to print each step as it is taken.
        multipliers: The multipliers to start from, shaped like `Solution.multipliers`.
        gradient_smoothing: x stays exact, but is differentiated as if q's kinks were rounded
            over this width, in x's units.

    Raises:
        ValueError, TypeError: For a mistake that can be seen when the call is made.
    """
    options = Options(
        *(method, tol, max_steps, linear_solver, inequalities, equalities, history, verbose),
        *(multipliers, gradient_smoothing),
    )
    program, inputs, _ = prepare(f, q, read_start(x0, options), read_args(args), options)
    run = functools.partial(with_automatic_axes, functools.partial(_run, program))
    solution = ignoring_manual_axes(run, inputs)
    if not is_traced(solution.status) and int(solution.status) == Status.INVALID_PROBLEM:
        _blame_nan(args, inputs.parameters)
    return solution


def _run(program: Program, inputs: Inputs) -> Solution:
    values = inputs.without_derivatives()
    if is_staging(values):
        solution = program.jit(Program.solve)(values)
    else:
        solution = program.run_in_stages(Program.solve, (), values)
    if is_traced(inputs.parameters):
        return program.jit(Program.differentiable)(inputs, solution)
    return solution


def _blame_nan(args: PyTree, parameters: list[Any]) -> None:
    """NaN in the data is an error only once it has reached f's value: f may mask it."""
    named = [
        (f"args{jax.tree_util.keystr(p)}", leaf) for p, leaf in jax.tree.leaves_with_path(args)
    ]
    for name, leaf in named + [("An array that f closes over", leaf) for leaf in parameters]:
        inspectable = is_array(leaf) and not is_traced(leaf)
        if (
            inspectable
            and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            and np.isnan(leaf).any()
        ):
            raise ValueError(f"{name} holds NaN, and f is not finite at x0.")
