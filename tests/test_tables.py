"""Solutions as sequences, dicts and tables; and pandas objects and lists as input."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, shifted

import jaxvi
from jaxvi import Box, NonNegative, Status, Zero, solve, solve_batch

TARGETS = np.array([1.0, np.nan, 5.0])


def _market(x, target):
    return {"price": x["price"] - target, "flow": x["flow"] - jnp.arange(4).reshape(2, 2)}


@pytest.fixture(scope="module")
def sols():
    x0 = {"price": 0.0, "flow": np.zeros((2, 2))}
    return solve_batch(
        _market, Zero(), x0, (TARGETS,), in_axes=(None, None, 0),
        inequalities=lambda x, _: x["price"] - 2, history=True, max_steps=9, **QUICK,
    )  # fmt: skip


def test_length_and_truth(sols):
    assert (len(sols), len(sols[:0])) == (3, 0)
    assert all([sols, sols[:0], sols[1]])
    for use in len, iter:
        with pytest.raises(TypeError, match="single solution"):
            use(sols[0])


def test_iterating_gives_what_indexing_gives(sols):
    many = sols[np.arange(600) % 3]
    rows = list(many)
    assert len(rows) == 600
    for k in 0, 1, 257, 599:
        assert jax.tree.structure(rows[k]) == jax.tree.structure(many[k])
        for got, expected in zip(*map(jax.tree.leaves, (rows[k], many[k])), strict=True):
            assert isinstance(got, jax.Array)
            assert_array_equal(got, expected, strict=True)
    assert_allclose(jax.jit(lambda s: [row.x["price"] for row in s])(sols), sols.x["price"])


def test_a_dict_can_be_saved_without_pickle(sols, tmp_path):
    np.savez(tmp_path / "sols.npz", **sols.to_dict())
    with np.load(tmp_path / "sols.npz", allow_pickle=False) as saved:
        assert_allclose(saved["x.price"][::2], [1, 2])
        assert_allclose(saved["multipliers.inequalities"][::2], [0, 3])
        assert saved["x.flow"].shape == (3, 2, 2)
        assert saved["history.residual"].shape == (3, 10)
        assert saved["status"][1] == Status.INVALID_PROBLEM


def test_a_frame_has_a_row_for_each_instance(sols):
    frame = sols.to_frame()
    assert frame["status"].tolist() == ["CONVERGED", "INVALID_PROBLEM", "CONVERGED"]
    assert_allclose(frame[frame.converged][["x.price", "x.flow[1, 0]"]], [[1, 2], [2, 2]])
    assert frame["stats.newton_steps"].dtype.kind == "i"
    pd.testing.assert_frame_equal(sols[0].to_frame(), frame[:1])
    assert sols[:0].to_frame().shape == (0, frame.shape[1])
    nested = sols[np.array([[0, 2], [2, 2], [0, 0]])].to_frame()
    assert nested.loc[(0, 1), "x.price"] == 2


def test_tables_name_what_they_lack(sols, monkeypatch):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda s: s.to_dict())(sols)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        sols.to_frame()


@pytest.mark.parametrize("kind", [list, pd.DataFrame])
def test_rows_in_batched_args(kind):
    rows = [[1.0, -2.0], [3.0, 4.0], [5.0, 6.0]]
    sols = solve_batch(
        shifted, NonNegative(), [0, 0], (kind(rows),), in_axes=(None, None, 0), **QUICK
    )
    assert_allclose(sols.x, np.maximum(rows, 0))


def test_ragged_rows():
    with pytest.raises(ValueError, match="ragged"):
        solve_batch(shifted, Zero(), [0, 0], ([[1.0, 2.0], [3.0]],), in_axes=(None, None, 0))


def test_an_empty_block_is_named():
    with pytest.raises(ValueError, match=r"Simplex needs entries, but x0\['b'\]"):
        solve(lambda x: x, jaxvi.Simplex(), {"a": np.ones(2), "b": np.ones(0)})


def test_a_bound_of_1e20_is_pointed_out_if_x_rests_on_it():
    def run(slope):
        return solve(lambda x, slope: slope * x - 1, Box(0, 10**20), 1.0, (slope,)).check()

    assert run(1.0).message == "Converged."
    sol = pickle.loads(pickle.dumps(run(-1.0)))
    assert sol.x == 1e20
    assert "rests on a bound" in sol.message
    assert "write inf" in sol.message
