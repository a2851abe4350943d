"""The proximal-point phase, with Newton steps inside.

It solves 0 ∈ f(x) + ρ·γ(x − c) + ∂q(x) roughly, then moves the centre c to x and shrinks the
weight ρ. For monotone f that converges (Rockafellar), and no matrix is singular. For other f, a
large ρ makes the subproblem monotone, and the centres can leave a local minimum of the residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import i32, norm_inf, tree_where, where
from jaxvi._flat_problem import Point
from jaxvi.linear.base import Solve, static_regularisation
from jaxvi.methods.auto.context import PhaseResult, StallDetector, StepContext, Subproblem
from jaxvi.methods.auto.line_search import LineSearchResult, SearchPlan
from jaxvi.methods.auto.settings import Settings


class ProximalPointState(NamedTuple):
    centre: Point
    weight: Array  # ρ
    inner_steps: Array
    stall: StallDetector
    nonmonotone_steps: Array

    @classmethod
    def init(cls, start: Point, settings: Settings) -> "ProximalPointState":
        return cls(
            centre=start,
            weight=jnp.asarray(settings.initial_prox_weight, start.x.dtype),
            inner_steps=i32(0),
            stall=StallDetector.init(start.x),
            nonmonotone_steps=i32(0),
        )

    def pose(self, context: StepContext) -> Subproblem:
        hessian = self.weight * context.gamma
        return Subproblem(
            g=context.point.fx + hessian * (context.point.x - self.centre.x),
            shift=hessian + static_regularisation(context.gamma),
            gamma=self._gamma_factor * context.gamma,
            sqrt_mu=jnp.zeros_like(self.weight),
            smooths_matrix=jnp.array(True),
        )

    def plan(self, context: StepContext, plan: SearchPlan, solve: Solve) -> SearchPlan:
        return plan._replace(max_failed_trials=i32(context.settings.proximal_failed_trials))

    def update(
        self, context: StepContext, plan: SearchPlan, search: LineSearchResult
    ) -> tuple[PhaseResult, "ProximalPointState"]:
        """Move the centre and shrink ρ once the subproblem's residual is below ρ‖x − c‖/2.

        If that takes too long, go back to the centre with a larger ρ.
        """
        settings, inner_steps = context.settings, self.inner_steps + 1
        tolerance = self.weight * context.scaled_norm(search.point.x - self.centre.x) / 2
        accepted = search.found & (self._gamma_factor * search.merit <= tolerance)
        rejected = ~accepted & (~search.found | (inner_steps >= settings.max_inner_steps))

        decrease = jnp.ones_like(self.weight)
        for max_steps, factor in reversed(settings.prox_weight_decrease):
            decrease = where(inner_steps <= max_steps, factor, decrease)
        min_weight = -settings.convexification * context.secant_curvature(search.point)
        weight = where(rejected, settings.prox_weight_increase * self.weight, self.weight)
        weight = where(accepted, jnp.maximum(decrease * self.weight, min_weight), weight)

        excused = accepted & (min_weight > 0)
        excused &= self.nonmonotone_steps < settings.max_nonmonotone_steps
        stall = self.stall.update(context.loop.residual_norm, weight, settings.progress)
        stalled_steps = jnp.maximum(stall.stalled_steps - i32(excused), 0)
        new = ProximalPointState(
            centre=tree_where(accepted, search.point, self.centre),
            weight=weight,
            inner_steps=where(accepted | rejected, 0, inner_steps),
            stall=stall._replace(stalled_steps=stalled_steps),
            nonmonotone_steps=self.nonmonotone_steps + i32(excused),
        )
        point = tree_where(rejected, self.centre, search.point)
        exit = plan.linear.exit(
            context,
            norm_inf(point.x),
            search_failed=jnp.array(False),  # that only raises ρ
            stalled=stalled_steps >= settings.proximal_stalled_steps,
            met_nonfinite=search.met_nonfinite,
        )
        return PhaseResult(point, search.alpha, search.trials, exit), new

    @property
    def _gamma_factor(self) -> Array:
        """About √(ρ(1 + ρ)): the geometric mean of the subproblem's extreme eigenvalues."""
        return jnp.sqrt(self.weight) + self.weight
