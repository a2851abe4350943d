"""Seeded property tests of each prox and its derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import xlogy
from support import QUICK

import jaxvi
from jaxvi.terms.base import ProxJacobian, ProxResult, Term, term_class

SHAPE = (200, 4)
rng = np.random.default_rng(0)
LOWER = np.where(rng.random(SHAPE) < 0.2, -np.inf, rng.normal(size=SHAPE) - 1)
UPPER = np.where(rng.random(SHAPE) < 0.2, np.inf, np.maximum(LOWER, rng.normal(size=SHAPE) + 1))
WEIGHT, CENTER = rng.random(SHAPE) * (rng.random(SHAPE) < 0.9), rng.normal(size=SHAPE)
SIZE = 3 * rng.random(SHAPE[0]) * (rng.random(SHAPE[0]) < 0.95)
XI, ETA = (
    np.cumsum(rng.random((*SHAPE, 7)) * (rng.random((*SHAPE, 7)) < 0.6), -1) - 1 for _ in "ab"
)
MASK = (rng.random(SHAPE) < 0.6) | (np.arange(4) == 2)


@term_class
class AsMatrices(Term):
    """`PositiveSemidefinite` on rows of four, so that it meets the same tests."""

    is_matrix_free = True

    def prox_with_jacobian(self, *arrays):
        shaped = (None if array is None else array.reshape(-1, 2, 2) for array in arrays)
        point, step, slope = jaxvi.PositiveSemidefinite().prox_with_jacobian(*shaped)
        rows = ProxJacobian(
            slope.diagonal.reshape(SHAPE),
            operator=lambda v: slope.apply(v.reshape(-1, 2, 2)).reshape(SHAPE),
        )
        return ProxResult(point.reshape(SHAPE), step.reshape(SHAPE), rows)


def length(x):
    return np.linalg.norm(x, axis=-1)


def indicator(inside):
    return np.where(inside, 0, np.inf)


def in_box(x, lower, upper):
    return indicator(((lower <= x) & (x <= upper)).all(-1))


def polygon_value(x):
    run, rise = np.diff(XI), np.diff(ETA)
    covered = np.clip(x[..., None] - XI[..., :-1], 0, run)
    area = covered * (ETA[..., :-1] + covered * rise / np.where(run > 0, run, 1) / 2)
    return area.sum((-1, -2)) + in_box(x, XI[..., 0] - 1e-12, XI[..., -1] + 1e-12)


# Each term, with q itself written independently; one value for each row of x.
CASES = {
    "Zero": (jaxvi.Zero(), lambda x: 0 * x.sum(-1)),
    "NonNegative": (jaxvi.NonNegative(), lambda x: in_box(x, 0, np.inf)),
    "Box": (jaxvi.Box(LOWER, UPPER), lambda x: in_box(x, LOWER, UPPER)),
    "L1": (
        jaxvi.L1(WEIGHT, CENTER, LOWER, UPPER),
        lambda x: (WEIGHT * abs(x - CENTER)).sum(-1) + in_box(x, LOWER, UPPER),
    ),
    "Polygonal": (jaxvi.Polygonal(XI, ETA), polygon_value),
    "GroupL2": (jaxvi.GroupL2(SIZE), lambda x: SIZE * length(x)),
    "Ball": (jaxvi.Ball(SIZE), lambda x: indicator(length(x) <= SIZE + 1e-12)),
    "Simplex": (
        jaxvi.Simplex(SIZE),
        lambda x: in_box(x, 0, np.inf) + indicator(abs(x.sum(-1) - SIZE) < 1e-12),
    ),
    "masked Simplex": (
        jaxvi.Simplex(SIZE, MASK),
        lambda x: (
            in_box(x, 0, np.where(MASK, np.inf, 0)) + indicator(abs(x.sum(-1) - SIZE) < 1e-12)
        ),
    ),
    "PositiveSemidefinite": (
        AsMatrices(),
        lambda x: indicator(
            (x[:, 1] == x[:, 2]) & (np.linalg.eigvalsh(x.reshape(-1, 2, 2))[:, 0] > -1e-12)
        ),
    ),
    "SecondOrderCone": (
        jaxvi.SecondOrderCone(SIZE),
        lambda x: indicator((length(x[:, 1:]) <= SIZE * x[:, 0] + 1e-12) & (x[:, 0] >= 0)),
    ),
    "Prox": (jaxvi.Prox(lambda z, t: z / (1 + t)), lambda x: length(x) ** 2 / 2),
    "separable Prox": (
        jaxvi.Prox(lambda z, t: z / (1 + WEIGHT * t), separable=True),
        lambda x: (WEIGHT * x**2).sum(-1) / 2,
    ),
    "Entropy": (
        jaxvi.Entropy(WEIGHT),
        lambda x: (WEIGHT * (xlogy(x, x) - x)).sum(-1) + in_box(x, 0, np.inf),
    ),
}
each_term = pytest.mark.parametrize("name", CASES)


def draw(seed, scale=2.0):
    return scale * np.random.default_rng(seed).normal(size=SHAPE)


@functools.partial(jax.jit, static_argnums=0)
def prox_result(name, smoothing, x, v, direction):
    """A prox's result, with its Jacobian along `direction` as the term gives it and as JAX does."""
    term, t = CASES[name][0].astype(float), jnp.full(SHAPE, 0.7)

    def prox_with_jacobian(v):
        return term.prox_with_jacobian(
            x, v, t, None if smoothing is None else jnp.full(SHAPE, smoothing)
        )

    point, step, slope = prox_with_jacobian(v)
    return {
        "point": point,
        "step": step,
        "free": slope.free(),
        "slope": slope.apply(direction),
        "forwards": jax.jvp(lambda v: prox_with_jacobian(v).residual, (v,), (direction,))[1],
        "backwards": jax.grad(lambda v: prox_with_jacobian(v).residual.sum())(v),
    }


@each_term
def test_prox_meets_its_optimality_condition(name):
    """(z − p)/t is a subgradient at p: q(y) ≥ q(p) + ⟨z − p, y − p⟩/t for y far and near."""
    prox, value = jax.jit(lambda z, t: CASES[name][0].prox(z, t)), CASES[name][1]
    for seed, t in enumerate((0.01, 0.7, 30.0)):
        z = draw(seed)
        p = np.asarray(prox(z, t))
        assert np.isfinite(value(p)).all()
        for k, scale in enumerate((1e-3, 1e-3, 0.1, 3.0, 3.0)):
            y = np.asarray(prox(p + draw(10 + k, scale), 1e-9))
            assert np.all(value(y) >= value(p) + ((z - p) * (y - p)).sum(-1) / t - 1e-9)


@each_term
@pytest.mark.parametrize("smoothing", [None, 0.3])
def test_jacobian_matches_differences_and_jax(name, smoothing):
    x, v, direction = draw(1), draw(2), draw(3)
    before, here, after = (
        jax.device_get(prox_result(name, smoothing, x, v + move * direction, direction))
        for move in (-1e-7, 0, 1e-7)
    )
    assert_allclose(here["slope"], (after["step"] - before["step"]) / 2e-7, atol=1e-6)
    assert_allclose(here["slope"], here["forwards"], atol=1e-9)
    assert np.all(here["slope"][~here["free"]] == 0)


@each_term
def test_step_leads_to_the_point_and_zero_smoothing_changes_nothing(name):
    x, v = draw(1), draw(2)
    exact, smoothed = (prox_result(name, smoothing, x, v, v) for smoothing in (None, 0.0))
    assert_allclose(x + exact["step"], exact["point"], atol=1e-13)
    assert_allclose(smoothed["step"], exact["step"], atol=1e-13)
    assert_allclose(smoothed["slope"], exact["slope"], atol=1e-13)


@each_term
@pytest.mark.parametrize("smoothing", [None, 0.0, 0.3])
def test_derivatives_are_finite_at_the_origin(name, smoothing):
    result = prox_result(name, smoothing, np.zeros(SHAPE), np.zeros(SHAPE), draw(0))
    assert np.isfinite(result["slope"]).all()
    assert np.isfinite(result["backwards"]).all()


@pytest.mark.parametrize(
    "term",
    [
        jaxvi.NonNegative(),
        jaxvi.Box(0, np.inf),
        jaxvi.L1(0.0),
        jaxvi.Polygonal([0, 1e30], [0, 0]),
        jaxvi.Ball(np.inf),
        jaxvi.GroupL2(0.0),
        jaxvi.Entropy(0.0),
        jaxvi.SecondOrderCone(2.0),
        jaxvi.Prox(lambda z, t: jnp.maximum(z, 0)),
    ],
    ids=lambda term: type(term).__name__,
)
def test_a_huge_iterate_does_not_hide_its_residual(term):
    ones = np.ones(2)
    step = jax.jit(lambda x, v: term.astype(float).prox_with_jacobian(x, v, v).residual)
    assert_allclose(step(1e17 * ones, ones), ones)


def test_ragged_padded_and_shared_polygons_agree():
    ragged = jaxvi.Polygonal([[0, 1], [0, 1, 1, 3], [2]], [[0, 2], [-1, -1, 1, 2], [5]])
    padded = jaxvi.Polygonal(
        np.array([[0, 1, 1, 1], [0, 1, 1, 3], [2, 2, 2, 2]]),
        np.array([[0, 2, 2, 2], [-1, -1, 1, 2], [5, 5, 5, 5]]),
    )
    for z, expected in (
        ([1.5, 1.5, 0], [0.5, 1, 2]),
        ([9, 9, 9], [1, 3, 2]),
        ([-9] * 3, [0, 0, 2]),
    ):
        assert_array_equal(ragged.prox(z, 1.0), expected)
        assert_array_equal(padded.prox(z, 1.0), expected)
    z = draw(0)
    assert_allclose(
        jaxvi.Polygonal([-2, 1, 1, 3], [-0.5, -0.5, 0.5, 0.5]).prox(z, 2.0),
        jaxvi.L1(0.5, 1, -2, 3).prox(z, 2.0),
        atol=1e-14,
    )


def test_a_polygon_scaled_under_jit_stays_valid():
    """Fused arithmetic must not turn a flat or vertical segment into a falling one."""

    @jax.jit
    def scaled(factor):
        q = jaxvi.Polygonal(factor * jnp.array(XI[:5, 0]), factor * jnp.array(ETA[:5, 0]))
        return jaxvi.solve(lambda x: x - 0.3, q, np.zeros(5), **QUICK).x

    expected = jaxvi.Polygonal(1.1 * XI[:5, 0], 1.1 * ETA[:5, 0]).prox(np.full(5, 0.3), 1.0)
    assert_allclose(scaled(1.1), expected, atol=1e-10)


@pytest.mark.slow
def test_like_blocks_keep_their_own_parameters_when_stacked():
    targets = tuple(np.random.default_rng(0).normal(size=(6, 2, 3)))

    def terms(size):
        return (
            jaxvi.Simplex(size, [True, False, True]),
            jaxvi.Simplex([1, 2], [[True] * 3, [False, True, True]]),
            jaxvi.Simplex(3),
            jaxvi.Ball(size),
            jaxvi.Ball([0.1, 9]),
            jaxvi.GroupL2(size),
        )

    def by_solve(size):
        def f(x):
            return jax.tree.map(jnp.subtract, x, targets)

        return jnp.stack(jaxvi.solve(f, terms(size), targets, method=jaxvi.Newton(), tol=1e-12).x)

    def by_prox(size):
        return jnp.stack([q.prox(z) for q, z in zip(terms(size), targets, strict=True)])

    assert_allclose(*(jax.jvp(fn, (0.5,), (1.0,)) for fn in (by_solve, by_prox)), atol=1e-11)
