"""Exact Coulomb friction, also with redundant contacts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import solve


def _particle(impulse, free):
    return free + impulse


@pytest.mark.parametrize(("dtype", "width"), [(np.float64, 3), (np.float32, 2)])
def test_coulomb_slides_sticks_and_opens_with_gradients(dtype, width):
    free = np.array([[-1, 2, 0], [-1, 0.2, 0], [-1, 0, 0], [1, 2, 0]], dtype)[:, :width]

    def speed(mu):
        after = free + solve(*jaxvi.coulomb(_particle, mu), 0 * free, (free,)).x
        return after[:, 1].sum(), after

    slope, after = jax.grad(speed, has_aux=True)(dtype(0.5))
    assert_allclose(after[:, :2], [[0, 1.5], [0, 0], [0, 0], [1, 2]], atol=1e-6)
    assert_allclose(slope, -1, rtol=1e-5)


def test_coulomb_takes_a_coefficient_for_each_instance():
    f, q = jaxvi.coulomb(_particle, np.array([0.1, 0.4]))
    args, options = (np.array([[-1.0, 2], [-1, 2]]),), {"method": jaxvi.Newton(), "tol": 1e-9}
    sols = jaxvi.solve_batch(f, q, np.zeros((2, 2)), args, in_axes=(0, None, None), **options)
    assert_allclose(sols.x[..., 1], [[-0.1, -0.1], [-0.4, -0.4]])


@pytest.mark.slow
def test_piles_with_many_redundant_contacts():
    def velocity(impulse, rows, free):
        outside = jnp.linalg.norm(impulse[:, 1:], axis=1) - 0.7 * impulse[:, 0]
        inside = jnp.all(outside <= 1e-9 * abs(impulse).max())
        return jnp.where(inside, rows @ (free + jnp.tensordot(impulse, rows)), jnp.nan)

    rng, (f, q), steps = np.random.default_rng(0), jaxvi.coulomb(velocity, 0.7), []
    projected = jax.jit(lambda x, *args: q.prox(x - f(x, *args)))
    for _ in range(20):
        rows, free = rng.normal(size=(30, 3, 30)), rng.normal(size=30)
        sol = solve(f, q, np.zeros((30, 3)), (rows, free)).check()
        assert_allclose(projected(sol.x, rows, free), sol.x, atol=1e-8)
        steps.append(sol.stats.newton_steps)
    assert np.median(steps) <= 25


YIELDS = np.array([1, 1, 1, 300, 240, 180])  # a box's inverse mass and inertias


def _at_corners(impulse, rows, motion):
    return rows @ (motion + YIELDS * jnp.tensordot(impulse, rows))


@pytest.mark.slow
def test_the_choice_among_redundant_impulses_moves_continuously():
    def step(state, _):
        heading, motion, impulse = state
        arms = jnp.exp(1j * heading) * np.array([10 + 8j, 10 - 8j, -10 + 8j, -10 - 8j]) / 100
        arms, axes = jnp.stack([arms.real, arms.imag, np.full(4, -0.05)], 1), np.eye(3)[[2, 0, 1]]
        rows = jnp.concatenate([np.tile(axes, (4, 1, 1)), jnp.cross(arms[:, None], axes)], 2)
        motion = motion.at[2].add(-0.04)
        sol = solve(*jaxvi.coulomb(_at_corners, 0.3), impulse, (rows, motion))
        motion += YIELDS * jnp.tensordot(sol.x, rows)
        return (heading + 0.004 * motion[5], motion, sol.x), sol

    slide = jax.jit(lambda v: jax.lax.scan(step, (0.0, v, np.zeros((4, 3))), length=150)[1])
    for motion in np.random.default_rng(0).normal(size=(30, 6)) * [2, 2, 0, 0, 0, 6]:
        assert_allclose(slide(motion).check().x, slide(motion * (1 + 1e-7)).x, atol=1e-6)


@pytest.mark.slow
def test_coulomb_s_friction_is_batched_with_its_cone_also_through_jit():
    f, q = jaxvi.coulomb(lambda r, free: free + r, [0.1, 0.5])
    free = np.array([[-1, 2.0], [-1, 2]])

    def run(f, q):
        return jaxvi.solve_batch(f, q, np.zeros((2, 2)), (free,), in_axes=(0, None, None))

    for sols in (run(f, q), jax.jit(run)(f, q)):
        assert_allclose(sols.check().x, [[[1, -0.1]] * 2, [[1, -0.5]] * 2])
