import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)

if jax.__version_info__ < (0, 11) and "XLA_FLAGS" not in os.environ:
    # Compiling is most of the suite's time, and this halves it. Subprocesses keep the default.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    jax.jit(abs)(1)
    del os.environ["XLA_FLAGS"]


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled kernels would otherwise exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
