import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of compiled kernels would otherwise exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
