"""`solve`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxvi._arrays import PyTree, is_staging, is_traced
from jaxvi._call.prepare import Options, prepare, read_args, read_start
from jaxvi._call.program import Program
from jaxvi._call.tracing import is_array
from jaxvi._solution import Solution, Status
from jaxvi.linear.base import LinearSolver
from jaxvi.methods.auto import Auto
from jaxvi.methods.base import Method

_SMALL_SIZE = 200  # below this, compiling takes longer than a thousand solves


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
        x0: The start: a number, an array or a pytree. Its dtype is the solve's.
        args: Further arguments of f and of the constraints.
        method: The iteration to use.
        tol: The bound on ‖x − prox_q(x − f(x))‖₂. None follows the dtype and f's scale.
        max_steps: The step limit. None takes the method's own.
        linear_solver: `Dense()`, `Sparse()` or `Krylov()`. None picks by size.
        inequalities: g, for the constraints g(x, *args) ≤ 0.
        equalities: h, for the constraints h(x, *args) = 0.
        history: Whether to record each step in `Solution.history`.
        verbose: Whether to print each step as it is taken.

    Raises:
        ValueError, TypeError: For a mistake that can be seen when the call is made.
    """
    options = Options(
        method, tol, max_steps, linear_solver, inequalities, equalities, history, verbose
    )
    program, inputs, _ = prepare(f, q, read_start(x0), read_args(args), options)
    values = inputs.without_derivatives()
    quick = program.model.layout.size <= _SMALL_SIZE and not is_staging(values)
    solution = program.jit(Program.solve, quick_compile=quick)(values)
    if not is_traced(solution.status) and int(solution.status) == Status.INVALID_PROBLEM:
        _blame_nan(args, inputs.data.closed_over)
    if is_traced(inputs.data):
        return program.jit(Program.differentiable)(inputs, solution)
    return solution


def _blame_nan(args: PyTree, closed_over: list[Any]) -> None:
    """NaN in the data is an error only once it has reached f's value: f may mask it."""
    named = [
        (f"args{jax.tree_util.keystr(p)}", leaf) for p, leaf in jax.tree.leaves_with_path(args)
    ]
    for name, leaf in named + [("An array that f closes over", leaf) for leaf in closed_over]:
        inspectable = is_array(leaf) and not is_traced(leaf)
        if (
            inspectable
            and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            and np.isnan(leaf).any()
        ):
            raise ValueError(f"{name} holds NaN, and f is not finite at x0.")
