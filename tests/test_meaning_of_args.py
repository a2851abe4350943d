"""pandas objects and integers mean in f what they mean outside, or are refused with a remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import QUICK, affine, shifted

import jaxvi
from jaxvi import NonNegative, Zero, solve, solve_batch

RETURNS = pd.DataFrame({"bonds": [0.01, 0.02, 0.03], "stocks": [0.05, 0.10, 0.15]})
COST = pd.Series({"bonds": 1.0, "stocks": 2.0})
PRICE = pd.Series({"stocks": 20.0, "bonds": 10.0})
SQUARE = pd.DataFrame([[2.0, 1.0], [0.0, 4.0]], COST.index, COST.index)

SOLVED = {
    "columns' means": (lambda x, t: x - t.mean().to_numpy(), RETURNS),
    "aligned": (lambda x, c, p: x + (c - p).to_numpy(), COST, PRICE),
    "by label": (lambda x, p: x - p["bonds"], PRICE),
    "a variance": (lambda x, t: x - t["stocks"].var(), RETURNS),
    "a matrix": (lambda x, m, c: m @ x - c, SQUARE, COST),
    "least squares": (lambda x, t: t.T @ (t @ x - 1) + x, RETURNS),
    "sums": (lambda x, t, c: x - (x * t).sum(axis=0) - (c * x).mean() - c, RETURNS, COST),
    "another variance": (lambda x, c: 3 * x + x.var() / 9 - (c * x).sum() / 9 - 1, COST),
    "labels that do not meet": (lambda x, c, p: x - c + (x * p).sum() / 100, COST, PRICE),
}
REFUSED = {
    "columns' means": (lambda x, t: x - t.mean(), RETURNS),
    "columns' sums": (lambda x, t: x - 1 - (x * t).sum(), RETURNS),
    "another order": (lambda x, c, p: x + (c - p), COST, PRICE),
    "other labels": (lambda x, c, p: x + c - p, COST, pd.Series([1.0, 2.0])),
    "a product": (lambda x, m, p: x - m @ (x * p), SQUARE, PRICE),
    "a transpose": (lambda x, m: (m + m.T) @ x, SQUARE.iloc[::-1]),
    "a variance": (lambda x, t: x - 1 - (t @ x).var(), RETURNS),
    "NaN": (lambda x, c: x - 1 - (c * x).sum(), COST.where(COST > 1)),
    "integer labels": (lambda x, c: x - c[0] * c, pd.Series([1.0, 2.0], [1, 0])),
    "a squeezed table": (lambda x, c, p: x + (c.squeeze() - p), COST.to_frame(), PRICE),
    "a branch": (lambda x, t: jax.lax.cond(x[0] > 0, lambda: x - t.mean(), lambda: x), RETURNS),
    "a column": (lambda x, m: x - m["bonds"], SQUARE),
    "an attribute": (lambda x, m: x - m.bonds, SQUARE),
}


@pytest.mark.parametrize("case", SOLVED.values(), ids=list(SOLVED))
def test_the_answer_solves_f_as_pandas_computes_it(case):
    f, *args = case
    x = np.asarray(solve(f, Zero(), np.zeros(2), args, **QUICK).check().x)
    assert_allclose(f(x, *args), [0, 0], atol=1e-10)
    assert x.any()


@pytest.mark.parametrize("case", REFUSED.values(), ids=list(REFUSED))
def test_what_arrays_would_compute_otherwise_is_refused(case):
    f, *args = case
    with pytest.raises(TypeError, match=r"args\[0\].*to_numpy"):
        solve(f, Zero(), np.zeros(2), args)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, c, p: jnp.log(x / c),
        jax.jit(lambda x, c, p: x - jax.nn.relu(c)),
        lambda x, c, p: jnp.concatenate([x - c, 0 * x * p])[:2],
        lambda x, c, p: jnp.zeros(2).at[np.array([1, 0])].add(x * c) - 0.2 * p + np.array([0, 1]),
    ],
)
def test_jax_s_own_functions_get_an_array(f):
    assert_allclose(solve(f, NonNegative(), np.ones(2), (COST, PRICE), **QUICK).x, [1, 2])


def test_pandas_as_the_start_and_as_a_bound():
    matrix = pd.DataFrame({"a": [2, 0], "b": [0.0, 4.0]})
    for upper in [9.0, 0.25], [0.5, 9.0]:
        q, args = jaxvi.Box(0, pd.Series(upper)), (matrix, pd.Series([-2, -2]))
        sol = solve(affine, q, pd.Series([0, 0]), args, **QUICK)
        assert_allclose(sol.x, np.minimum(upper, [1, 0.5]))
    with pytest.raises(TypeError, match=r"args\[0\] .* only numbers"):
        solve(shifted, Zero(), [0, 0], (pd.Series(["a", "b"]),))


def test_a_batch_is_not_matched_against_its_labels():
    def run(*args, axes=0):
        f, in_axes = lambda x, c, p: x + c - p, (None, None, axes)
        return solve_batch(f, Zero(), np.zeros(2), args, in_axes=in_axes, **QUICK).x[:, 0]

    assert_allclose(run(COST, PRICE.reindex(COST.index)), [9, 18])
    for args, axes in ((COST, PRICE), 0), ((RETURNS, PRICE), (0, None)):
        with pytest.raises(ValueError, match=r"args\[0\] and args\[1\].*reindex"):
            run(*args, axes=axes)


def _raising(error):
    def f(x, table):
        if isinstance(table, pd.DataFrame):
            raise error("the model's own")
        return x

    return f


@pytest.mark.parametrize(
    ("f", "error", "text"),
    [
        (lambda x, t: x - t["stonks"].to_numpy(), KeyError, "stonks"),
        (lambda x, t: x - t.stonks, AttributeError, "stonks"),
        (lambda x, t: x @ t.T + undefined, NameError, "undefined"),  # noqa: F821
        *((_raising(error), error, "^the model's own") for error in (TypeError, ValueError)),
    ],
)
def test_an_error_of_f_reaches_the_user(f, error, text):
    with pytest.raises(error, match=text):
        solve(f, Zero(), np.zeros(2), (RETURNS,))


DEMAND = np.array([3_000_000_000, 5_000_000_000])


@pytest.fixture
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (shifted, DEMAND),
        (shifted, -DEMAND),
        (shifted, DEMAND.astype(np.uint64)),
        (shifted, DEMAND[0]),
        (shifted, 3_000_000_000),
        (shifted, pd.Series(DEMAND)),
        (lambda x, d: x - d["demand"], {"demand": DEMAND}),
        (lambda x, d: x - d.sum(), DEMAND // 3),
        (lambda x, d: x - d @ d, DEMAND // 100_000),
        (lambda x, d: x - d.prod(), DEMAND // 10_000),
        (lambda x, n: x - 60_000 * n, 50_000),
        (lambda x, n: x - (n // 2) * n, 100_000),
        (lambda x, n: x - 10**n, 10),
        (lambda x, n: x - n * n, np.uint64(100_000)),
        (jax.jit(lambda x, n: x - n**2), 50_000),
    ],
)
@pytest.mark.usefixtures("_float32")
def test_integers_that_would_wrap_round_are_refused(f, value):
    with pytest.raises(ValueError, match=r"args\[0\].*int32.*floats.*jax_enable_x64"):
        solve(f, Zero(), np.zeros(2), (value,))


@pytest.mark.parametrize(
    ("value", "args"),
    [
        (lambda n, k: n**k, (2, 3)),
        (lambda start, end: end - start, (1_800_000_000, 1_800_000_100)),
        (lambda t, hours: hours[t % 3] * (t // 3_600) * 1000, (1_800_000_000, np.arange(3) + 1)),
    ],
)
@pytest.mark.usefixtures("_float32")
def test_integers_that_fit_are_not_refused(value, args):
    sol = solve(
        lambda x, *args: x - value(*args), Zero(), 1.0, args, method=jaxvi.Newton(), tol=1e-3
    )
    assert_allclose(sol.x, value(*args), rtol=1e-6)


@pytest.mark.usefixtures("_float32")
def test_a_batch_of_large_integers_is_refused():
    with pytest.raises(ValueError, match="5,000,000,000"):
        solve_batch(shifted, Zero(), 0.0, (DEMAND.tolist(),), in_axes=(None, None, 0))


@pytest.mark.usefixtures("_float32")
def test_large_integers_that_are_sure_to_be_data():
    def f(x, matrix, n):
        return matrix @ x - 1e10 * n * n

    matrix = scipy.sparse.diags_array([3_000_000_000] * 2, dtype=np.int64)
    sol = solve(f, jaxvi.Box(0, DEMAND * [1, 2]), [1, 4_000_000_000], (matrix, 50_000))
    assert_allclose(sol.check().x, [3e9, 2.5e10 / 3], rtol=1e-5)


def test_in_float64_they_fit():
    assert_allclose(solve(shifted, Zero(), np.zeros(2), (DEMAND,), **QUICK).x, DEMAND)
