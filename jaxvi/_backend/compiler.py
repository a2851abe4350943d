"""Options that shorten XLA's work on a CPU. They can only be given outside any transformation."""

import os
from collections.abc import Sequence
from typing import Any

# Passes by their names in JAX 0.10 to 0.12 at least. XLA ignores a name that it does not know.
#: Without this, a reduction is one kernel instead of a tree of three.
TREE_REDUCTION_PASSES = ("tree_reduction_rewriter",)
LOOP_OPTIMISING_PASSES = (
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
    "while-loop-trip-count-annotator",
)


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def no_optimisation_flags() -> dict[str, Any]:
    """LLVM then compiles in a quarter of the time, into code that is several times slower."""
    return _unless_set(xla_backend_optimization_level=0)


def skipping_flags(passes: Sequence[str]) -> dict[str, Any]:
    return _unless_set(xla_disable_hlo_passes=",".join(passes)) if passes else {}


def _unless_set(**options: Any) -> dict[str, Any]:
    users_own = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in users_own}
