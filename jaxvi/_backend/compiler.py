"""Options that shorten XLA's work on a CPU. They can only be given outside any transformation."""

import os
from typing import Any

import jax

from jaxvi._jaxpr import interpreter

# By the bytes in a number: how many can be added in turn, well within the test's tolerance.
_MAX_SEQUENTIAL_SUM = {4: 256, 8: 2**16}


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def legacy_emitter_flags() -> dict[str, Any]:
    """XLA's older code generator, which is gone after JAX 0.10, compiles in half the time.

    It cuts a program into 32 parts, which costs a quarter more unless as many cores share them.
    """
    if jax.__version_info__ >= (0, 11):
        return {}
    parts = min(core_count(), 32)
    return _unless_set(
        xla_cpu_use_fusion_emitters=False, xla_cpu_parallel_codegen_split_count=parts
    )


def no_tree_reduction_flags(f: Any) -> dict[str, Any]:
    """One kernel for a reduction instead of a tree of three, if the jaxpr `f` loses no accuracy.

    The solver's own sums are as long as f's value.
    """
    sums = [(f.out_avals[0].size, f.out_avals[0].dtype)]
    for eqn in interpreter.equations(f):
        if eqn.primitive.name == "reduce_sum":
            terms, result = eqn.invars[0].aval, eqn.outvars[0].aval
            sums.append((terms.size // max(result.size, 1), result.dtype))
    short = all(length <= _MAX_SEQUENTIAL_SUM.get(dtype.itemsize, 0) for length, dtype in sums)
    if not short or jax.default_backend() != "cpu":
        return {}
    return _unless_set(xla_disable_hlo_passes="tree_reduction_rewriter")


def _unless_set(**options: Any) -> dict[str, Any]:
    users_own = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in users_own}
