"""The pictures show the data that they are given."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import shifted

import jaxvi
import jaxvi.plot
from jaxvi._modelling.follow import Branch


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_convergence():
    market = jaxvi.problems.cournot()
    sol = jaxvi.solve(*market, history=True)
    (line,) = jaxvi.plot.convergence({"convex": sol}).lines
    assert_allclose(line.get_ydata(), sol.history.residual[: sol.stats.newton_steps + 1])
    with pytest.raises(ValueError, match="history=True"):
        jaxvi.plot.convergence(jaxvi.solve(*market))


@pytest.mark.parametrize(
    "instance", [jaxvi.problems.cournot(), jaxvi.problems.random_family(jax.random.key(0), 5, 1.0)]
)
def test_the_solution_lies_on_the_graph(instance):
    f, q, _, args = instance
    sol = jaxvi.solve(*instance)
    graph, point = jaxvi.plot.subdifferential(f, q, sol, args, index=1).lines
    assert_allclose(point.get_xydata()[0], [sol.x[1], -f(sol.x, *args)[1]])
    assert np.linalg.norm(graph.get_xydata() - point.get_xydata(), axis=1).min() < 1e-8
    assert np.all(np.diff(graph.get_xydata(), axis=0) > -1e-12)


def test_an_interior_solution_is_shown_at_a_sensible_scale():
    def f(x):
        return x * x - 2

    sol = jaxvi.solve(f, jaxvi.Box(0, 3), 1.0, method=jaxvi.Newton(), tol=1e-9)
    ax = jaxvi.plot.subdifferential(f, jaxvi.Box(0, 3), sol)
    assert np.ptp(ax.get_ylim()) > 0.1
    assert_allclose(ax.lines[0].get_xdata()[[0, -1]], [0, 3])


def test_a_branch_has_an_entry_for_each_marker_in_a_legend_beside_it():
    branch = Branch(np.array([0, 1, 0.5]), np.arange(3.0), None, jaxvi.Status.MAX_STEPS, "")
    ax = jaxvi.plot.branch(branch)
    assert [line.get_xydata().tolist() for line in ax.lines[1:]] == [[[1, 1]], [[0.5, 2]]]
    assert [text.get_text() for text in ax.get_legend().texts][1:] == ["fold", "ended early"]
    ax.figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_batch():
    sols = jaxvi.solve_batch(
        shifted, jaxvi.Zero(), 0.0, (np.array([0, 1, np.nan]),), in_axes=(None, None, 0)
    )
    ax = jaxvi.plot.batch(sols)
    assert sum(bar.get_height() for bar in ax.patches) == 3
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "converged (2)",
        "invalid_problem (1)",
    ]
