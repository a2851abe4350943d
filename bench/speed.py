"""jaxvi beside other solvers: warm, in float64. Needs the bench extra."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import system_peers
import workloads
from common import (
    Timed,
    box_residual,
    duration,
    in_turns,
    keep_to_one_core,
    print_header,
    print_machine,
    print_row,
    ratio,
    timed,
    warm,
)
from numpy_peer import Family, algorithm_4

import jaxvi

TOL = 1e-8
Timers = dict[str, Callable[[], Timed]]


def compare(title: str, residuals: Callable[[Any], Any], timers: Timers, turns: int = 7) -> None:
    """A row for each solver, with its time for each instance. Ratios are to the first."""
    seconds, results = in_turns(list(timers.values()), turns)
    for k, name in enumerate(timers):
        solved = np.atleast_1d(residuals(results[k])) <= TOL
        first, versus = ("", ratio(seconds[k], seconds[0])) if k else (title, "")
        print_row([first, name, duration(seconds[k] / solved.size), versus, f"{solved.sum():,}"])


def _compare_batch(
    title: str, f: Callable[..., Any], x0: Any, data: tuple[Any, ...], peers: Timers
) -> None:
    def residuals(x: Any) -> np.ndarray:
        return box_residual(x, [f(*each) for each in zip(np.asarray(x), *data, strict=True)])

    def batch(**options: Any) -> jax.Array:
        return jaxvi.solve_batch(f, q, x0, args, in_axes=(None, None, 0), **options).x

    args, q = jax.device_put(data), jaxvi.NonNegative()
    mapped = jax.jit(jax.vmap(lambda args: jaxvi.solve(f, q, x0, args).x))
    ours = {
        "`solve_batch`": partial(warm, batch),
        "the same with `tol=1e-8`": partial(warm, partial(batch, tol=TOL)),
        "`jit(vmap(solve))`": partial(warm, partial(mapped, args)),
    }
    compare(title, residuals, ours | peers)


def _system_peers(task: str, count: int, titles: dict[str, str]) -> Timers:
    installed = filter(system_peers.is_installed, titles)
    return {titles[name]: partial(system_peers.run, task, name, count) for name in installed}


def _quantecon(data: tuple[np.ndarray, ...]) -> Timers:
    from quantecon.optimize import lcp_lemke

    def run() -> list[np.ndarray]:
        return [lcp_lemke(*each).z for each in zip(*data, strict=True)]

    return {"quantecon `lcp_lemke`": partial(warm, run)}


def cournot() -> None:
    import jax_peers

    costs, x0 = workloads.cournot_costs(4096), jnp.full(5, 10.0)
    peer = jax.jit(jax.vmap(partial(jax_peers.newton, workloads.cournot, x0)))
    peers = {"optimistix Newton, `jit(vmap)`": partial(warm, partial(peer, jnp.array(costs)))}
    titles = {name: f"{name}, NumPy callbacks" for name in ("Siconos", "PETSc")}
    peers |= _system_peers("cournot", len(costs), titles)
    _compare_batch("Cournot, 4,096 × n = 5", workloads.cournot, x0, (costs,), peers)


def lcp() -> None:
    import jax_peers

    data, x0 = workloads.lcp_data(256), jnp.zeros(50)
    peer = jax.jit(partial(jax.lax.map, lambda args: jax_peers.newton(workloads.lcp, x0, *args)))
    peers = _quantecon(data)
    peers["optimistix Newton, `lax.map`"] = partial(warm, partial(peer, jax.device_put(data)), 1)
    peers |= _system_peers("lcp", 256, {"Siconos": "Siconos Lemke", "PETSc": "PETSc vinewtonssls"})
    _compare_batch("LCP, 256 × n = 50", workloads.lcp, x0, data, peers)


def small_lcp() -> None:
    data, problem = workloads.lcp_data(256, 10), (workloads.lcp, jaxvi.NonNegative(), jnp.zeros(10))
    ours = jax.jit(partial(jax.lax.map, lambda args: jaxvi.solve(*problem, args).x))
    compare(
        "LCP, 256 × n = 10",
        lambda x: box_residual(x, np.einsum("bij,bj->bi", data[0], x) + data[1]),
        {"`jit(lax.map(solve))`": partial(warm, partial(ours, jax.device_put(data)))}
        | _quantecon(data),
    )


def _family(n: int, count: int, has_peer: bool) -> None:
    keys = jax.random.split(jax.random.key(0), count)
    instances = [jaxvi.problems.random_family(key, n, 1e-4) for key in keys]
    families = list(map(Family, instances))
    timers = {"`solve`": partial(timed, lambda: [jaxvi.solve(*each).x for each in instances])}
    timers["`solve`"]()  # to compile
    if has_peer:
        peer = partial(timed, lambda: [algorithm_4(family)[0] for family in families])
        timers["Algorithm 4 in NumPy"] = peer
    title = f"family, β = 1e-4, {count} × n = {n}"
    compare(title, lambda xs: list(map(Family.residual, families, xs)), timers, turns=5)


def family() -> None:
    _family(600, 3, has_peer=True)


def large_family() -> None:
    _family(2400, 1, has_peer=False)  # which would take minutes for each run


def gradient() -> None:
    f, q, x0, args = instance = jaxvi.problems.random_family(jax.random.key(0), 150, 1e-2)

    def loss(q: jaxvi.Polygonal, args: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        x = jaxvi.solve(f, q, x0, args).x
        return jnp.sum(x**2), x

    runs = {"`jit(solve)`": loss, "with its gradient": jax.grad(loss, (0, 1), has_aux=True)}
    timers = {name: partial(warm, partial(jax.jit(run), q, args)) for name, run in runs.items()}
    compare("family, β = 1e-2, 1 × n = 150", lambda out: Family(instance).residual(out[1]), timers)


def main() -> None:
    rows = {row.__name__: row for row in (cournot, lcp, small_lcp, family, large_family, gradient)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=rows, default=list(rows))
    parser.add_argument(
        "--all-cores", action="store_true", help="the default is one for each solver"
    )
    options = parser.parse_args()
    if not options.all_cores:
        keep_to_one_core()
    print_machine()
    print_header("workload", "solver", "time for each", "ratio", "solved")
    for name in options.only:
        rows[name]()


if __name__ == "__main__":
    main()
