"""Whatever JAX can differentiate may appear in f, under any transformations in any order."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental.ode import odeint
from jax.scipy.ndimage import map_coordinates
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, program_of, slow_after

import jaxvi
from jaxvi import Box, NonNegative, solve

pytestmark = pytest.mark.filterwarnings("ignore:f, with any constraints, traces to")

GRID = np.linspace(0, 2, 9)
ORDER = np.array([2, 0, 3, 1])
Q, X0 = Box(0.1, 0.9), np.linspace(0.2, 0.8, 4)


def spd(x):
    return 3 * jnp.eye(4) + jnp.outer(x, x) + jnp.diag(x)


def cube_root(x):
    def newton(g, y):
        return lax.fori_loop(0, 20, lambda _, y: y - g(y) / (3 * y * y), y)

    return lax.custom_root(lambda y: y**3 - x, jnp.ones(4), newton, lambda g, y: y / g(jnp.ones(4)))


# Each maps four numbers in (0, 1) to four numbers, or to one.
FUNCTIONS = {
    "searching": [
        lambda x: jnp.interp(x, GRID, GRID**2),
        lambda x: jnp.interp(X0, jnp.cumsum(x), x),
        lambda x: x * jnp.searchsorted(GRID, x),
        lambda x: x * jnp.digitize(x, GRID),
        lambda x: x[jnp.nonzero(x > 0.5, size=4)[0]],
        lambda x: x[jnp.flatnonzero(x > 0.5, size=4)],
        lambda x: jnp.unique(x, size=4),
        lambda x: jnp.histogram(x, GRID, weights=x)[0][:4],
        lambda x: jnp.ldexp(x, 2) + jnp.frexp(x)[0],
        lambda x: jnp.repeat(x, ORDER % 3, total_repeat_length=4),
        lambda x: map_coordinates(jnp.asarray(GRID), [4 * x], 1),
    ],
    "numpy": [
        lambda x: jnp.sort(x) + x[jnp.argsort(x)] + jnp.median(x) + jnp.percentile(x, 30),
        lambda x: jnp.cumprod(x) + jnp.prod(x) + jnp.std(x) + jnp.ptp(x),
        lambda x: jnp.convolve(x, x, "same") + jnp.gradient(x) + jnp.trapezoid(x),
        lambda x: jnp.einsum("i,j,j->i", x, x, x) + jnp.kron(x[:2], x[2:]),
        lambda x: jnp.polyval(x, x) + jnp.vander(x) @ x,
        lambda x: jnp.piecewise(x, [x < 0.5], [jnp.sinc, jnp.i0]),
        lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2) + jnp.angle(x + 1j),
        lambda x: jnp.logaddexp(x, 1) + jnp.hypot(x, 1) + jnp.arctan2(x, 2) + x % 0.3,
        lambda x: x.at[ORDER].max(x**2) + jnp.bincount(ORDER, x, length=4) + jnp.pad(x, 1)[2:],
    ],
    "linalg": [
        lambda x: jnp.linalg.solve(spd(x), x) + jnp.linalg.slogdet(spd(x))[1],
        lambda x: jnp.linalg.eigvalsh(spd(x)) + jnp.linalg.svdvals(spd(x)),
        lambda x: jnp.linalg.qr(spd(x))[1][0] + jnp.linalg.lstsq(spd(x), x)[0],
        lambda x: jsp.linalg.cho_solve(jsp.linalg.cho_factor(spd(x)), x),
        lambda x: jsp.linalg.expm(-spd(x))[0],
        lambda x: jsp.sparse.linalg.cg(spd(x), x)[0],
    ],
    "scipy": [
        lambda x: jsp.special.erfinv(x) + jsp.special.ndtri(x) + jsp.special.log_ndtr(x),
        lambda x: jsp.special.gammaln(x) + jsp.special.digamma(x) + jsp.special.gammainc(2.0, x),
        lambda x: jsp.special.logsumexp(x) + jsp.special.xlogy(x, x) + jsp.special.logit(x),
        lambda x: jsp.special.betainc(2.0, 3.0, x) + jsp.special.i1e(x),
        lambda x: jsp.stats.norm.cdf(x) + jsp.stats.beta.pdf(x, 2, 3) + jsp.stats.t.logpdf(x, 3),
        lambda x: jsp.interpolate.RegularGridInterpolator((GRID,), GRID**2)(x[:, None]),
    ],
    "nn": [
        lambda x: jax.nn.relu(x - 0.5) + jax.nn.gelu(x) + jax.nn.silu(x) + jax.nn.elu(x),
        lambda x: jax.nn.softmax(x) + jax.nn.log_softmax(x) + jax.nn.softplus(x),
        lambda x: jax.nn.standardize(x) + jax.nn.one_hot(x.argmax(), 4) + jax.nn.glu(x).sum(),
        lambda x: jax.nn.dot_product_attention(*[x.reshape(2, 1, 2)] * 3).ravel(),
        lambda x: x * jax.random.normal(jax.random.key(0), (4,)),
    ],
    "lax": [
        lambda x: lax.scan(lambda c, v: (c * v, c), 1.0, x)[1] + lax.map(jnp.sin, x),
        lambda x: lax.switch(x.argmax(), [jnp.sin, jnp.cos], x) + lax.cond(x[0] > 0, abs, abs, x),
        lambda x: lax.associative_scan(jnp.multiply, x) + lax.cumlogsumexp(x) + lax.cummax(x),
        lambda x: lax.top_k(x, 4)[0] + lax.dynamic_slice(x, (x.argmin(),), (1,)),
        lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (2,), (1,), "SAME"),
        lambda x: jax.checkpoint(lambda x: checkpoint_name(x * x, "square"))(x),
        lambda x: jax.grad(lambda x: jnp.interp(x, GRID, GRID**2) @ x)(x),
        cube_root,
    ],
    "custom_vjp": [lambda x: odeint(lambda y, _, x: -x * y, x, jnp.arange(2.0), x)[-1]],
}


def solution_with(group, **options):
    def f(x, p):
        return 50 * (x - p) + sum(function(x) for function in FUNCTIONS[group])

    return lambda p: solve(f, Q, X0, (p * np.ones(4),), **options).x.sum()


@pytest.mark.parametrize("group", slow_after(1, FUNCTIONS))
@pytest.mark.slow
def test_the_default_method_lowers(group):
    total = solution_with(group)
    assert "while" in jax.jit(jax.value_and_grad(total)).lower(0.5).as_text()
    assert "while" in jax.jit(jax.vmap(jax.grad(total))).lower(np.ones(100)).as_text()


@pytest.mark.parametrize("group", FUNCTIONS)
def test_a_second_trace_finds_the_first_one_s_program(group):
    for function in FUNCTIONS[group]:
        first, second = (program_of(lambda x, g=function: x + g(x), Q, X0) for _ in range(2))
        assert first is second


def interpolated(x, p):
    """x² at the grid's points, with straight lines between."""
    return jnp.interp(x, GRID, GRID**2) + 0 * jnp.nonzero(x[None] > 0, size=1)[0][0] - p


ORDERS = map(" ".join, itertools.permutations(["jit", "vmap", "grad"]))


@pytest.mark.parametrize("order", slow_after(2, ORDERS))
def test_interpolation_in_every_order(order):
    def summed_grad(fn):
        return jax.grad(lambda p: fn(p).sum())

    def fn(p):
        return solve(interpolated, NonNegative(), 1.0, (p,), **QUICK).x ** 2 / 2

    for name in order.split():
        fn = {"jit": jax.jit, "vmap": jax.vmap, "grad": summed_grad}[name](fn)
    x, slopes = np.array([0.375, 1.125]), np.array([0.75, 2.25])
    assert_allclose(fn(np.interp(x, GRID, GRID**2)), x / slopes)


@pytest.mark.slow
def test_a_diffrax_solve_that_reaches_its_step_limit_spoils_nothing_else():
    def f(rate, target):
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.Bosh3(), 0.0, 1.0, None, 1.0,
            args=rate, stepsize_controller=diffrax.PIDController(1e-5, 1e-8),
            adjoint=diffrax.ForwardMode(), max_steps=200, throw=False,
        )  # fmt: skip
        return jnp.where(path.result == diffrax.RESULTS.successful, target - path.ys[-1], jnp.nan)

    # From 9, a full Newton step goes to −4,000, where the integration gives up.
    starts, targets = np.array([1.0, 9.0, 1e6]), np.array([0.25, 0.5, 0.5])
    assert np.isnan(f(-4000.0, 0.5))
    sols = jaxvi.solve_batch(f, jaxvi.Zero(), starts, (targets,), in_axes=(None, 0, 0))
    assert_array_equal(sols.converged, [True, True, False])
    assert_allclose(sols.x[:2], -np.log(targets[:2]), rtol=1e-3)
