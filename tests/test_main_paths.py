"""A script as users run it: with no flags for XLA, in JAX's default float32, and to its end."""

import os

from support import run_python

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jaxvi
from numpy.testing import assert_allclose

def f(x, cost):
    return cost - jnp.interp(x.sum(), np.array([0, 12.0]), np.array([12, 0.0])) + x

q, x0, cost = jaxvi.NonNegative(), np.ones(3), np.array([1.0, 2.0, 9.0])
assert_allclose(jaxvi.solve(f, q, x0, (cost,)).check().x, [4, 3, 0], atol=1e-5)

costs = cost * np.linspace(1, 1.1, 100)[:, None]
x = np.asarray(jaxvi.solve_batch(f, q, x0, (costs,), in_axes=(None, None, 0)).check().x)
assert_allclose(np.minimum(x, costs - 12 + x.sum(1, keepdims=True) + x), 0, atol=2e-5)

slope = jax.jit(jax.grad(lambda cost: jaxvi.solve(f, q, x0, (cost,)).x[0]))
assert_allclose(slope(cost), [-2 / 3, 1 / 3, 0], atol=1e-5)

def stalls_newton(x):
    return (x - 1) ** 2 - 1.01

sol = jaxvi.solve(stalls_newton, q, np.zeros(20)).check()
assert sol.info.attempts > 1
assert_allclose(sol.x, 1 + 1.01**0.5, rtol=1e-5)
"""


def test_a_solve_a_batch_a_gradient_and_the_fallback_with_a_quiet_exit(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith(("XLA_", "JAX_"))]:
        monkeypatch.delenv(name)
    script = tmp_path / "script.py"
    script.write_text(SCRIPT, encoding="utf-8")
    ran = run_python(script, JAX_PLATFORMS="cpu")
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "", "")
