"""What a solution shows of itself."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import box_residual, nash5, shifted

import jaxvi
from jaxvi import NonNegative, StepKind


def test_history_and_verbose_show_every_step(capsys):
    sol = jaxvi.solve(nash5, NonNegative(), [10] * 5, history=True, verbose=True, max_steps=20)
    jax.effects_barrier()
    steps, (residual, size, kind) = int(sol.stats.newton_steps), sol.history
    assert kind.tolist() == [StepKind.START] + [StepKind.NEWTON] * steps + [0] * (20 - steps)
    assert_allclose(residual[0], box_residual([10] * 5, nash5(np.full(5, 10.0))))
    assert_allclose(residual[steps], sol.residual, atol=1e-13)
    assert np.all(size[1 : steps + 1] == 1)
    assert np.isnan(residual[steps + 1 :]).all()
    header, *rows = capsys.readouterr().out.splitlines()
    assert "residual" in header
    assert_allclose([float(row.split()[2]) for row in rows], residual[: steps + 1], rtol=1e-2)


def test_failure_returns_the_best_point_and_check_raises():
    sol = jaxvi.solve(lambda x: x**2 + 1, jaxvi.Zero(), 3.0, history=True, max_steps=30)
    assert sol.residual == pytest.approx(np.nanmin(sol.history.residual))
    assert sol.residual == pytest.approx(sol.x**2 + 1)
    assert "MAX_STEPS" in repr(sol)
    with pytest.raises(RuntimeError, match="max_steps"):
        sol.check()


def test_a_batch_is_summarised():
    sols = jaxvi.solve_batch(
        shifted, NonNegative(), 0.0, (np.array([1, np.nan, 2]),), in_axes=(None, None, 0)
    )
    assert "3 instances: 2 CONVERGED, 1 INVALID_PROBLEM" in repr(sols)
    with pytest.raises(RuntimeError, match=r"2 of 3 converged.\n1 INVALID_PROBLEM, first at \[1\]"):
        sols.check()
    assert jax.tree.map(lambda leaf: leaf[0], sols).check().message == "Converged."


def test_message_inside_jit_says_where_to_use_it():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda p: jaxvi.solve(shifted, NonNegative(), 0.0, (p,)).message)(1.0)


def test_repr_stays_on_one_line():
    sol = jaxvi.solve(
        lambda x: x, jaxvi.Box(1, 2), {"few": np.ones((2, 1)), "many": np.ones((9, 9))}
    )
    assert repr(sol).endswith("x={'few': [[1], [1]], 'many': <shape (9, 9), from 1 to 1>})")
