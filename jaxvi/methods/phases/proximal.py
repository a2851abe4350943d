"""The proximal-point method, with Newton steps inside.

It solves 0 ∈ f(x) + μ d (x − c) + ∂q(x) roughly, then moves the centre c to x and shrinks the
damping μ. For monotone f that converges (Rockafellar), and no matrix is singular. For other f,
a large μ makes the subproblem monotone, and the centres can climb out of a dip in the residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import i32, tree_where, where
from jaxvi._flat_problem import Point
from jaxvi.linear.base import static_regularisation
from jaxvi.methods.phases.base import Here, Move, Patience, Relaxation, ending
from jaxvi.methods.phases.search import Found, Rules

_RETREAT = 5.0  # how much μ grows after a subproblem fails
_CONVEXITY = 1.5
_MAX_CLIMBS = 20  # steps up a falling f that do not count against its patience
_MAX_INNER_STEPS = 10


class ProximalPhase(NamedTuple):
    centre: Point
    damping: Array
    inner_steps: Array
    patience: Patience
    climbs: Array

    @classmethod
    def begin(cls, start: Point, damping: Array | float) -> "ProximalPhase":
        return cls(
            start, jnp.asarray(damping, start.x.dtype), i32(0), Patience.fresh(start.x), i32(0)
        )

    def relax(self, here: Here) -> Relaxation:
        pull = self.damping * here.scale
        force = here.point.fx + pull * (here.point.x - self.centre.x)
        return Relaxation(
            force, pull + static_regularisation(here.scale), self._factor * here.scale
        )

    def rules(self, merit: Array) -> Rules:
        return Rules(jnp.array(True), merit, i32(10), jnp.full_like(merit, 0.1))

    def conclude(self, here: Here, found: Found, allowed: int) -> tuple[Move, "ProximalPhase"]:
        """Move the centre and relax μ once the subproblem is nearly solved; else retreat."""
        steps = self.inner_steps + 1
        pull = self.damping * here.length(found.point.x - self.centre.x)
        solved = found.found & (self._factor * found.merit <= pull / 2)
        retreat = ~solved & (~found.found | (steps >= _MAX_INNER_STEPS))
        relief = where(steps <= 3, 0.2, where(steps <= 6, 0.55, 1))
        damping = self.damping * where(solved, relief, where(retreat, _RETREAT, 1))
        # Where f falls, less damping than that slope would turn the next step round.
        falling = -_CONVEXITY * here.curvature(found.point)
        damping = where(solved, jnp.maximum(damping, falling), damping)
        climbing = solved & (falling > 0) & (self.climbs < _MAX_CLIMBS)
        patience = self.patience.note(here.progress.residual, damping)
        new = ProximalPhase(
            centre=tree_where(solved, found.point, self.centre),
            damping=damping,
            inner_steps=where(solved | retreat, 0, steps),
            patience=patience._replace(idle=patience.idle - i32(climbing & (patience.idle > 0))),
            climbs=self.climbs + i32(climbing),
        )
        point = tree_where(retreat, self.centre, found.point)
        status = ending(here, point.x, new.patience.idle >= allowed, found.blocked)
        return Move(point, found.size, found.trials, status), new

    def has_recentred(self, before: "ProximalPhase") -> Array:
        return jnp.any(self.centre.x != before.centre.x)

    @property
    def _factor(self) -> Array:
        """γ/d: the geometric mean of the subproblem's least and greatest slope."""
        return jnp.sqrt(self.damping) + self.damping
