"""The paper's Newton step, projected on dom q, with a non-monotone line search.

Near a solution it converges superlinearly. It gives up as soon as it stops doing well.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, i32, norm_inf, tiny, where
from jaxvi._flat_problem import Point
from jaxvi.methods.phases.base import Here, Move, Patience, Relaxation, ending
from jaxvi.methods.phases.search import Found, Rules

_PROGRESS = 0.5
_MAX_SHIFT, _MAX_CURVED_SHIFT = 1e-9, 1e-3
_HASTY = 8  # a phase with no more patience than this tries only long steps
_MAX_DRIFT = 8  # steps outwards that do not shorten
_MAX_BLIND_STEPS = 6
_MAX_APPROACHES = 40  # of a bound on which f is not finite


class NewtonPhase(NamedTuple):
    allowed: Array  # idle steps
    patience: Patience
    last_merit: Array
    last_length: Array
    drift: Array
    approaches: Array
    blind_steps: Array
    trust: Array  # in the shift; it falls whenever that has held a step back

    @classmethod
    def begin(cls, start: Point, allowed: Array | int) -> "NewtonPhase":
        zero = jnp.zeros((), start.x.dtype)
        # On a fine grid a free boundary has far to travel, and the residual falls slowly meanwhile.
        allowed = i32(allowed) * max(1, round(math.log10(start.x.size) - 2))
        patience = Patience.fresh(start.x)
        return cls(
            allowed,
            patience,
            zero,
            zero + jnp.inf,
            i32(0),
            i32(0),
            i32(0),
            zero + 1,
        )

    def rules(self, merit: Array) -> Rules:
        """A step may undo the one before, since active sets are often found by overshooting."""
        # A solution may lie many powers of ten nearer to a bound than the start does.
        margin = where(self.approaches < 2, 0.1, 1e-3).astype(merit.dtype)
        failures = where(self.allowed > _HASTY, i32(10), i32(3))
        return Rules(False, jnp.maximum(merit, self.last_merit), failures, margin)

    @staticmethod
    def force(here: Here) -> Array:
        """f, but letting go of an entry that rests on a bound with no force.

        If such entries were held, a free boundary could cross only one of them in a step.
        """
        x, fx = here.point
        nudge = (
            jnp.maximum(here.scale, 1)
            * (tiny(x) / epsilon(x))
            * here.problem.q.interior_direction(x)
        )
        return where(fx == 0, -nudge, fx)

    def relax(self, here: Here, merit: Array) -> Relaxation:
        """The shift is as large as it can be without slowing convergence.

        Where solutions are not isolated, that keeps a short step from sliding along them. Beside
        those on a curved edge, ∇f misses being singular by about the residual, so the shift must
        be in proportion to that, as Levenberg and Marquardt's is.
        """
        unit, error = epsilon(merit), here.relative(merit)
        exact = 64 * unit / error if here.problem.is_affine else jnp.inf
        shift = jnp.fmin(exact, self.trust * _MAX_SHIFT)
        if here.problem.q.has_curved_boundary:
            shift = jnp.fmax(shift, self.trust * jnp.fmin(error / 100, _MAX_CURVED_SHIFT))
        shift = jnp.fmax(shift, 4 * unit)
        return Relaxation(self.force(here), shift * here.scale, here.scale)

    def conclude(
        self, here: Here, relaxed: Relaxation, merit: Array, found: Found
    ) -> tuple[Move, "NewtonPhase"]:
        x, moved = found.point.x, found.point.x - here.point.x
        length = norm_inf(moved)
        # Where f fades, each step cuts the residual but the root it points to never comes nearer.
        outwards = (norm_inf(x) > norm_inf(here.point.x)) & (length > 0.9 * self.last_length)
        left = here.length(relaxed.stiffness / here.scale * moved)  # by the shift
        # The merit is blind to entries far smaller than the rest, which may need more steps.
        blind = found.merit <= 64 * epsilon(x) * here.length(x)
        approaching = found.kept_off & (self.approaches < _MAX_APPROACHES)
        approaching |= blind & (self.blind_steps < _MAX_BLIND_STEPS)
        patience = self.patience.note(here.progress.residual, found.merit, _PROGRESS)
        new = self._replace(
            patience=patience._replace(idle=where(approaching, 0, patience.idle)),
            last_merit=merit,
            last_length=length,
            drift=where(outwards, self.drift + 1, 0),
            approaches=self.approaches + i32(found.kept_off),
            blind_steps=self.blind_steps + i32(blind),
            trust=where(left > merit / 100, self.trust / 1000, self.trust),
        )
        exhausted = ~found.found | (new.patience.idle >= self.allowed)
        exhausted |= new.drift >= _MAX_DRIFT * self.allowed // 2
        status = ending(here, x, exhausted, found.blocked)
        return Move(found.point, found.size, found.trials, status), new
