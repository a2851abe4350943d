import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)

# Compiling is most of the suite's time, and these cut it to a third. `support.users_jit` and
# `support.run_python(..., XLA_FLAGS="")` compile as users do.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled kernels would otherwise exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
