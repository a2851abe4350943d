"""`Solution.info`."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvi._arrays import is_traced
from jaxvi._solution.status import Reason


class SolverKind(enum.IntEnum):
    """Solutions store these numbers, so they must not change."""

    UNKNOWN = 0
    DENSE = 1
    BANDED = 2
    SPARSE = 3
    MULTIGRID = 4
    KRYLOV = 5
    KRYLOV_FIRST = 6

    def __str__(self) -> str:
        return (
            "unknown",
            "dense LU",
            "banded LU",
            "sparse factorisation",
            "algebraic multigrid, or sparse factorisation where that fails",
            "Krylov iteration",
            "Krylov iteration, or a sparse solver where that falls short",
        )[self]


class Schedule(enum.IntEnum):
    """How instances ran; see `_batch/schedules.py`. Stored solutions hold these numbers."""

    UNKNOWN = 0
    SINGLE = 1
    VMAP = 2
    SEQUENTIAL = 3
    LOCKSTEP = 4

    def __str__(self) -> str:
        return self.name.lower()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Info:
    """Why a solve ended, how accurate it is, and what it used. Every field is an array.

    Attributes:
        reason: Compares with the members of `Reason`.
        attempts: How many starts the method made: 1, and one more for each attempt that failed
            and was followed by another.
        error: An estimate of the largest error of an entry of x, relative to its size or its
            floor; where solutions are not isolated, of the distance to the nearest. It is at most
            0.01 if the solve converged. NaN with a given `tol`, and inf if no point came near.
        isolated: False if f is flat to working precision along a feasible direction of x, as with
            redundant contacts. True proves nothing, and is the value with a given `tol`.
    """

    reason: Array
    attempts: Array
    error: Array
    isolated: Array
    _failed_criterion: Array  # the `Criterion` that stopped the point which came nearest
    _linear_solver: Array
    _schedule: Array
    _on_huge_bound: Array  # 1 if x rests on a bound of 1e20 or more

    @classmethod
    def from_status(cls, status: Array, residual: Array) -> "Info":
        """For a solution that has no `info`. Its `attempts` are 0."""
        return cls(status, 0 * status, residual * np.nan, status == status, *[0 * status] * 4)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Early pickles have no estimate. `Solution` gives the NaN its dtype."""
        reason = state["reason"]
        vars(self).update({"error": None, "isolated": reason == reason} | state)

    @property
    def linear_solver(self) -> str:
        """The solver of the Newton systems, as text. Only outside `jit`."""
        return _names(SolverKind, self._linear_solver)

    @property
    def schedule(self) -> str:
        """How the instances were run, as text. Only outside `jit`."""
        return _names(Schedule, self._schedule)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.reason, Array | np.ndarray | np.integer):
            return f"Info(reason={self.reason!r}, attempts={self.attempts!r})"
        codes, counts = np.unique(self.reason, return_counts=True)
        if np.ndim(self.reason) == 0:
            ending = f"{Reason(codes[0]).name}, attempts={self.attempts}"
        else:
            tally = (f"{n:,} {Reason(code).name}" for code, n in zip(codes, counts, strict=True))
            ending = (
                f"{', '.join(tally)}; attempts max {np.max(np.asarray(self.attempts), initial=0)}"
            )
        return f"Info({ending}, linear_solver={self.linear_solver!r}, schedule={self.schedule!r})"


def _names(kind: type[SolverKind] | type[Schedule], codes: Array) -> str:
    """A batch has one name, unless it was joined from several."""
    if is_traced(codes):
        raise TypeError("info.linear_solver and info.schedule are text: use them outside jit.")
    return "; ".join(str(kind(code)) for code in np.unique(codes))
