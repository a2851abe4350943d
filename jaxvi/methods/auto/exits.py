"""Why a phase has failed. Each phase only says that it has, and by which of its limits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import where
from jaxvi._solution import Reason
from jaxvi.linear.base import NewtonSystem
from jaxvi.methods.auto.context import Phase, StepContext
from jaxvi.methods.base import RUNNING, first_that_holds, has_diverged


class LinearStep(NamedTuple):
    """What the solve for a direction has shown."""

    is_finite: Array
    is_solved: Array  # little of the right-hand side is left
    is_at_precision: Array  # the residual was no more than rounding error to begin with

    @classmethod
    def measure(
        cls, context: StepContext, system: NewtonSystem, rhs: Array, direction: Array
    ) -> tuple["LinearStep", Array]:
        """With the norm of the right-hand side."""
        # In the Newton phase, regularisation counts: if it takes up the rhs, ∇f is singular.
        regularisation = where(context.is_in(Phase.NEWTON), system.shift, 0)
        left = system.prox_jacobian.apply(regularisation * direction / system.gamma)
        if not context.problem.linear.is_direct:
            left += rhs - system.apply(direction)
        left, given, is_nonfinite, exceeds_rounding = context.measure(
            left, rhs, largest=(~jnp.isfinite(direction), ~context.is_rounding_error)
        )
        is_solved = left <= context.settings.failed_linear_residual * given
        return cls(~is_nonfinite, is_solved, ~exceeds_rounding), given

    def exit(
        self,
        context: StepContext,
        x_max: Array,
        *,
        search_failed: Array,
        stalled: Array,
        met_nonfinite: Array,
        drifts: Array | bool = False,
    ) -> Array:
        """The `Reason` with which a phase ends at a point with that largest entry, or `RUNNING`."""
        scale = context.loop.divergence_scale
        # A zero residual that the loop has not accepted is no solution, and yet no phase can move.
        is_stuck = search_failed | stalled | (context.sizes.residual_max == 0)
        is_stuck |= has_diverged(x_max, scale)
        return first_that_holds(
            (~(is_stuck | drifts), RUNNING),
            (x_max > context.settings.divergence_ratio * scale, Reason.DIVERGED),
            (self.is_at_precision, Reason.PRECISION_LIMIT),
            (~self.is_finite, Reason.LINEAR_SOLVE_FAILED),
            (met_nonfinite & (not context.problem.is_affine), Reason.NONFINITE),
            (~is_stuck, Reason.PLATEAU),
            (~self.is_solved, Reason.LINEAR_SOLVE_FAILED),
            (search_failed, Reason.LINE_SEARCH_FAILED),
            otherwise=Reason.NO_PROGRESS,
        )
