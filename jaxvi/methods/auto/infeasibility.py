"""Evidence that the constraints cannot be met within dom q."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    all_of,
    epsilon,
    hash_uniform,
    mean_of,
    norm_inf,
    safe_divisor,
    sum_of,
    tiny,
    where,
)
from jaxvi._backend.control_flow import cond_any
from jaxvi.methods.auto.context import StepContext

_FAR_POINTS = 4


def farkas_test(context: StepContext, certificate: Array) -> Array:
    """Whether the multipliers w in `certificate` show the linearised constraints c ≤ 0 infeasible:

        min over x + d in dom q of  wᵀc(x) + wᵀ∇c(x) d + ‖d‖² / (2R)  >  0

    The quadratic stands for a bound on d, thousands of times larger than x and the violation.
    For affine or convex constraints, no point within it is then feasible. Others can fall below
    their linearisation, so wᵀc itself must also be positive at the minimiser x + d, and at a few
    other points.
    """
    problem, (x, fx), is_primal = context.problem, context.point, context.problem.is_primal
    # Distances are measured by the constraints' slopes alone: f's curvature makes nothing far.
    slopes = context.jacobian.row_sums(where(is_primal, 0, lax.rsqrt(context.gamma)), jnp.square)
    gamma = where(is_primal & (slopes > 0), jnp.minimum(slopes, context.gamma), context.gamma)
    gamma = problem.q.block_average(gamma)
    norm = context._replace(gamma=gamma).scaled_norm
    weights = where(is_primal, 0, problem.q.project(certificate))
    weights /= safe_divisor(norm(weights))
    violation = -mean_of(weights * fx)
    assert problem.constraint_gradient is not None
    # Not `context.jacobian`, which holds 0 for NaN.
    gradient = problem.constraint_gradient(problem.perturb_inward(x), weights)
    gradient = where(is_primal, gradient, 0)
    scale = norm(where(is_primal, x, fx / gamma))
    inverse_penalty = (scale / epsilon(x) ** 0.4) ** 2 / safe_divisor(violation)  # R
    # The prox with a vanishing step size is the projection on dom q.
    v, t = -inverse_penalty * gradient / gamma, tiny(x) ** 0.5 / gamma
    d = where(is_primal, problem.q.prox_with_jacobian(x, v, t).residual, 0)
    minimum = violation + mean_of(gradient * d) + norm(d) ** 2 / (2 * inverse_penalty)
    margin = epsilon(x) ** 0.6 * scale + violation / 100
    holds = (minimum > margin) & (minimum < jnp.inf) & all_of(jnp.isfinite(gradient))
    if problem.has_affine_constraints:
        return holds

    def refutes(move: Array) -> Array:
        assert problem.constraint_gradient is not None
        trial = problem.q.project(x + move)
        linearised = violation + mean_of(gradient * (trial - x))
        slacks = problem.constraint_gradient(trial, weights)  # its multipliers' rows hold −c
        return (linearised > 0) & (sum_of(where(weights == 0, 0, weights * slacks)) >= 0)

    def is_refuted() -> Array:
        """Far points too, since d is 0 at a maximum of wᵀc. The certificate sets the radius."""
        far = norm_inf(certificate) * hash_uniform((_FAR_POINTS, x.size), x.dtype)
        return jnp.any(lax.map(refutes, jnp.concatenate([d[None], far])))

    return holds & ~cond_any(holds, is_refuted, jnp.array(False))
