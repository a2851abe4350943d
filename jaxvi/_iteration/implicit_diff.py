"""Implicit differentiation of a solution: the one rule for every method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxvi._arrays import PyTree, epsilon, is_float, norm_inf, where
from jaxvi._backend.control_flow import max_over_batch
from jaxvi._backend.precision import at_full_precision, dot
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.derivative_solves import solve_refined, solve_transposed
from jaxvi.linear.base import NewtonSystem, static_regularisation

Bind = Callable[[PyTree], Problem]


def attach_implicit_jvp(
    bind: Bind, parameters: PyTree, x: Array, converged: Array, smoothing: Array | None
) -> Array:
    """x itself, but differentiable in `parameters` as the solution of `bind(parameters)`.

    The derivative of an instance that failed is NaN, but 0 for a tangent or cotangent that is 0.
    The implicit rule runs for it too, and is discarded. So that no NaN from there can reach a
    parameter that the batch shares, it runs on the numbers of an instance that did not fail.
    """
    undefined = _undefined(parameters, ~converged, lax.stop_gradient(x))
    any_converged = max_over_batch(converged)
    parameters = jax.tree.map(functools.partial(_stop_gradient_unless, any_converged), parameters)
    parameters, safe_x = _sanitise_failed(converged, (parameters, x))
    moving = _solution(bind, parameters, safe_x, smoothing)
    # The value is x itself, so the copies above are made only for a derivative.
    return _in_place_of(where(converged, moving, undefined), x)


@jax.custom_jvp
def _undefined(parameters: PyTree, failed: Array, x: Array) -> Array:
    """x, with a derivative of NaN, to any order, if the solve `failed` and a parameter moves."""
    return x


def _undefined_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """NaN is put in on both sides of the sum, so that nothing cancels in either direction.

    Only the second side depends on the instance, so a shared parameter is not copied.
    """
    x, failed = _undefined(*primals), primals[1]
    moves = jnp.zeros((), x.dtype)
    for tangent in jax.tree.leaves(tangents[0]):
        if not isinstance(tangent, SymbolicZero) and is_float(tangent):
            moves += jnp.sum(_nan_unless_zero(tangent)).real.astype(x.dtype)
    return x, _nan_unless_zero(jnp.full_like(x, where(failed, moves, 0)), x)


_undefined.defjvp(_undefined_jvp, symbolic_zeros=True)


def _nan_unless_zero(v: Array, varying: Array | float = 0.0) -> Array:
    """As a linear map that is its own transpose: the solve with a singular diagonal matrix.

    That matrix depends on `varying`, so the result's NaNs have a derivative of NaN in it.
    """
    return lax.custom_linear_solve(
        lambda u: where(u != 0, varying, jnp.zeros_like(u)),
        v,
        lambda _, b: where(b != 0, jnp.nan, b),
        symmetric=True,
    )


def _stop_gradient_unless(condition: Array, value: Array) -> Array:
    return where(condition, value, lax.stop_gradient(value)) if is_float(value) else value


def _sanitise_failed(converged: Array, tree: PyTree) -> PyTree:
    """The values of `_copy_from_converged_lane`, with the derivatives of `tree`."""
    copied = _copy_from_converged_lane(converged, lax.stop_gradient(tree))
    return jax.tree.map(
        lambda own, new: _in_place_of(own, new) if is_float(own) else new, tree, copied
    )


@jax.custom_jvp
def _in_place_of(own: Array, copied: Array) -> Array:
    return copied


_in_place_of.defjvp(lambda primals, tangents: (_in_place_of(*primals), tangents[0]))


@custom_vmap
def _copy_from_converged_lane(converged: Array, tree: PyTree) -> PyTree:
    """Under `vmap`, gives failed instances another's arrays. What is shared is not copied."""
    return tree


@_copy_from_converged_lane.def_vmap
def _copy_in_batch(size: int, batched: list[Any], converged: Array, tree: PyTree) -> Any:
    converged = jnp.broadcast_to(converged, (size,))
    source = where(converged, jnp.arange(size), jnp.argmax(converged))
    tree = jax.tree.map(lambda leaf, own: leaf[source] if own else leaf, tree, batched[1])
    return _copy_from_converged_lane(jnp.any(converged), tree), batched[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(bind: Bind, parameters: PyTree, x: Array, smoothing: Array | None) -> Array:
    return x


@at_full_precision
def _solution_jvp(bind: Bind, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Differentiating u_γ(x, p) = 0 gives M dx = ∂u/∂p dp, with M the Newton matrix."""
    parameters, x, smoothing = primals
    x = _solution(bind, parameters, x, smoothing)  # so that this rule is differentiable in its turn
    frozen, frozen_x = bind(lax.stop_gradient(parameters)), lax.stop_gradient(x)
    scales = Scales.at(frozen, frozen.at(frozen_x))
    jacobian, gamma, value = scales.jacobian, scales.pivot_sizes(frozen), scales.balanced_f
    product = scales.product
    if frozen.may_ignore_rows:
        product = _with_finite_coefficients(product, x)
        jacobian = jacobian if jacobian.matrix is not None else jacobian._replace(apply=product)
    smoothings = (
        None
        if smoothing is None
        else _smoothing_parameters(frozen, lax.stop_gradient(smoothing), gamma)
    )
    prox_jac = frozen.prox_step(Point(frozen_x, value), gamma, smoothings).jacobian
    system = NewtonSystem(
        jacobian, prox_jac, gamma, static_regularisation(gamma), _units(scales, gamma)
    )
    offset = frozen.perturb_inward(frozen_x) - frozen_x

    def prox_step(x: Array, parameters: PyTree) -> Array:
        problem = bind(parameters)
        nearby = problem.f(x + offset)
        point = Point(x, value + (nearby - lax.stop_gradient(nearby)))
        return problem.prox_step(point, gamma, smoothings).residual

    leaves, structure = jax.tree.flatten(parameters)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero)
    }

    def prox_step_of(moved: dict[int, Array]) -> Array:
        return prox_step(
            x, jax.tree.unflatten(structure, [moved.get(*item) for item in enumerate(leaves)])
        )

    def linearized(fn: Callable[[PyTree], Array], at: PyTree) -> Callable[[PyTree], Array]:
        linear = jax.linearize(fn, at)[1]
        return _with_finite_coefficients(linear, at) if frozen.may_ignore_rows else linear

    rhs = linearized(prox_step_of, {index: leaves[index] for index in moving})(moving)
    minus_matrix = linearized(lambda x: prox_step(x, parameters), x)
    undefined = frozen.has_nonfinite_derivative(frozen_x, prox_jac)

    def solve_by(is_transposed: bool, _: Any, b: Array) -> Array:
        def through_f(v: Array) -> Array:
            image = jax.linear_transpose(product, v)(v)[0] if is_transposed else product(v)
            if jacobian.matrix is None:
                return image
            # The matrix has 0 for a slope that is not finite, which spoils the product through f.
            by_matrix = dot(jacobian.matrix.T if is_transposed else jacobian.matrix, v)
            return where(jnp.isfinite(image), image, by_matrix)

        method = solve_transposed if is_transposed else solve_refined
        # b is 0 for an instance that the loss leaves out, which must not spoil the others.
        return where(undefined & jnp.any(b != 0), jnp.nan, method(frozen, system, through_f, b))

    solve = functools.partial(
        lax.custom_linear_solve, lambda v: -minus_matrix(v), rhs, functools.partial(solve_by, False)
    )
    if _can_transpose(minus_matrix, x):
        return x, solve(functools.partial(solve_by, True))
    # f holds a `while_loop`. Passing through another makes reverse mode name that cause.
    return x, lax.while_loop(lambda _: False, jnp.negative, solve())


# Symbolic zeros spare the rule the parameters that are not being differentiated.
_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _units(scales: Scales, gamma: Array) -> Array:
    """x's own sizes, as far as they can be a tangent's: a tiny entry need not move by little."""
    sizes = jnp.maximum(
        scales.sizes, epsilon(gamma) ** 0.5 * norm_inf(scales.sizes * gamma**0.5) * gamma**-0.5
    )
    return sizes / norm_inf(sizes)


def _with_finite_coefficients(linear: Any, like: PyTree) -> Callable[[PyTree], Array]:
    """A map from `jax.linearize`, without the inf and NaN of rows that are then ignored.

    Reverse mode would multiply those by 0 and get NaN. They are replaced only if the map's result
    is finite, which shows that it does not depend on them.
    """
    ones = jax.tree.map(jnp.ones_like, like)
    harmless = jnp.all(jnp.isfinite(lax.stop_gradient(linear(ones))))

    def finite(leaf: Any) -> Any:
        if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return leaf
        return where(harmless, jnp.nan_to_num(leaf, nan=1), leaf)

    return jax.tree.map(finite, linear)


def _can_transpose(linear: Callable[[Array], Array], like: Array) -> bool:
    try:
        jax.eval_shape(jax.linear_transpose(linear, like), like)
    except ValueError:
        return False
    return True


def _smoothing_parameters(problem: Problem, smoothing: Array, gamma: Array) -> Array:
    """`smoothing` for x. A multiplier gets the one at which its barrier is as strong as x's."""
    typical = jnp.exp(jnp.mean(jnp.log(gamma[: problem.primal_size])))
    is_primal = jnp.arange(gamma.size) < problem.primal_size
    return smoothing.astype(gamma.dtype) * where(is_primal, 1, jnp.sqrt(typical / gamma))
