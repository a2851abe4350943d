"""The `Status` and the `Reason` of a solve that has ended.

A reason is found in three stages, each of which may name a deeper cause than the last:

1. A step says why it cannot go on: its line search failed, it made no progress, its linear solve
   failed, and so on. `verbose=True` prints that for each of `Auto`'s attempts.
2. `Auto` sums up its attempts, in `policy.FailureCounts.final_reason`.
3. `diagnose` adds what the termination test found at any point, and how f behaves at the best one.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import (
    epsilon,
    finite_or_zero,
    i32,
    norm_inf,
    probe_vectors,
    safe_divisor,
    where,
)
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Problem
from jaxvi._solution import Criterion, Reason, Status
from jaxvi.methods.base import Method, first_that_holds
from jaxvi.terms.separable_sum import FlatProxResult

_ROUNDING_MULTIPLE = 64  # a residual within this many ε of f's terms is rounding error


def diagnose(
    problem: Problem,
    method: Method,
    x: Array,
    prox: FlatProxResult,
    *,
    reason: Array,
    failed_criterion: Array,
    iterations: Array,
) -> tuple[Array, Array]:
    """The status and the reason. `prox` is the prox step at x, with γ = 1."""
    status = where(reason <= int(Status.INFEASIBLE), reason, i32(Status.STALLED))
    if not method.handles_failures:  # then a singular matrix has led to a point that is not finite
        status = where(reason == int(Reason.LINEAR_SOLVE_FAILED), i32(Status.NONFINITE), status)
    stalled, diverged = status == int(Status.STALLED), status == int(Status.DIVERGED)
    gave_up = stalled | diverged | ((status == int(Status.MAX_STEPS)) & (iterations > 0))
    no = jnp.array(False)
    no_derivative, at_precision = cond_any(gave_up, lambda: _probe(problem, x, prox), (no, no))
    reason = first_that_holds(
        (no_derivative, Reason.NONFINITE_DERIVATIVE),
        ((stalled | diverged) & (failed_criterion == int(Criterion.PLATEAU)), Reason.PLATEAU),
        (stalled & (failed_criterion == int(Criterion.NEWTON_CORRECTION)), Reason.ILL_CONDITIONED),
        (stalled & at_precision, Reason.PRECISION_LIMIT),
        otherwise=reason,
    )
    return where(no_derivative, i32(Status.NONFINITE), status), reason


def _probe(problem: Problem, x: Array, prox: FlatProxResult) -> tuple[Array, Array]:
    """Whether ∇f is not finite in a free row; and whether rounding x explains the residual.

    A kink at x alone is not to blame for a failure, so this looks at a point close by.
    """
    signs = probe_vectors(x.shape, x.dtype)
    move = signs * where(x == 0, safe_divisor(norm_inf(x)), x)
    nearby = problem.perturb_inward(problem.q.project(x + epsilon(x) ** 0.5 * move))
    _, change = jax.jvp(problem.f, (nearby,), (move,))
    no_derivative = jnp.any(prox.jacobian.apply(where(jnp.isfinite(change), 0, signs)) != 0)
    rounding_error = _ROUNDING_MULTIPLE * epsilon(x) * norm_inf(finite_or_zero(change))
    return no_derivative, norm_inf(prox.residual) <= rounding_error
