"""Problems and residuals that the tests share. The residuals use NumPy, and none of jaxvi."""

import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi._call.checks import Options, parse_args, parse_x0
from jaxvi._call.prepare import prepare
from jaxvi._flat_problem import Problem
from jaxvi.terms.separable_sum import Layout, SeparableSum

COSTS = np.array([10.0, 8, 6, 4, 2])
NASH5_SOLUTION = [36.932511, 41.818142, 43.706579, 42.659240, 39.178953]

# The smallest program, for tests of what surrounds the iteration.
QUICK = {"method": jaxvi.Newton(), "tol": 1e-10}

METHODS = [
    jaxvi.Auto(),
    jaxvi.ProximalNewton(),
    jaxvi.Newton(),
    jaxvi.LineSearchNewton(),
    jaxvi.HybridNewton(jaxvi.ForwardBackward()),
    jaxvi.HybridNewton(jaxvi.DouglasRachford()),
    jaxvi.HybridNewton(jaxvi.ProjectionProximal()),
    jaxvi.NewtonDouglasRachford(),
    jaxvi.ForwardBackward(gamma=4.0),
    jaxvi.DouglasRachford(),
    jaxvi.ProjectionProximal(),
]


def slow_after(count, cases):
    """Parameters for a test, of which plain `pytest` runs only the first few."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [
        pytest.param(*row, marks=[pytest.mark.slow] * (k >= count)) for k, row in enumerate(rows)
    ]


def name_of(thing):
    inner = thing.fallback if isinstance(thing, jaxvi.HybridNewton) else None
    return type(thing).__name__ + (f"-{name_of(inner)}" if inner else "")


def flat_problem(f, term, size, *, is_affine=False, dtype=float):
    """The problem as a method sees it, for tests of the solver's parts."""
    like = jnp.zeros(size, dtype)
    q = SeparableSum.of(Layout(((size,),)), [term.canonicalise(like)], like.dtype)
    problem = Problem(f, q, jaxvi.Dense(), size, is_affine, has_affine_constraints=True)
    return problem.with_fixed_jacobian(like)


def nash5(x, cost=COSTS):
    total = x.sum()
    rising = (x / 5) ** (1 / jnp.array([1.2, 1.1, 1, 0.9, 0.8], x.dtype))
    return cost + rising - (5000 / total) ** (1 / 1.1) * (1 - x / (1.1 * total))


def affine(x, matrix, offset):
    return matrix @ x + offset


def shifted(x, target):
    return x - target


def monotone_data(n, seed=0, ridge=1.0):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=(n, n)) / np.sqrt(n)
    return ridge * np.eye(n) + 0.3 * (c - c.T), rng.normal(size=n)


def box_residual(x, fx, lower=0.0, upper=np.inf):
    x = np.asarray(x, float)
    return np.linalg.norm(np.clip(-np.asarray(fx, float), lower - x, upper - x))


def family_residual(instance, x):
    f, q, _, args = instance
    x = np.asarray(x)
    z = x - np.asarray(f(x, *map(np.asarray, args)))
    rows = zip(z, np.asarray(q.xi), np.asarray(q.eta), strict=True)
    return np.linalg.norm([np.interp(z_i, xi + eta, xi) for z_i, xi, eta in rows] - x)


def every_term():
    """A block of x for each kind of term, as (q, x0), and an f over all of them."""
    q = {
        "ball": jaxvi.Ball(0.5),
        "box": jaxvi.Box(-0.3, 0.3),
        "box-free": jaxvi.Zero(),
        "box-l1": jaxvi.L1(0.5, 0.1),
        "box-positive": jaxvi.NonNegative(),
        "cone": jaxvi.SecondOrderCone(0.6),
        "group": jaxvi.GroupL2(0.8),
        "polygon": jaxvi.Polygonal([-1, 0, 0, 1], [-1, -0.5, 0.5, 1]),
        "prox": jaxvi.Prox(lambda z, t: jnp.sign(z) * jnp.maximum(jnp.abs(z) - 0.4 * t, 0)),
        "simplex": jaxvi.Simplex(),
    }

    def f(x, matrix, offset):
        flat = jnp.concatenate([x[name].ravel() for name in q])
        return dict(zip(q, (matrix @ flat + offset).reshape(-1, 2, 3), strict=True))

    return f, q, {name: np.full((2, 3), 0.1) for name in q}, monotone_data(6 * len(q))


def blockwise_residual(f, q, x, args):
    x, fx = jax.device_get((x, f(x, *args)))
    return np.linalg.norm([x[k] - np.asarray(q[k].prox(x[k] - fx[k], 1.0)) for k in q])


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def program_of(f, q, x0, args=(), **options):
    """What `solve` would run, without compiling it."""
    read = Options(**options)
    return prepare(f, q, parse_x0(x0, read), parse_args(args), read)[0]


def counting_identity():
    """The identity, and a list that grows whenever it runs without being differentiated."""
    calls = []

    @jax.custom_jvp
    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return x

    counted.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
    return counted, calls


def differences(fn, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.stack([(fn(at + move) - fn(at - move)) / (2 * step) for move in moves], -1)


def run_python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    env = {**os.environ, **environment}
    return subprocess.run(command, capture_output=True, text=True, env=env, timeout=220)


def for_a_gpu(fn):
    """The same function, whose solves are built for a GPU although there is none."""

    def named(*args):
        with jax.default_device("gpu"):
            return fn(*args)

    return named


def users_jit(fn):
    """`jax.jit` with the code generator and optimiser that `conftest.py` switches off."""
    options = {"xla_backend_optimization_level": 3, "xla_disable_hlo_passes": ""}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(fn, compiler_options=options)


def optimised_jit(fn):
    """`jax.jit` for code that runs for longer than it compiles."""
    options = {"xla_backend_optimization_level": 1, "xla_disable_hlo_passes": ""}
    return jax.jit(fn, compiler_options=options)


def string(u, load):
    """h²(−u″ + load), with fixed ends."""
    padded = jnp.pad(u, 1)
    return 2 * u - padded[2:] - padded[:-2] + load / (len(u) + 1) ** 2


def resting_string(n, load, floor):
    from_end = 0.5 - abs(np.arange(1, n + 1) / (n + 1) - 0.5)
    return floor + load / 2 * np.maximum(np.sqrt(-2 * floor / load) - from_end, 0) ** 2
