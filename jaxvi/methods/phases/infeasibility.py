"""Evidence that the constraints cannot be met within dom q."""

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, safe_divisor, tiny, where
from jaxvi.methods.phases.base import Here


def shows_infeasibility(here: Here, trial: Array) -> Array:
    """Farkas's test, on the constraints as linearised at x, with the multipliers of `trial`.

    Weighted by those, the constraints are violated at x. This asks if they stay violated at
    every point of dom q that is not thousands of times farther off than x and the violation.
    For affine or convex constraints, no such point is then feasible.
    """
    problem, (x, fx), scale = here.problem, here.point, here.scale
    is_primal = jnp.arange(x.size) < problem.primal_size
    weights = where(is_primal, 0, problem.q.project(trial))
    weights /= safe_divisor(here.length(weights))
    violation = -jnp.mean(weights * fx)
    assert problem.constraint_force is not None
    # Not `here.jacobian`, which holds 0 for NaN. Along multipliers, f's own slope plays no part.
    gradient = where(is_primal, problem.constraint_force(problem.perturb_inward(x), weights), 0)
    size = here.length(where(is_primal, x, fx / scale))
    # The least of that sum plus a weak quadratic, which stands for the distance allowed.
    softness = (size / epsilon(x) ** 0.4) ** 2 / safe_divisor(violation)
    step = problem.q.prox_with_jacobian(
        x, -softness * gradient / scale, tiny(x) ** 0.5 / scale
    ).residual
    step = where(is_primal, step, 0)
    least = violation + jnp.mean(gradient * step) + here.length(step) ** 2 / (2 * softness)
    return jnp.all(jnp.isfinite(gradient)) & (least > epsilon(x) ** 0.6 * size + violation / 100)


def witness(here: Here, trial: Array) -> Array:
    """The start, with those multipliers. The rows that both weigh and fail there are to blame."""
    is_primal = jnp.arange(trial.size) < here.problem.primal_size
    return where(is_primal, here.progress.start.x, here.problem.q.project(trial))
