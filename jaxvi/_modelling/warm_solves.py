"""Solving `problem(params)` again and again, each time from an earlier solution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import PyTree, tree_where
from jaxvi._call.checks import Options, parse_x0
from jaxvi._solution import Solution
from jaxvi._solve import solve, solve_batch


class WarmSolves:
    """An instance whose earlier solve has failed starts from x0."""

    def __init__(
        self, caller: str, problem: Callable[[PyTree], Any], in_axes: Any, options: dict[str, Any]
    ) -> None:
        self._problem, self._in_axes, self._options = problem, in_axes, options
        self._read = Options.read(caller, options)

    def none_yet(self, params: PyTree) -> Solution:
        """To pass for the first solve, which then needs no program of its own."""
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(self, params, None))

    def __call__(self, params: PyTree, last: Solution | None) -> Solution:
        stated = self._problem(params)
        if not isinstance(stated, tuple) or len(stated) != 4:
            raise TypeError("problem(params) must return the tuple (f, q, x0, args).")
        f, q, x0, args = stated
        axes, options = self._in_axes, self._options
        if last is not None:
            start = _start if axes is None else jax.vmap(_start, (axes[1], 0))
            x0, multipliers = start(parse_x0(x0, self._read)[0], last)
            axes = None if axes is None else (axes[0], 0, axes[2])
            options = options | {"multipliers": multipliers}
        if axes is None:
            return solve(f, q, x0, args, **options)
        return solve_batch(f, q, x0, args, in_axes=axes, **options)


def as_float(leaf: Any) -> Array:
    dtype = jnp.result_type(leaf)
    return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.floating) else float)


def _start(x0: PyTree, last: Solution) -> tuple[PyTree, PyTree]:
    cold = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), x0, last.x)
    zeros = jax.tree.map(jnp.zeros_like, last.multipliers)
    return tree_where(last.converged, (last.x, last.multipliers), (cold, zeros))
