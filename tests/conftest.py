"""Settings for the whole suite. Most of its time goes into tracing and compiling."""

import gc
import os

import jax
import pytest

from jaxvi._call.cache import Cache

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"

# Compile without optimising, which is several times quicker. `support.users_jit` compiles as users
# do, and so does the whole suite if XLA_FLAGS is set, even to nothing.
OPTIMISING_PASSES = (
    "cpu-parallel-task-assigner",
    "reshape-mover",
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
    "while-loop-trip-count-annotator",
)
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=" + ",".join(OPTIMISING_PASSES),
]
if jax.__version_info__ < (0, 11):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

# No source locations in compiled programs, here or in the processes that tests start.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_compilation_cache", False)  # its keys are computed even if unused
gc.set_threshold(1_000_000)  # tracing makes millions of objects, and little garbage


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled kernels would otherwise exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def _new_programs(monkeypatch):
    """For a test that patches the solver or counts compilations: equal problems share a program."""
    monkeypatch.setattr("jaxvi._call.prepare._programs", Cache())
