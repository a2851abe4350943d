"""Shortening the wait for the compiler on a CPU, outside `jit`; and warning of a long one."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr

from jaxvi._jaxpr import size

SMALL_SIZE = 200  # below this, compiling takes longer than a thousand solves
#: LLVM's optimiser pays once the number of solves, times one Jacobian's `size.work`, reaches this.
_BREAK_EVEN_WORK = 10**9
_LEAST_BREAK_EVEN = 100  # solves. Below that, the estimate is too rough to rely on
_LONG_PROGRAM = 2000  # equations, from which a solve compiles for more than a minute


def unoptimised() -> dict[str, Any] | None:
    """XLA's option for no LLVM optimiser, unless the user has set a level."""
    name = "xla_backend_optimization_level"
    return None if name in os.environ.get("XLA_FLAGS", "") else {name: 0}


def unoptimised_solves(f: ClosedJaxpr, unknowns: int) -> int:
    """For how many single solves the optimiser would take longer than it saves.

    It doubles the time to compile, and on a small problem saves milliseconds.
    """
    own_work = 20_000 + 40 * unknowns**2  # the solver's, beside f's
    solves = int(_BREAK_EVEN_WORK / (unknowns * size.work(f) + own_work))
    return solves if unknowns <= SMALL_SIZE and solves >= _LEAST_BREAK_EVEN else 0


def warn_if_long(programs: Sequence[ClosedJaxpr], stacklevel: int) -> None:
    """`programs` are those of f, the constraints and any other function of the user's."""
    if (length := sum(map(size.length, programs))) >= _LONG_PROGRAM:
        warnings.warn(
            f"f, with any constraints, traces to {length:,} operations, so this solve may take "
            "minutes to compile. A Python loop is compiled once for every iteration: write it with "
            "jax.lax.scan, or with operations on whole arrays.",
            stacklevel=stacklevel + 1,
        )
