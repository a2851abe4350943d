"""Which phase follows which, from where, and when the solve gives up.

A phase ends with an exit: a `Reason` if it has failed, and otherwise a `Signal`. Its own module
decides when, by the limits in `settings`.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import i32, where
from jaxvi._flat_problem import Problem
from jaxvi._solution import Reason
from jaxvi.methods.auto import lemke, proximal_gradient
from jaxvi.methods.auto.context import Phase, Signal
from jaxvi.methods.auto.settings import NewtonLimits, Settings
from jaxvi.methods.auto.weighting import Rows
from jaxvi.methods.base import first_that_holds


class Start(enum.IntEnum):
    """Where a phase begins. The interior-point phase first moves that point off the bounds."""

    CURRENT_POINT = 0  # where the last phase ended. Only for a first phase, or a Newton phase
    SAVED_ITERATE = 1  # where the interior-point phase left off for crossover
    RESTART_POINT = 2  # the start below that was used last, or a nearly solved point found since
    X0 = 3
    SHRUNK_X0 = 4
    PERTURBED_X0 = 5


class Transition(NamedTuple):
    to: Phase
    start: Start
    after: Phase | None = None  # the phase that has ended. None: the row begins a new attempt
    on: Signal | None = None  # its exit; None for any
    limits: NewtonLimits = Settings.newton_limits  # of a Newton phase
    relative_scaling: bool = False  # measure each entry of x by its own size when choosing γ
    weighting: Rows = Rows.KEPT
    max_size: float = np.inf  # skipped for more unknowns

    @property
    def begins_attempt(self) -> bool:
        return self.after is None


_P, _S = Phase, Start
# fmt: off
TRANSITIONS = (
    # Within an attempt. The first row that matches the phase and its exit is taken.
    Transition(_P.PIVOTING, _S.CURRENT_POINT, after=_P.START, on=Signal.ON_VERTEX,
               max_size=Settings.lemke_first_size),
    Transition(_P.PROXIMAL_GRADIENT, _S.CURRENT_POINT, after=_P.START, on=Signal.SYMMETRIC),
    Transition(_P.NEWTON, _S.CURRENT_POINT, after=_P.START),
    Transition(_P.NEWTON, _S.CURRENT_POINT, after=_P.PIVOTING, on=Signal.FINISHED),
    Transition(_P.NEWTON, _S.CURRENT_POINT, after=_P.PROXIMAL_GRADIENT),
    Transition(_P.CROSSOVER, _S.CURRENT_POINT, after=_P.INTERIOR_POINT, on=Signal.NEAR_SOLUTION,
               limits=Settings.crossover_limits),
    Transition(_P.INTERIOR_POINT, _S.SAVED_ITERATE, after=_P.CROSSOVER),
    Transition(_P.INTERIOR_POINT, _S.RESTART_POINT, after=_P.INTERIOR_POINT,
               on=Signal.MU_TOO_SMALL),

    # If none matches, as for any exit of NEWTON, the attempt has failed. These begin the second
    # attempt, the third, and so on.
    Transition(_P.PIVOTING, _S.RESTART_POINT, max_size=Settings.lemke_max_size),
    Transition(_P.INTERIOR_POINT, _S.RESTART_POINT, weighting=Rows.AS_WRITTEN),
    Transition(_P.NEWTON, _S.SHRUNK_X0, limits=Settings.smoothed_limits),
    Transition(_P.PROXIMAL_POINT, _S.RESTART_POINT),
    Transition(_P.INTERIOR_POINT, _S.RESTART_POINT, weighting=Rows.NORMALISED),
    Transition(_P.NEWTON, _S.X0, relative_scaling=True, limits=Settings.persistent_limits),
    Transition(_P.PROXIMAL_POINT, _S.RESTART_POINT, relative_scaling=True),
    Transition(_P.NEWTON, _S.PERTURBED_X0, relative_scaling=True, limits=Settings.smoothed_limits),
)
# fmt: on


class Choice(NamedTuple):
    """A row of the table that was chosen at run time. Each field is a scalar array."""

    found: Array  # if not, the other fields mean nothing
    row: Array
    to: Array
    start: Array
    limits: NewtonLimits
    relative_scaling: Array
    weighting: Array


class Policy(NamedTuple):
    """The rows of a table that apply to one problem."""

    rows: tuple[Transition, ...]

    @classmethod
    def for_problem(
        cls, table: tuple[Transition, ...], problem: Problem, settings: Settings
    ) -> "Policy":
        applies = {
            Phase.PIVOTING: lemke.applies(problem),
            Phase.PROXIMAL_GRADIENT: proximal_gradient.applies(problem, settings),
        }
        size = problem.q.layout.size
        rows = [row for row in table if applies.get(row.to, True) and size <= row.max_size]
        reachable = {None, Phase.START, *(row.to for row in rows)}
        return cls(tuple(row for row in rows if row.after in reachable))

    @property
    def phases(self) -> frozenset[Phase]:
        return frozenset(row.to for row in self.rows)

    @property
    def has_restarts(self) -> bool:
        return any(row.start != Start.CURRENT_POINT for row in self.rows)

    def within_attempt(self, phase: Array, exit: Array) -> Choice:
        """The first row for this phase and exit."""
        after = np.array([-1 if row.after is None else row.after for row in self.rows], np.int32)
        on = np.array([0 if row.on is None else row.on for row in self.rows], np.int32)
        return self._first((phase == after) & ((exit == on) | (on == 0)))

    def next_attempt(self, last_row: Array) -> Choice:
        """The first row past `last_row` that begins an attempt."""
        begins = np.array([row.begins_attempt for row in self.rows])
        return self._first((last_row < np.arange(len(self.rows), dtype=np.int32)) & begins)

    def _first(self, matches: Array) -> Choice:
        index = jax.lax.argmax(matches, 0, jnp.int32)

        def column(*values: int) -> Array:
            return i32(values[0]) if len(set(values)) == 1 else jnp.array(values, jnp.int32)[index]

        return Choice(
            found=jnp.any(matches),
            row=index,
            to=column(*(row.to for row in self.rows)),
            start=column(*(row.start for row in self.rows)),
            limits=jax.tree.map(column, *(row.limits for row in self.rows)),
            relative_scaling=column(*(row.relative_scaling for row in self.rows)) != 0,
            weighting=column(*(row.weighting for row in self.rows)),
        )


class FailureCounts(NamedTuple):
    """How many attempts have failed for each `Reason`."""

    counts: Array  # (len(Reason),)

    @classmethod
    def init(cls) -> "FailureCounts":
        return cls(jnp.zeros(len(Reason), jnp.int32))

    def add(self, reason: Array) -> "FailureCounts":
        return FailureCounts(self.counts + i32(np.arange(len(Reason), dtype=np.int32) == reason))

    def is_hopeless(self, problem: Problem, settings: Settings) -> Array:
        """Whether further attempts would only fail in the same way."""
        at_precision = self.counts[Reason.PRECISION_LIMIT] >= settings.max_attempts_at_precision
        return self._shows_infeasibility(problem) | at_precision

    def final_reason(self, problem: Problem) -> Array:
        """The reason for the whole solve. Any one attempt may have failed by bad luck."""
        counts = self.counts
        diverged, at_precision = counts[Reason.DIVERGED], counts[Reason.PRECISION_LIMIT]
        stalls = (Reason.LINEAR_SOLVE_FAILED, Reason.LINE_SEARCH_FAILED)
        commonest, most = i32(Reason.NO_PROGRESS), counts[Reason.NO_PROGRESS]
        for reason in stalls:
            commonest = where(counts[reason] > most, i32(reason), commonest)
            most = jnp.maximum(counts[reason], most)
        return first_that_holds(
            (self._shows_infeasibility(problem), Reason.INFEASIBLE),
            (3 * counts[Reason.NONFINITE] > jnp.sum(counts, dtype=jnp.int32), Reason.NONFINITE),
            (diverged > jnp.maximum(at_precision + counts[Reason.PLATEAU], 1), Reason.DIVERGED),
            (at_precision > 0, Reason.PRECISION_LIMIT),
            (counts[Reason.PLATEAU] > 1, Reason.PLATEAU),
            otherwise=commonest,
        )

    def _shows_infeasibility(self, problem: Problem) -> Array:
        """Constraints that are not convex can look infeasible from one place only."""
        return self.counts[Reason.INFEASIBLE] >= (1 if problem.has_affine_constraints else 2)
