"""Branches of solutions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Box, Status, Zero, follow


def _cubic(x, t):
    return x**3 - 3 * x - t


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_follow_gives_all_three_parts_of_an_s_curve(dtype):
    branch = follow(_cubic, Zero(), dtype(-2), span=(-4, 4)).check()
    assert (branch.t[0], branch.t[-1], branch.x.dtype) == (-4, 4, dtype)
    assert_allclose(_cubic(branch.x, branch.t), 0, atol=1e-10 if dtype == np.float64 else 2e-4)
    assert 0 < np.diff(branch.x).min() < np.diff(branch.x).max() < 0.2
    assert_allclose(branch.t[branch.folds], [2, -2], atol=0.01)


def _ways_to_end(x, t, kind):
    return jax.lax.select_n(kind, -x - t, x * x + t * t - 1, x * x + t, t * x - 1, 0 * x - t)


@pytest.mark.slow
def test_follow_turns_at_kinks_and_says_how_it_ended():
    def run(kind, x0, span, lower=-np.inf, upper=np.inf):
        return follow(_ways_to_end, Box(lower, upper), x0, (np.int32(kind),), span=span)

    zigzag = run(0, 0.0, (-2, 1), 0.0, 1.0).check()  # t runs to 0, back to −1, and on
    assert_allclose(zigzag.t[zigzag.folds], [0, -1], atol=1e-6)
    assert (zigzag.x[0], zigzag.x[-1]) == (0, 1)
    jump = run(4, 0.0, (-1, 1), 0.0, 1.0).check()  # a linear program, with every x at t = 0
    assert np.diff(jump.x).max() < 0.1
    assert "closed loop" in run(1, 1.0, (0, 2)).message
    assert "turned back" in run(2, 1.0, (-1, 1)).message
    assert run(3, 1.0, (1, -1)).status == Status.DIVERGED
    assert "no solution at t = 1" in run(2, 1.0, (1, 2)).message


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("power", [1.5, 0.5])
def test_follow_reaches_an_end_past_which_f_is_undefined(power):
    branch = jaxvi.follow(lambda x, t: x - 1 - t**power, jaxvi.Zero(), 2.0, span=(1, 0)).check()
    assert branch.t[-1] == 0
    assert_allclose(branch.x, 1 + branch.t**power)
