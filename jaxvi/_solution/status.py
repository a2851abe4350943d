"""How and why a solve ended, and the kinds of step."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NONFINITE = 4
    INVALID_PROBLEM = 5
    INFEASIBLE = 6


class Reason(enum.IntEnum):
    """Why a solve ended. `Solution.info.reason` is an integer array that compares with these.

    The first seven have the numbers of the `Status` that they give. The others are finer causes,
    most of them of `STALLED`. `Solution.message` has the advice for each.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NO_PROGRESS = 2  # steps were taken, but the residual stopped falling
    DIVERGED = 3
    NONFINITE = 4
    INVALID_PROBLEM = 5
    INFEASIBLE = 6
    LINE_SEARCH_FAILED = 7
    LINEAR_SOLVE_FAILED = 8  # a singular Newton matrix, or an iterative solver that fell short
    PRECISION_LIMIT = 9  # rounding error keeps the residual above `tol`, or x 1 % in doubt
    ILL_CONDITIONED = 10  # the backward error is small, but the Newton correction is not
    PLATEAU = 11  # f tends to 0, has saturated or has underflowed, without a root
    NONFINITE_DERIVATIVE = 12


class StepKind(enum.IntEnum):
    """The entries of `History.kind`."""

    NONE = 0  # past the last step
    START = 1
    NEWTON = 2
    INTERIOR_POINT = 3
    SMOOTHED = 3  # the same member, as some pickles name it
    PROXIMAL = 4
    SPLITTING = 5
    RESTART = 6
    PIVOTING = 7


class Criterion(enum.IntEnum):
    """What a point can fail in the termination test. Stored solutions hold these numbers."""

    NONE = 0
    BACKWARD_ERROR = 1
    NEWTON_CORRECTION = 2
    PLATEAU = 3
    FORWARD_ERROR = 4
