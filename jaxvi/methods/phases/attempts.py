"""Which phase `Auto` tries next when one gives up, from where, and when it stops."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import epsilon, hash_uniform, i32, norm_inf, tree_where, where
from jaxvi._flat_problem import Point
from jaxvi._solution import Status, StepKind
from jaxvi.methods.base import RUNNING
from jaxvi.methods.phases.base import Here

NEWTON, PATH, PROXIMAL = StepKind.NEWTON, StepKind.SMOOTHED, StepKind.PROXIMAL
WIDEN = -3  # the status of a path that should begin again with a larger μ


class Attempt(NamedTuple):
    """A phase that goes on from the anchor, unless it has a `shrink`: then it is a restart."""

    phase: Array | StepKind
    shrink: Array | float = 0.0  # it begins at x0 times this,
    scatter: Array | float = 0.0  # with each entry moved by up to this many powers of ten
    patience: Array | int = 2  # of a Newton phase

    def moved(self, x0: Array, seed: Array) -> Array:
        jitter = self.scatter * hash_uniform(x0.shape, x0.dtype, seed)
        return where(x0 == 0, jitter, self.shrink * x0 * 10**jitter)


FIRST_ATTEMPT = Attempt(NEWTON)
_OPENING = FIRST_ATTEMPT, Attempt(PATH)
_ATTEMPTS = (
    *_OPENING,
    *(FIRST_ATTEMPT._replace(shrink=0.1), *_OPENING[1:]),  # `without_repeats` may skip these
    Attempt(PROXIMAL),
    Attempt(NEWTON, shrink=1, patience=12),
    Attempt(PROXIMAL),
    Attempt(NEWTON, shrink=0.3, scatter=1),
    Attempt(PATH),
    Attempt(PROXIMAL),
)
_LATE = 5  # attempts
_NEARLY_SOLVED = 1e-5  # a residual, relative to x and to the first one
_MAX_ROUNDED = 3  # attempts that end within rounding error: the tolerance is out of reach
_MAX_DIVERGED = 5
_MAX_WIDENINGS = 3


class Anchor(NamedTuple):
    """Where a phase begins: the last start, or the best point since that is nearly solved."""

    point: Point
    scale: Array
    distance: Array  # to a solution, by the Newton step from there
    residual: Array  # that a point must beat to take its place; infinite for a new start

    @classmethod
    def at(cls, start: Point) -> "Anchor":
        """The next step fills in the rest."""
        zero = jnp.zeros((), start.x.dtype)
        return cls(start, jnp.ones_like(start.x), zero, zero + jnp.inf)

    def updated(self, here: Here, residual: Array, direction: Array, plain: Array) -> "Anchor":
        x, error = here.point.x, here.length(residual)
        step = here.problem.q.project(x + direction) - x
        regular = plain & (here.length(direction) < error / epsilon(x) ** 0.5)
        distance = where(regular, here.length(step), 0)
        first, natural = self.residual == jnp.inf, here.progress.residual
        new = Anchor(here.point, here.scale, distance, where(first, natural / 100, natural))
        better = _is_below(_NEARLY_SOLVED, residual, x) & (natural < self.residual) & (error > 0)
        return tree_where(first | better, new, self)


class Tally(NamedTuple):
    """How the attempts so far ended."""

    attempts: Array
    diverged: Array
    blocked: Array
    infeasible: Array
    rounded: Array
    widenings: Array

    @classmethod
    def none(cls) -> "Tally":
        return cls(*[i32(0)] * len(cls._fields))

    @property
    def may_widen(self) -> Array:
        return self.widenings < _MAX_WIDENINGS

    @property
    def is_late(self) -> Array:
        return self.attempts >= _LATE

    def after(self, status: Array, residual: Array, x: Array) -> "Tally":
        reasons = Status.DIVERGED, Status.NONFINITE, Status.INFEASIBLE
        diverged, blocked, infeasible = (status == i32(reason) for reason in reasons)
        rounded, widen = _is_below(64 * epsilon(x), residual, x) & ~diverged, status == WIDEN
        new = ~widen, diverged, blocked, infeasible, rounded, widen
        return Tally(*(old + i32(one) for old, one in zip(self, new, strict=True)))

    def without_repeats(self, same: Array) -> "Tally":
        """If shrinking leaves x0 where it is, as it does 0, the opening would end as before."""
        twice = Tally(*(2 * tally for tally in self))
        twice = twice._replace(infeasible=self.infeasible, widenings=self.widenings)
        return tree_where(same & (self.attempts == len(_OPENING)), twice, self)

    def next_attempt(self, like: Array) -> Attempt:
        table = jnp.array(np.array(_ATTEMPTS), like.dtype)
        phase, shrink, scatter, patience = table[jnp.minimum(self.attempts, len(table) - 1)]
        return Attempt(i32(phase), shrink, scatter, i32(patience))

    def verdict(self, affine_constraints: bool) -> Array:
        """`RUNNING` while another attempt is worth making, and then the likeliest reason."""
        ran_off = (self.diverged > self.rounded) & (self.diverged > 1)
        reason = where(ran_off, i32(Status.DIVERGED), i32(Status.STALLED))
        reason = where(3 * self.blocked >= len(_ATTEMPTS), i32(Status.NONFINITE), reason)
        going = (self.attempts < len(_ATTEMPTS)) & (self.rounded < _MAX_ROUNDED)
        going &= self.diverged < _MAX_DIVERGED
        # Constraints that are not convex can look infeasible from one place only.
        infeasible = self.infeasible >= (1 if affine_constraints else 2)
        return where(infeasible, i32(Status.INFEASIBLE), where(going, RUNNING, reason))


def _is_below(share: float, residual: Array, x: Array) -> Array:
    """In x's own units, since the scale would hide an entry of f that has faded."""
    return norm_inf(residual) <= share * norm_inf(x)
