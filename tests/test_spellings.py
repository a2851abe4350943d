"""The answer and its gradient do not depend on how f is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose
from support import slow_after, string

import jaxvi
from jaxvi import NonNegative, Zero, solve

single = np.float32
SIZE, DEPTH = 6, 24
STENCIL = np.array([4, -1, 0, 0, 0, -2])  # the first column of a circulant matrix, C
CIRCULANT = scipy.linalg.circulant(STENCIL)


# Each of these is C x + sin(x) − p.
def plain(x, p):
    return CIRCULANT.astype(x.dtype) @ x + jnp.sin(x) - p


def _turn(pair, angle):
    cosine, sine = pair
    return (
        cosine * jnp.cos(angle) - sine * jnp.sin(angle),
        sine * jnp.cos(angle) + cosine * jnp.sin(angle),
    )


def _rest(x, p):
    return 4 * x - jnp.roll(x, 1) - 2 * jnp.roll(x, -1) - p


def unrolled(x, p):
    """Chebyshev's recurrence for sin(kθ), whose worst-case error bound grows exponentially."""
    before, sine = 0 * x, jnp.sin(x / DEPTH)
    for _ in range(DEPTH - 1):
        before, sine = sine, 2 * jnp.cos(x / DEPTH) * sine - before
    return _rest(x, p) + sine


def scanned(x, p):
    (_, sine), _ = lax.scan(
        lambda z, _: (_turn(z, x / DEPTH), None), (1 + 0 * x, 0 * x), None, DEPTH
    )
    return _rest(x, p) + sine


def while_loop(x, p):
    def add_term(carry):
        k, term, total = carry
        return k + 2, -term * x * x / ((k + 1) * (k + 2)), total + term

    start = jnp.ones((), x.dtype), x, 0 * x
    return _rest(x, p) + lax.while_loop(lambda c: jnp.abs(c[1]).max() > 1e-20, add_term, start)[2]


def complex_numbers(x, p):
    return (jnp.exp(1j * x) + 1j * _rest(x, p)).imag


def integer_data(x, p):
    return jnp.asarray(CIRCULANT, jnp.int32) @ x + jnp.sin(x) - p


def fft(x, p):
    return jnp.fft.ifft(jnp.fft.fft(STENCIL.astype(x.dtype)) * jnp.fft.fft(x)).real + jnp.sin(x) - p


def inner_solve(x, p):
    return jnp.linalg.solve(np.linalg.inv(CIRCULANT).astype(x.dtype), x) + jnp.sin(x) - p


def deep_network(x, p):
    """Layers of rotations, each undone in turn."""
    rng = np.random.default_rng(0)
    layers = np.linalg.qr(rng.normal(size=(8, SIZE, SIZE)))[0].astype(x.dtype)
    hidden = plain(x, 0)
    for weights in layers:
        hidden = jnp.arcsinh(weights @ hidden)
    for weights in layers[::-1]:
        hidden = weights.T @ jnp.sinh(hidden)
    return hidden - p


def large_offset(x, p):
    offset = 1e3 if x.dtype == single else 1e9
    return lax.optimization_barrier(plain(x, 0) + offset) - (offset + p)


SPELLINGS = [
    plain,
    unrolled,
    scanned,
    while_loop,
    complex_numbers,
    integer_data,
    fft,
    inner_solve,
    deep_network,
    large_offset,
]


def _planted(seed):
    """p for which a known x ≥ 0 is the solution, with the gradient of sum(x) in p."""
    rng = np.random.default_rng(seed)
    free = rng.permutation(SIZE) >= 2
    x = np.where(free, rng.uniform(0.3, 1.5, SIZE), 0)
    p = CIRCULANT @ x + np.sin(x) - np.where(free, 0, rng.uniform(0.5, 1, SIZE))
    gradient = np.zeros(SIZE)
    gradient[free] = np.linalg.inv((CIRCULANT + np.diag(np.cos(x)))[free][:, free]).sum(0)
    return p, x, gradient, rng.uniform(0, 2, SIZE)


@pytest.mark.parametrize("dtype", [np.float64, single])
@pytest.mark.parametrize("f", slow_after(2, SPELLINGS))
@pytest.mark.slow
def test_every_spelling_has_the_same_solution_and_gradient(f, dtype):
    def total(p, start):
        sol = solve(f, NonNegative(), start, (p,))
        return sol.x.sum(), sol

    differentiate = jax.jacfwd if f is while_loop else jax.grad  # JAX cannot reverse that loop
    eagerly = differentiate(total, has_aux=True)
    error = 2e-4 if dtype is single else 1e-6 if f is large_offset else 1e-11
    for run, seeds in ((eagerly, range(4)), (jax.jit(eagerly), range(40))):
        for seed in seeds:
            p, x, gradient, start = _planted(seed)
            found, sol = run(dtype(p), dtype(start))
            assert_allclose(sol.check().x, x, atol=error)
            assert_allclose(found, gradient, atol=error)
            # A start that is 3 % off is not mistaken for the solution.
            assert_allclose(run(dtype(p), dtype(1.03 * x))[1].check().x, x, atol=error)


def test_a_pendulum_in_a_python_loop():
    def miss(speed, sin=jnp.sin):
        before, angle = 0, speed / 40
        for _ in range(39):
            before, angle = angle, 2 * angle - before - sin(angle) / 40**2
        return angle - 0.5

    sol = solve(miss, Zero(), 1.0).check()
    assert_allclose(sol.x, 0.592564, atol=1e-6)
    assert abs(miss(float(sol.x), np.sin)) < 1e-12


def test_a_warm_started_network_in_float32():
    rng = np.random.default_rng(0)
    widths = 4, *[256] * 5, 4
    layers = [
        single(rng.normal(size=(b, a)) / a**0.5) for a, b in zip(widths, widths[1:], strict=False)
    ]

    def f(x, layers, b, tanh=jnp.tanh):
        hidden = x
        for weights in layers[:-1]:
            hidden = tanh(weights @ hidden)
        return x - layers[-1] @ hidden / 2 - b

    sol, load = np.zeros(4, single), single(rng.normal(size=4))
    for b in (load, 1.1 * load, 1.101 * load):
        sol = solve(f, Zero(), sol, (layers, b)).check()
        expected = scipy.optimize.fsolve(f, np.float64(b), (layers, b, np.tanh))
        assert_allclose(sol.x, expected, atol=1e-5)


def _power_flow(x, z, p):
    voltage = x[1] * jnp.exp(1j * x[0])
    mismatch = voltage * jnp.conj((voltage - 1) / z) + p
    return jnp.array([mismatch.real, mismatch.imag])


def test_a_power_flow_in_complex_numbers():
    start = np.array([0, 1.0])
    for p in np.linspace(0.1, 4, 40):
        sol = solve(_power_flow, Zero(), start, (np.complex128(0.1j), np.complex128(p))).check()
        angle = -np.arcsin(0.2 * p) / 2
        assert_allclose(sol.x, [angle, np.cos(angle)], rtol=1e-10)
    sol = solve(_power_flow, Zero(), start, tuple(np.array([0.02 + 0.1j, 0.5 + 0.15j])))
    assert_allclose(sol.check().x[1], 0.9731, atol=1e-4)


def test_an_integer_matrix():
    matrix = 2 * np.eye(20, dtype=int) - np.eye(20, k=1, dtype=int) - np.eye(20, k=-1, dtype=int)

    def total(b):
        return solve(lambda x: matrix @ x - b * np.eye(20)[6], Zero(), np.zeros(20)).x.sum()

    assert_allclose(jax.value_and_grad(total)(1.0), [49, 49])


@pytest.mark.slow
def test_rates_of_return_by_horner_s_rule_in_float32():
    def present_value(rate, flows):
        return lax.scan(lambda v, flow: (v / (1 + rate) + flow, None), 0 * rate, flows[::-1])[0]

    flows = np.random.default_rng(0).uniform(9, 14, (200, 11)).astype(single)
    flows[:, 0] = -100
    sols = jaxvi.solve_batch(present_value, Zero(), single(0.1), (flows,), in_axes=(None, None, 0))
    roots = [np.roots(np.float64(row)) for row in flows]
    expected = [max(z.real for z in row if z.imag == 0) - 1 for row in roots]
    assert_allclose(sols.check().x, expected, atol=5e-7)


def test_an_active_constraint_that_has_no_slope():
    def g(x):
        return jnp.array([1 - jnp.sum((np.array([1, 0]) + 0 * x) ** 2), x[0] - 1])

    sol = solve(lambda x: x - np.array([2, 1]), Zero(), np.zeros(2), inequalities=g)
    assert_allclose(sol.check().x, [1, 1])


@pytest.mark.parametrize("dtype", [np.float64, single])
@pytest.mark.slow
def test_noise_in_every_row_of_a_large_problem(dtype):
    offset, n = (1e3 if dtype is single else 1e9), 20_000
    x = np.random.default_rng(0).uniform(1, 2, n)

    def f(x, load):
        return lax.optimization_barrier(string(x, 0) + x + offset) - offset - load

    sol = solve(f, Zero(), np.zeros(n, dtype), (dtype(string(x, 0) + x),))
    assert_allclose(sol.check().x, x, atol=8 * offset * np.finfo(dtype).eps)


def test_entries_that_f_hardly_resolves_beside_others_that_it_does():
    p = np.append(np.geomspace(1e-17, 1e-12, 30), 1)
    sol = solve(lambda x: x + jnp.exp(x) - 1 - p, Zero(), np.ones(31))
    assert_allclose(sol.check().x[:-1], p[:-1] / 2, atol=5e-16)


@pytest.mark.slow
def test_a_part_of_f_without_its_derivative_is_not_taken_for_noise():
    p = np.linspace(0.2, 0.8, 8)
    sol = solve(lambda x: x - p + (lax.stop_gradient(jnp.sin(x)) - np.sin(p)) / 2, Zero(), p + 1)
    assert_allclose(sol.check().x, p, rtol=1e-11)
