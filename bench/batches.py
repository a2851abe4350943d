"""Batches by `solve_batch` and by `jit(vmap(solve))`, on the device that JAX finds.

    python bench/batches.py [NAME ...]

All have default settings, in float64. A CPU is held to one core, and an accelerator gets 16 times
as many instances. Needs the bench extra.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import workloads
from numpy_peer import Family

import jaxvi

TOL = 1e-8
_MORE_ON_AN_ACCELERATOR = 16


class Workload(NamedTuple):
    title: str
    problem: tuple[Any, ...]  # f, q, x0 and args, of which args has a leading batch axis
    residuals: Callable[[jaxvi.Solution], np.ndarray]  # of each instance, computed in NumPy
    peer: tuple[str, Callable[[], Any]]
    q_axis: int | None = None
    options: dict[str, Any] | None = None


def family(count: int, n: int, beta: float, steps: int) -> Workload:
    """Beside the linear algebra alone: a Jacobian and an LU for each of about as many steps."""
    keys = jax.random.split(jax.random.key(0), count)
    instances = jax.vmap(lambda key: jaxvi.problems.random_family(key, n, beta))(keys)
    f, q, _, args = instances

    def residuals(sols: jaxvi.Solution) -> np.ndarray:
        on_host = jax.device_get(instances)
        each = (Family(jax.tree.map(lambda leaf, i=i: leaf[i], on_host)) for i in range(count))
        return np.array(list(map(Family.residual, each, np.asarray(sols.x))))

    def linear_algebra(args: tuple[jax.Array, ...]) -> jax.Array:
        def step(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            matrix = jnp.eye(n) + jax.jacfwd(f)(x, *args)
            return x - jnp.linalg.solve(matrix, f(x, *args)) / 1000, None

        return jax.lax.scan(step, jnp.ones(n), length=steps)[0]

    width = None if jax.default_backend() == "cpu" else count
    floor = jax.jit(lambda args: jax.lax.map(linear_algebra, args, batch_size=width))
    title, peer = f"family, β = {beta:g}, n = {n}", f"{steps} Jacobians and LUs"
    problem = f, q, jnp.zeros(n), args
    return Workload(title, problem, residuals, q_axis=0, peer=(peer, lambda: floor(args)))


def quadratic_programs(count: int, n: int, equalities: int, inequalities: int) -> Workload:
    """Beside qpax, with the fewest iterations that bring it within 1e-7 of its final answers."""
    import qpax

    data = workloads.qp_data(count, n, equalities, inequalities)
    args = jax.device_put(data)

    def residuals(sols: jaxvi.Solution) -> np.ndarray:
        parts = jax.device_get((sols.x, *sols.multipliers))
        return np.array(list(map(workloads.qp_residual, *parts, *data)))

    @jax.jit
    def peer(args: tuple[jax.Array, ...], limit: int) -> jax.Array:
        return jax.vmap(lambda one: qpax.solve_qp(*one, solver_tol=1e-9, max_iter=limit)[0])(args)

    final, iterations = peer(args, 100), 1
    while jnp.abs(peer(args, iterations) - final).max() > 1e-7:
        iterations += 1
    return Workload(
        f"QP, n = {n}, {equalities} equalities, {inequalities} inequalities",
        (workloads.qp_gradient, jaxvi.Zero(), jnp.zeros(n), args),
        residuals,
        options=workloads.QP_CONSTRAINTS,
        peer=("qpax", lambda: peer(args, iterations)),
    )


# How to build each, how many instances a CPU gets, and the other arguments.
WORKLOADS: dict[str, tuple[Any, ...]] = {
    "easy-family": (family, 128, 50, 1.0, 8),
    "family": (family, 128, 50, 1e-2, 13),
    "large-family": (family, 16, 150, 1e-2, 15),
    "small-qp": (quadratic_programs, 128, 16, 2, 32),
    "qp": (quadratic_programs, 128, 30, 5, 60),
    "large-qp": (quadratic_programs, 16, 100, 10, 200),
}


def measure(workload: Workload, count: int) -> list[str]:
    (f, q, x0, args), options = workload.problem, workload.options or {}
    solve_each = jax.vmap(
        lambda q, args: jaxvi.solve(f, q, x0, args, **options), (workload.q_axis, 0)
    )
    mapped = jax.jit(solve_each)
    runs = [
        lambda: jaxvi.solve_batch(f, q, x0, args, in_axes=(workload.q_axis, None, 0), **options),
        lambda: mapped(q, args),
    ]
    first_calls, results = zip(*map(common.timed, runs), strict=True)
    solved = min(np.sum(sols.converged & (workload.residuals(sols) <= TOL)) for sols in results)
    timers = [functools.partial(common.warm, run) for run in (*runs, workload.peer[1])]
    (batch, vmap, peer), _ = common.in_turns(timers, 5)
    return [
        workload.title,
        f"{solved:,}/{count:,}",
        common.duration(batch / count),
        common.ratio(vmap, batch),
        workload.peer[0],
        common.ratio(batch, peer),
        ", ".join(f"{seconds:.0f} s" for seconds in first_calls),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=[[], *WORKLOADS], metavar="NAME")
    names = parser.parse_args().names or WORKLOADS
    on_cpu = jax.default_backend() == "cpu"
    if on_cpu:
        common.keep_to_one_core()
    common.print_machine()
    common.print_header(
        "workload", "solved", "`solve_batch`", "`vmap` ratio", "compared with", "time ratio",
        "first calls",
    )  # fmt: skip
    for name in names:
        build, count, *rest = WORKLOADS[name]
        count *= 1 if on_cpu else _MORE_ON_AN_ACCELERATOR
        common.print_row(measure(build(count, *rest), count))
        jax.clear_caches()


if __name__ == "__main__":
    main()
