"""`fit`: minimising a loss over a problem's parameters, with optax."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import PyTree, epsilon, finite_or_zero, i32, tree_where
from jaxvi._modelling.warm_solves import WarmSolves, as_float
from jaxvi._progress import progress_bar
from jaxvi._solution import Solution

_HUGE = 1e30  # stands in for inf


class Fit(NamedTuple):
    """The result of `fit`. Entry k of a record is for the parameters after k steps.

    Attributes:
        solution: At those parameters.
        losses: The mean over the instances that converged; NaN if none did.
        failures: How many did not, or had a loss of NaN.
        path: The parameters, if `keep_path`.
    """

    params: PyTree
    solution: Solution
    losses: np.ndarray
    failures: np.ndarray
    path: PyTree | None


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

    Each solve starts from the last. An instance that fails, or whose loss is NaN, is left out of
    that step's loss and counted. One that failed starts again from x0. A step whose gradient is
    not finite is skipped, and a warning says so if all were.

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

    solve_at = WarmSolves("fit", problem, in_axes, options)
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}.")
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps must be a whole number that is not negative, not {steps!r}.")
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    optimizer = optax.with_extra_args_support(optimizer)

    @_ignoring_unused_nans
    def mean_loss(params: PyTree, last: Solution) -> tuple[Array, tuple[Solution, Array]]:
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
        good &= ~jnp.isnan(values)
        mean = jnp.sum(jnp.where(good, values, 0)) / jnp.sum(good).astype(values.dtype)
        return mean, (sols, jnp.sum(~good))

    @jax.jit
    def update(params: PyTree, state: PyTree, last: Solution) -> tuple[PyTree, ...]:
        (value, (sols, failures)), gradient = jax.value_and_grad(mean_loss, has_aux=True)(
            params, last
        )
        extra = {"value": value, "grad": gradient, "value_fn": lambda p: mean_loss(p, sols)[0]}
        change, new_state = optimizer.update(gradient, state, params, **extra)
        usable = _is_finite((value, gradient))
        following = tree_where(
            usable, (optax.apply_updates(params, change), new_state), (params, state)
        )
        return *following, sols, value, failures, usable

    params = jax.tree.map(as_float, params)
    state = jax.tree.map(lambda v: jnp.asarray(v, jnp.result_type(v)), optimizer.init(params))
    sols = solve_at.none_yet(params)
    records, moved = [], False
    with progress_bar(steps, progress, " steps") as advance:
        for step in range(steps + 1):
            following, state, sols, value, failures, usable = update(params, state, sols)
            records.append((value, int(failures), params if keep_path else None))
            if step < steps:
                params, moved = following, moved or bool(usable)
                advance(1)
    if steps and not moved:
        cause = "the gradient of the loss" if np.isfinite(value) else "the loss"
        warnings.warn(f"fit took no step: {cause} is not finite. {sols.message}", stacklevel=2)
    return Fit(params, sols, *jax.tree.map(lambda *values: np.stack(values), *records))


def _ignoring_unused_nans(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn(params, last)`, whose gradient is not spoilt by the data of an instance that it drops.

    Reverse mode multiplies that instance's NaN by 0, which is NaN. So a gradient that is not
    finite is taken twice more, with two different numbers for each NaN and inf that the forward
    pass stored. If the results agree, it does not depend on them. They need not be equal, since a
    GPU adds the terms of a sum in any order.
    """
    wrapped = jax.custom_vjp(fn)

    def forward(params: PyTree, last: Solution) -> tuple[PyTree, Any]:
        value, pull_back, rest = jax.vjp(lambda params: fn(params, last), params, has_aux=True)
        return (value, rest), pull_back

    def backward(pull_back: Any, cotangents: PyTree) -> tuple[PyTree, None]:
        def gradient(filler: Array) -> Array:
            def filled(leaf: Any) -> Any:
                if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                    return leaf
                stays = jnp.isfinite(leaf) | (filler == 0)
                number = jnp.where(jnp.isnan(leaf), 1, jnp.sign(leaf) * _HUGE) * filler
                return jnp.where(stays, leaf, number.astype(jnp.result_type(leaf)))

            return jax.tree.map(filled, pull_back)(cotangents[0])[0]

        def again(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
            return carry[0] + 1, gradient(carry[0]), carry[1]

        def goes_on(carry: tuple[Array, PyTree, PyTree]) -> Array:
            return (carry[0] == 0) | (carry[0] == 2) | ((carry[0] == 1) & ~_is_finite(carry[1]))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(gradient, i32(0)))
        tries, last, before = lax.while_loop(goes_on, again, (i32(0), zeros, zeros))

        def if_agreed(a: Array, b: Array) -> Array:
            rounding = epsilon(a) ** 0.5 * jnp.max(jnp.abs(finite_or_zero(a)), initial=0)
            return jnp.where((tries == 1) | (jnp.abs(a - b) <= rounding), a, jnp.nan)

        return jax.tree.map(if_agreed, last, before), None

    wrapped.defvjp(forward, backward)
    return wrapped


def _is_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))
