"""Finding the structure of ∇f, and what the default does with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    QUICK,
    affine,
    box_residual,
    compilations,
    program_of,
    resting_string,
    string,
    users_jit,
)

import jaxvi
from jaxvi import Box, NonNegative, Sparse, Zero, solve
from jaxvi._backend.host_callback import HostCallback
from jaxvi._jaxpr.sparsity import detect_pattern

SMALL = scipy.sparse.random_array((12, 12), density=0.2, rng=0)
INDEX = np.array([3, 3, 0, -1, 7])
PROGRAMS = {
    "shifts": lambda x: jnp.roll(x, 2) + jnp.pad(x[::2], 3) + x[::-1],
    "blocks": lambda x: (x.reshape(3, 4) @ np.ones((4, 4))).T.ravel(),
    "left product": lambda x: (np.ones((3, 3)) @ x.reshape(3, 4)).ravel(),
    "batched product": lambda x: jnp.einsum(
        "bij,bj->bi", np.ones((4, 3, 3)), x.reshape(4, 3)
    ).ravel(),
    "sums": lambda x: (x.reshape(3, 4) / x.reshape(3, 4).sum(0)[None]).ravel(),
    "network": lambda x: x.at[INDEX].add(x[INDEX - 1] ** 2),
    "convolution": lambda x: jnp.convolve(x, np.ones(3), "same"),
    "BCOO": lambda x: BCOO.from_scipy_sparse(SMALL) @ x,
    "BCOO, from the right": lambda x: x @ BCOO.from_scipy_sparse(SMALL),
    "BCSR": lambda x: BCSR.from_scipy_sparse(SMALL) @ x,
    "custom rule": lambda x: jax.nn.softplus(jnp.stack([x[:6], x[6:]], 1)).ravel(),
    "branches": lambda x: jax.lax.cond(x[0] > 1, lambda: x, lambda: jnp.roll(x, 1)),
    "inner iteration": lambda x: jax.lax.while_loop(
        lambda y: y.max() < 9, lambda y: y + x**2 + 1, jnp.zeros(12)
    ),
    "spreading iteration": lambda x: jax.lax.while_loop(
        lambda y: y[0] < 2, lambda y: (y[0] + 1, y[1] + jnp.roll(y[1], 1)), (0, x)
    )[1],
    "unknown": lambda x: jnp.fft.fft(x).real + jnp.fft.fft(x).imag * 0.3,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_pattern_is_that_of_the_jacobian(name):
    f, vector = PROGRAMS[name], jax.ShapeDtypeStruct((12,), float)
    found = detect_pattern(lambda x, _: f(x), vector, [], None, 1000).toarray()
    points = np.linspace(0.5, 1.5, 12), np.linspace(1.5, 0.5, 12)
    needed = sum(abs(jax.jit(jax.jacfwd(f))(x)) for x in points) > 0
    # How far a loop spreads depends on how long it runs, so any length must be allowed for.
    assert_array_equal(found, needed | (name == "spreading iteration"))


def chosen(f, q, x0, args=(), **options):
    return program_of(f, q, x0, args, **options).linear.describe()


def laplacian(m):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m))
    return scipy.sparse.kronsum(line, line, format="csr")


def test_what_the_default_chooses():
    order = np.random.default_rng(0).permutation(500)
    assert chosen(string, Zero(), np.zeros(500), (1.0,)) == "banded LU, 3 diagonals"
    assert "reordering" in chosen(
        lambda x: string(x[order], 1)[order.argsort()], Zero(), np.zeros(500)
    )
    assert "sparse fact" in chosen(affine, Zero(), np.zeros(2500), (laplacian(50), 1.0))
    assert "multigrid" in chosen(affine, Zero(), np.zeros(22_500), (laplacian(150), 1.0))
    assert chosen(affine, Zero(), np.zeros(500), (np.eye(500), 1.0)) == "dense LU"
    assert "Krylov" in chosen(lambda x: x + jnp.sort(x), Zero(), np.zeros(50_000))


def test_looking_falls_back_quietly_if_a_long_row_has_no_reverse_mode():
    def f(x):
        return jax.lax.while_loop(lambda y: y.max() < 9, lambda y: y + 1, x).at[0].add(x.sum())

    assert chosen(f, Zero(), np.zeros(400)) == "dense LU"


@pytest.mark.slow
def test_bands_with_pivoting_and_reordering_stay_on_the_device():
    n, rng = 300, np.random.default_rng(0)
    order = rng.permutation(n)
    band = scipy.sparse.diags_array(
        [rng.normal(size=n - abs(k)) for k in (-2, -1, 1)], offsets=[-2, -1, 1]
    )
    band = band + scipy.sparse.kron(scipy.sparse.eye_array(n // 2), [[0, 9], [9, 0]])
    matrix = band.tocsr()[order][:, order]

    def loss(load, scale):
        sol = solve(lambda x, m: scale * (m @ x) - load, Zero(), np.zeros(n), (matrix,), **QUICK)
        return sol.x @ np.cos(np.arange(n)), sol

    run = users_jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))
    compiled = run.lower(np.ones(n), np.array([1.0, 0, 2]))
    assert "callback" not in compiled.as_text()
    gradients, sols = compiled.compile()(np.ones(n), np.array([1.0, 0, 2]))
    assert_array_equal(sols.converged, [True, False, True])
    assert_allclose(matrix @ sols.x[0], 1)
    assert_allclose(matrix.T @ gradients[2], np.cos(np.arange(n)) / 2, atol=1e-12)


@pytest.mark.slow
def test_the_default_solves_a_fine_string_and_says_how(capsys):
    sol = solve(string, Box(-0.3, np.inf), np.zeros(4000), (10.0,), verbose=True).check()
    jax.effects_barrier()
    assert_allclose(sol.x, resting_string(4000, 10, -0.3), atol=1e-6)
    assert sol.stats.newton_steps < 30
    assert "banded LU" in capsys.readouterr().out


@pytest.mark.usefixtures("_new_programs")
def test_scipy_matrices_may_change_their_values_and_their_pattern():
    matrix, rolled, counts = laplacian(20), np.roll(np.arange(400), 7), []
    for given in (matrix, 2 * matrix, matrix[rolled][:, rolled]):
        with compilations() as seen:
            x = solve(affine, Zero(), np.zeros(400), (given, -1.0), **QUICK).check().x
        assert_allclose(given @ x, 1)
        counts.append(len(seen))
    assert counts[1:] == [0, 1]


@pytest.mark.parametrize("drift", [0, 0.3])
@pytest.mark.usefixtures("_new_programs")
def test_multigrid_solves_and_differentiates(drift, monkeypatch):
    monkeypatch.setattr("jaxvi.linear.thresholds.MIN_MULTIGRID_SIZE", 1000)
    for direct in ("PivotedLU", "SymmetricLDL"):
        monkeypatch.delattr(f"jaxvi.linear.sparse.direct.{direct}.factorise")
    matrix = laplacian(70) + drift * scipy.sparse.diags_array(
        [1.0, -1], offsets=[0, -1], shape=(4900, 4900)
    )

    def volume(load):
        x = solve(lambda x, m: m @ x - load, Box(0, 20), np.zeros(4900), (matrix,), tol=1e-10).x
        return x.sum(), x

    slope, x = jax.grad(volume, has_aux=True)(0.5)
    assert box_residual(x, matrix @ x - 0.5, 0, 20) < 1e-10
    free = np.flatnonzero(x < 20)
    assert 0 < len(free) < 4900
    assert_allclose(
        slope, scipy.sparse.linalg.spsolve(matrix[free][:, free], np.ones(len(free))).sum()
    )


@pytest.mark.usefixtures("_new_programs")
@pytest.mark.slow
def test_a_kkt_system_of_bcoo_products_takes_the_symmetric_factorisation(monkeypatch):
    analyses, analyse = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: analyses.append(1) or analyse(*a, **k))
    rows = scipy.sparse.random_array((100, 400), density=0.02, rng=0) + scipy.sparse.eye_array(
        100, 400
    )
    matrix, levels = laplacian(20), rows @ np.ones(400)
    args = BCOO.from_scipy_sparse(matrix), BCSR.from_scipy_sparse(rows)
    options = {"equalities": lambda x, _, rows: rows @ x - levels, "linear_solver": Sparse()}
    sol = solve(lambda x, matrix, _: matrix @ x + 1, NonNegative(), np.zeros(400), args, **options)
    x = np.asarray(sol.check().x)
    assert len(analyses) == 1 < sol.stats.newton_steps
    assert_allclose(rows @ x, levels)
    assert box_residual(x, matrix @ x + 1 + rows.T @ sol.multipliers.equalities) < 1e-10


@pytest.mark.usefixtures("_new_programs")
def test_the_host_is_called_in_place_on_a_cpu_and_by_copy_elsewhere(monkeypatch):
    def run(load):
        options = QUICK | {"linear_solver": Sparse()}
        return solve(lambda x: string(x, load), Zero(), np.zeros(9), **options).x

    traced = jax.jit(lambda load: run(load)).trace(1.0)
    assert "xla_buffer_python_cpu" in traced.lower().as_text()
    assert "xla_ffi_python_cpu" not in traced.lower().as_text()  # which can deadlock
    monkeypatch.setattr(HostCallback, "_in_place", HostCallback._by_copy)
    assert_allclose(string(run(1.0), 1.0), 0, atol=1e-12)


@pytest.mark.parametrize("f", [lambda x: x + x.sum(), lambda x: x + jnp.cumsum(x)])
def test_sparse_refuses_a_full_jacobian_at_once(f):
    with pytest.raises(ValueError, match="not sparse.*Krylov"):
        solve(f, Zero(), np.zeros(100_000), linear_solver=Sparse())


def test_a_lasso_finds_its_small_free_block_before_any_newton_step():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 1100)) / 200**0.5
    target = design[:, :5] @ rng.normal(size=5)

    def f(x, design):
        return (design @ x - target) @ design

    sol = solve(f, jaxvi.L1(0.05), np.zeros(1100), (design,), tol=1e-10).check()
    x, force = np.asarray(sol.x), -f(np.asarray(sol.x), design)
    assert_allclose(force[x != 0], 0.05 * np.sign(x[x != 0]))
    assert abs(force).max() < 0.05 + 1e-10
    assert sol.stats.newton_steps <= 3


@pytest.mark.slow
def test_a_separable_prox_keeps_the_banded_solver():
    def resting(floor):
        q = jaxvi.Prox(lambda z, t: jnp.maximum(z, floor), separable=True)
        return solve(string, q, np.zeros(400), (10.0,))

    sol, slope = jax.jvp(resting, (-0.3,), (1.0,))
    assert sol.converged
    assert "banded" in sol.info.linear_solver
    assert_allclose(sol.x, resting_string(400, 10.0, -0.3), atol=1e-4)
    assert_array_equal(slope.x[sol.x == -0.3], 1)
