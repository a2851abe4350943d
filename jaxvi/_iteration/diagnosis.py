"""The `Status` and the `Reason` of a solve that has ended.

A method says why it has stopped: its line search failed, say, or most of `Auto`'s attempts
diverged. `diagnose` explains that by what the termination test found, and how f behaves.
"""

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import (
    any_of,
    epsilon,
    finite_or_zero,
    i32,
    norm_inf,
    probe_vectors,
    safe_divisor,
    where,
)
from jaxvi._flat_problem import Point, Problem
from jaxvi._solution import Criterion, Reason, Status
from jaxvi.methods.base import RUNNING, Method, first_that_holds

_ROUNDING_MULTIPLE = 64  # a residual within this many ε of f's terms is rounding error


def diagnose(
    method: Method, reason: Array, failed_criterion: Array, diagnosed_cause: Array
) -> tuple[Array, Array]:
    """The status and the reason. `diagnosed_cause` is from `cause_at`, or else `RUNNING`."""
    status = where(reason <= int(Status.INFEASIBLE), reason, i32(Status.STALLED))
    if not method.handles_failures:  # then a singular matrix has led to a point that is not finite
        status = where(reason == int(Reason.LINEAR_SOLVE_FAILED), i32(Status.NONFINITE), status)
    stalled, diverged = status == int(Status.STALLED), status == int(Status.DIVERGED)
    no_derivative = diagnosed_cause == int(Reason.NONFINITE_DERIVATIVE)
    no_derivative &= stalled | diverged | (status == int(Status.MAX_STEPS))
    reason = first_that_holds(
        (no_derivative, Reason.NONFINITE_DERIVATIVE),
        ((stalled | diverged) & (failed_criterion == int(Criterion.PLATEAU)), Reason.PLATEAU),
        (stalled & (failed_criterion == int(Criterion.FORWARD_ERROR)), Reason.PRECISION_LIMIT),
        (stalled & (failed_criterion == int(Criterion.NEWTON_CORRECTION)), Reason.ILL_CONDITIONED),
        (stalled & (diagnosed_cause == int(Reason.PRECISION_LIMIT)), Reason.PRECISION_LIMIT),
        otherwise=reason,
    )
    return where(no_derivative, i32(Status.NONFINITE), status), reason


def point_to_differentiate(problem: Problem, x: Array) -> tuple[Array, Array]:
    """A point close to x, since a kink at x alone is not to blame; and a direction of x's size."""
    direction = probe_vectors(x.shape, x.dtype) * where(x == 0, safe_divisor(norm_inf(x)), x)
    return problem.perturb_inward(problem.q.project(x + epsilon(x) ** 0.5 * direction)), direction


def cause_at(problem: Problem, best: Point, derivative: Array, has_tol: bool) -> Array:
    """Whether ∇f is not finite in a free row, or rounding x explains the residual, as a `Reason`.

    `derivative` is that of f at the `point_to_differentiate`, in its direction. A `tol` is in the
    units of the largest entries, so only against one are those entries' errors a cause.
    """
    prox, signs = problem.prox_step(best, 1.0), probe_vectors(best.x.shape, best.x.dtype)
    no_derivative = any_of(prox.jacobian.apply(where(jnp.isfinite(derivative), 0, signs)) != 0)
    rounding_error = _ROUNDING_MULTIPLE * epsilon(best.x) * norm_inf(finite_or_zero(derivative))
    return first_that_holds(
        (no_derivative, Reason.NONFINITE_DERIVATIVE),
        (has_tol and norm_inf(prox.residual) <= rounding_error, Reason.PRECISION_LIMIT),
        otherwise=RUNNING,
    )
