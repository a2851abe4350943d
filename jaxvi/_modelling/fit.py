"""`fit`: minimising a loss over a problem's parameters, with optax."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, select
from jaxvi._batch.chunks import progress_bar
from jaxvi._batch.solve_batch import solve_batch
from jaxvi._call.checks import Options, read_start
from jaxvi._call.solve import solve
from jaxvi._solution import Solution


class Fit(NamedTuple):
    """The result of `fit`. Entry k of a record is for the parameters after k steps."""

    params: PyTree
    solution: Solution  # at those parameters
    losses: np.ndarray  # the mean over the instances that converged; NaN if none did
    failures: np.ndarray  # how many did not
    path: PyTree | None  # the parameters, if `keep_path`


def fit(
    loss: Callable[[PyTree, PyTree], Array],
    problem: Callable[[PyTree], tuple[Any, ...]],
    params: PyTree,
    optimizer: Any,
    *,
    steps: int,
    in_axes: tuple[PyTree, PyTree, PyTree] | None = None,
    progress: bool = False,
    keep_path: bool = False,
    **options: Any,
) -> Fit:
    """Minimise `loss(x, params)` over `params`, where x solves `problem(params)`.

    Each solve starts from the last. An instance that fails is left out of that step's loss, is
    counted, and starts again from x0. A step whose gradient is not finite is skipped.

    >>> import optax
    >>> result = jaxvi.fit(
    ...     lambda x, cost: (x - 3) ** 2,
    ...     lambda cost: (lambda x: cost + 2 * x - 10, jaxvi.NonNegative(), 1.0, ()),
    ...     1.0, optax.sgd(1.0), steps=30,
    ... )
    >>> print(result.params.round(3), result.failures.sum())
    4.0 0

    Args:
        loss: A scalar for one problem; for a batch, one value for each instance.
        problem: Returns `(f, q, x0, args)`.
        params: Where to begin: a pytree of arrays.
        optimizer: An optax optimiser.
        steps: How many updates to make.
        in_axes: As for `solve_batch`; None for a single problem.
        progress: Whether to show a bar.
        keep_path: Whether to record the parameters at every step.
        **options: Those of `solve`.
    """
    import optax

    read = Options.read("fit", options)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}.")
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps must be a whole number that is not negative, not {steps!r}.")
    optimizer = optax.with_extra_args_support(optimizer)

    def solve_at(params: PyTree, last: Solution | None) -> Solution:
        stated = problem(params)
        if not isinstance(stated, tuple) or len(stated) != 4:
            raise TypeError("problem(params) must return the tuple (f, q, x0, args).")
        f, q, x0, args = stated
        axes, given = in_axes, options
        if last is not None:
            x0, multipliers = _warm_start(read_start(x0, read)[0], last, in_axes)
            axes, given = (
                in_axes and (in_axes[0], 0, in_axes[2]),
                options | {"multipliers": multipliers},
            )
        if axes is None:
            return solve(f, q, x0, args, **given)
        return solve_batch(f, q, x0, args, in_axes=axes, **given)

    def mean_loss(params: PyTree, last: Solution) -> tuple[Array, Solution]:
        sols = solve_at(params, last)
        good = sols.converged
        # A failed instance stands in for another, so that the loss meets no NaN.
        x = (
            sols.x
            if in_axes is None
            else sols[jnp.where(good, jnp.arange(good.size), good.argmax())].x
        )
        values = jnp.asarray(loss(x, params))
        if values.shape != good.shape:
            wanted = (
                "a scalar" if in_axes is None else f"one value for each of {good.size} instances"
            )
            raise ValueError(f"loss must return {wanted}, not shape {values.shape}.")
        return jnp.sum(jnp.where(good, values, 0)) / jnp.sum(good).astype(values.dtype), sols

    @jax.jit
    def update(params: PyTree, state: PyTree, last: Solution) -> tuple[PyTree, ...]:
        (value, sols), gradient = jax.value_and_grad(mean_loss, has_aux=True)(params, last)
        extra = {"value": value, "grad": gradient, "value_fn": lambda p: mean_loss(p, sols)[0]}
        change, new_state = optimizer.update(gradient, state, params, **extra)
        usable = jnp.all(
            jnp.array([jnp.isfinite(v).all() for v in jax.tree.leaves((value, gradient))])
        )
        return (
            *select(usable, (optax.apply_updates(params, change), new_state), (params, state)),
            sols,
            value,
        )

    params = jax.tree.map(_as_float, params)
    state = jax.tree.map(lambda v: jnp.asarray(v, jnp.result_type(v)), optimizer.init(params))
    sols = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_at, params, None))
    records = []
    with progress_bar(steps, progress, " steps") as advance:
        for step in range(steps + 1):
            following, state, sols, value = update(params, state, sols)
            records.append(
                (value, np.sum(~np.asarray(sols.converged)), params if keep_path else None)
            )
            if step < steps:
                params = following
                advance(1)
    return Fit(params, sols, *jax.tree.map(lambda *values: np.stack(values), *records))


def _as_float(leaf: Any) -> Array:
    dtype = jnp.result_type(leaf)
    return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.floating) else float)


def _warm_start(x0: PyTree, last: Solution, in_axes: Any) -> tuple[PyTree, PyTree]:
    def one(x0: PyTree, last: Solution) -> tuple[PyTree, PyTree]:
        cold = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), x0, last.x)
        zeros = jax.tree.map(jnp.zeros_like, last.multipliers)
        return select(last.converged, (last.x, last.multipliers), (cold, zeros))

    return one(x0, last) if in_axes is None else jax.vmap(one, (in_axes[1], 0))(x0, last)
