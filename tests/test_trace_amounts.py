"""Each entry to its own relative accuracy: with `Entropy`, and with a logarithm in f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax, wrightomega
from support import slow_after

import jaxvi

SPELLINGS = ["Entropy", "logarithm"]


def spelled(spelling, weight=1.0):
    """What to add to f, and the term."""
    if spelling == "Entropy":
        return jnp.zeros_like, jaxvi.Entropy(weight)
    return (lambda x: weight * jnp.log(x)), jaxvi.NonNegative()


def shares(spelling, energy, x0):
    log, q = spelled(spelling)
    return jaxvi.solve(lambda n: energy + log(n), q, x0, equalities=lambda n: n.sum() - 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_prox_is_accurate_in_each_entry(dtype):
    lowest, rtol = (-620, 1e-12) if dtype == np.float64 else (-55, 2e-5)
    z = np.r_[np.linspace(lowest, 10, 200), np.logspace(1, 12, 50)].astype(dtype)
    assert_allclose(jaxvi.Entropy().prox(z), wrightomega(z.astype(float)), rtol=rtol)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.slow
def test_shares_down_to_1e_minus_270(spelling):
    solve = jax.jit(shares, static_argnums=0)
    for gap in np.r_[np.linspace(40, 200, 33), 400, 620]:
        energy = np.array([0, gap / 2, gap])
        for x0 in np.full(3, 1 / 3), softmax(energy / 2):
            sol = solve(spelling, energy, x0)
            assert sol.converged, gap
            assert_allclose(sol.x, softmax(-energy), rtol=1e-6)


@pytest.mark.parametrize("spelling", slow_after(1, SPELLINGS))
@pytest.mark.parametrize("differentiate", slow_after(1, [jax.jacrev, jax.jacfwd]))
def test_derivatives_of_trace_amounts(spelling, differentiate):
    energy = np.array([0, 1, 300, 620.0])
    slopes = differentiate(lambda g: jnp.log(shares(spelling, g, np.full(4, 0.25)).x))(energy)
    assert_allclose(slopes, softmax(-energy) - np.eye(4), atol=1e-7)


@pytest.mark.slow
def test_logit_choice_on_a_simplex():
    @jax.jit
    def choose(utility):
        x0 = np.full(4, 0.25)
        return jaxvi.solve(lambda x: 0.01 * (jnp.log(x) + 1) - utility, jaxvi.Simplex(), x0)

    for utility in np.random.default_rng(0).random((50, 4)):
        sol = choose(utility)
        assert sol.converged
        assert_allclose(sol.x, softmax(utility / 0.01), rtol=1e-6)


def sinkhorn(cost, supply, demand, weight):
    u = np.zeros(len(supply))
    for _ in range(20_000):
        v = np.log(demand) - logsumexp(u[:, None] - cost / weight, 0)
        u, last = np.log(supply) - logsumexp(v - cost / weight, 1), u
        if abs(u - last).max() < 1e-12:
            return np.exp(u[:, None] + v - cost / weight)
    raise AssertionError("Sinkhorn's iteration has not converged")


@pytest.mark.parametrize("spelling", slow_after(1, SPELLINGS))
@pytest.mark.slow
def test_entropic_transport_agrees_with_sinkhorn(spelling):
    @jax.jit
    def transport(cost, supply, demand, weight):
        def marginals(plan):
            return plan.sum(1) - supply, plan.sum(0) - demand

        (log, q), x0 = spelled(spelling, weight), jnp.outer(supply, demand)
        return jaxvi.solve(lambda plan: cost + log(plan), q, x0, equalities=marginals)

    rng = np.random.default_rng(0)
    for _ in range(3):
        cost = rng.random((6, 7))
        data = cost, rng.dirichlet(np.full(6, 3)), rng.dirichlet(np.full(7, 3)), 0.005 * cost.max()
        sol = transport(*data)
        assert sol.converged
        assert_allclose(sol.x, sinkhorn(*data), rtol=1e-6)


@pytest.mark.parametrize("spelling", slow_after(1, SPELLINGS))
@pytest.mark.slow
def test_a_gas_in_equilibrium_with_a_solid(spelling):
    """Twelve species of four elements. The solid is the first element, if there is any solid."""
    (log, q), first = spelled(spelling), np.eye(4)[0]

    @jax.jit
    def equilibrium(atoms, energy, solid_energy, totals):
        return jaxvi.solve(
            lambda x: (energy + log(x[0]) - jnp.log(x[0].sum()), solid_energy),
            (q, jaxvi.NonNegative()),
            (np.full(12, 0.1), 0.0),
            equalities=lambda x: atoms @ x[0] + first * x[1] - totals,
        )

    rng = np.random.default_rng(0)
    for solid in [0.0, 0.5] * 6:
        atoms, potentials = np.c_[2 * np.eye(4), rng.integers(0, 4, (4, 8))], rng.normal(0, 60, 4)
        gas = np.r_[10 ** rng.uniform(-6, 0, 4), 0.5, np.exp(-rng.uniform(0, 300, 7))]
        energy = atoms.T @ potentials - np.log(gas / gas.sum())
        sol = equilibrium(atoms, energy, potentials[0] + (solid == 0), atoms @ gas + first * solid)
        assert sol.converged
        assert_allclose(np.append(*sol.x), np.append(gas, solid), rtol=1e-5)
