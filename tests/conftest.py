import functools
import gc
import os
from pathlib import Path

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)

# Tracing and compiling are most of the suite's time, and these cut it to a fifth.
# `support.users_jit` compiles as users do.
SLOW_PASSES = (
    "cpu-parallel-task-assigner",
    "reshape-mover",
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
    "while-loop-trip-count-annotator",
)
QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=" + ",".join(SLOW_PASSES),
]
if jax.__version_info__ < (0, 11):
    QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_compilation_cache", False)  # its keys are computed even if unused
gc.set_threshold(100_000, 50, 100)

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if CORES and "PYTEST_XDIST_WORKER" in os.environ:
    # On cores of its own, a worker spares the compiler threads that could only wait their turn.
    workers = min(int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), len(CORES))
    os.sched_setaffinity(0, CORES[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % workers :: workers])
    os.environ.setdefault("PJRT_NPROC", str(len(CORES)))  # compiled code still runs on threads

MAPPINGS = Path("/proc/self/maps")
MOST_MAPPINGS = 46_000 if jax.__version_info__ < (0, 11) else 40_000  # of 65,530


def _on_a_roomy_stack(call):
    return call()


# CPython maps and unmaps its stack in 16 KiB pieces, which JAX's deep recursion keeps crossing.
# A huge frame gets a piece with room to spare.
_on_a_roomy_stack.__code__ = _on_a_roomy_stack.__code__.replace(co_stacksize=140_000)


def pytest_runtest_setup(item):
    item.runtest = functools.partial(_on_a_roomy_stack, item.runtest)
    gc.freeze()  # or every collection would go through all that earlier tests have traced


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled kernels would otherwise exhaust the process's memory mappings."""
    yield
    if not MAPPINGS.exists() or MAPPINGS.read_text().count("\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture
def _all_cores():
    own = CORES and os.sched_getaffinity(0)
    if own:
        os.sched_setaffinity(0, CORES)
    yield
    if own:
        os.sched_setaffinity(0, own)


@pytest.fixture
def _one_stage(monkeypatch):
    monkeypatch.setattr("jaxvi.Auto.first_stage", lambda self: None)
