"""`converged` and gradients in random units, for every term."""

import jax.numpy as jnp
import numpy as np
import planted
import pytest
from support import slow_after

import jaxvi

COUNT = 18
# Each case compiles, so here the terms take turns at the dtypes. `planted.py` runs every pair.
DTYPES = np.float64, np.float32


@pytest.mark.parametrize(("turn", "name"), slow_after(2, enumerate(planted.TERMS)))
def test_converged_means_near_the_planted_solution(turn, name):
    dtype = DTYPES[turn % 2]
    converged, errors, gradient_errors = planted.with_solutions(name, dtype, COUNT)
    near, right = planted.LIMITS[dtype]
    assert converged[::2].all()
    assert errors[converged].max() <= near
    assert gradient_errors[converged].max() <= right


@pytest.mark.parametrize(
    ("turn", "name"), slow_after(2, enumerate(["NonNegative", "L1", "GroupL2", "Prox"]))
)
def test_without_a_solution_nothing_converges(turn, name):
    assert not planted.without_solutions(name, DTYPES[turn % 2], COUNT).any()


@pytest.mark.parametrize(
    ("q", "resistance", "far"),
    [(jaxvi.SecondOrderCone(0.7), 0, 4500), (jaxvi.GroupL2(1.0), 1, 1030)],
    ids=["cone", "norm"],
)
def test_a_steep_row_hides_no_plateau_in_its_block(q, resistance, far):
    def f(x):
        return jnp.stack([-1 / (1 + x[0] ** 2) - resistance, x[1]])

    starts = np.float32(np.outer(np.geomspace(far, 100 * far, 20), [1, 0]))
    for x0 in starts:
        assert not jaxvi.solve(f, q, x0, method=jaxvi.Auto(fallback=False)).converged
