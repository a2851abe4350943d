"""The watchdog technique of Chamberlain, Powell, Lemaréchal and Pedersen.

A line search on the residual depends on the units of f, and Newton's direction does not. So a full
step that raises the residual may still lead straight to a solution. The Newton phase takes such a
relaxed step, and remembers where the first one began. If the phase fails before the residual has
fallen well below its value there, it goes back and searches along the line after all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import tree_where, where
from jaxvi._flat_problem import Point
from jaxvi.methods.auto.context import StepContext


class Watchdog(NamedTuple):
    is_watching: Array
    checkpoint: Point
    residual: Array  # the natural residual there
    reference_step: Array  # the largest entry of the last step that contracted

    @classmethod
    def init(cls, start: Point) -> "Watchdog":
        infinity = jnp.full((), jnp.inf, start.x.dtype)
        return cls(jnp.array(False), start, residual=infinity, reference_step=infinity)

    def update(
        self, context: StepContext, step_max: Array, is_relaxed: Array
    ) -> tuple["Watchdog", Array]:
        """Also says whether the watched steps contract, which is progress in any units of f."""
        progress, residual = context.settings.newton_progress, context.loop.residual_norm
        goes_on = self.is_watching & (residual > progress * self.residual)
        contracts = step_max < progress * self.reference_step
        new = Watchdog(
            is_watching=goes_on | is_relaxed,
            checkpoint=tree_where(goes_on, self.checkpoint, context.point),
            residual=where(goes_on, self.residual, residual),
            reference_step=where(contracts, step_max, self.reference_step),
        )
        return new, self.is_watching & contracts
