"""How many published problems each solver solves. Needs the bench extra.

The problems are other people's data, so they are not part of jaxvi. FOLDER holds
`box_problems.py`, with `PROBLEMS` (dicts of name, f, lower, upper and starts) and
`far_starts(problem)`. A start counts as solved if no entry of the natural residual exceeds
1e-6. It also holds `sets.py`, which loads and judges quadratic programs and contact problems.
"""

import argparse
import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax_peers
import numpy as np
import public_sets
import system_peers
from common import print_header, print_machine, print_row

import jaxvi

Problem = dict[str, Any]


def is_solved(problem: Problem, x: Any) -> bool:
    x = np.asarray(x, float)
    step = np.clip(-np.asarray(problem["f"](x)), problem["lower"] - x, problem["upper"] - x)
    return bool(np.abs(step).max() <= 1e-6)


def by_jaxvi(method: Any, steps: list[int], problem: Problem, starts: list[Any]) -> list[Any]:
    q = jaxvi.Box(problem["lower"], problem["upper"])
    sols = [jaxvi.solve(problem["f"], q, x0, method=method, tol=1e-8) for x0 in starts]
    if any(sol.converged and not is_solved(problem, sol.x) for sol in sols):
        raise AssertionError(f"false success on {problem['name']}")
    steps += [int(sol.stats.newton_steps) for sol in sols]
    return [sol.x for sol in sols]


def by_optimistix(problem: Problem, starts: list[np.ndarray]) -> list[Any]:
    solve = functools.partial(
        jax_peers.levenberg_marquardt, problem["f"], problem["lower"], problem["upper"]
    )
    return list(map(jax.jit(solve), starts))


def by_system_peer(peer: str, problem: Problem, starts: list[np.ndarray]) -> list[Any]:
    callbacks = {"f": jax.jit(problem["f"]), "jacobian": jax.jit(jax.jacfwd(problem["f"]))}

    def run(starts: list[np.ndarray]) -> list[Any]:
        bounds = problem["lower"], problem["upper"]
        result = system_peers.run("published", peer, *bounds, np.array(starts), callbacks=callbacks)
        if result is not None:
            return result
        # A crash costs only the start that caused it.
        return [np.nan * starts[0]] if len(starts) == 1 else [run([x0])[0] for x0 in starts]

    return run(starts)


def main() -> None:
    steps: list[int] = []
    solvers: dict[str, Callable[..., list[Any]]] = {
        "Auto": functools.partial(by_jaxvi, jaxvi.Auto(), steps),
        "ProximalNewton": functools.partial(by_jaxvi, jaxvi.ProximalNewton(), steps),
        "LineSearchNewton": functools.partial(by_jaxvi, jaxvi.LineSearchNewton(), steps),
        "optimistix": by_optimistix,
    }
    for peer in filter(system_peers.is_installed, ("PETSc", "Siconos")):
        solvers[peer] = functools.partial(by_system_peer, peer)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*", choices=solvers, default=list(solvers))
    parser.add_argument("--sets", nargs="*", choices=["qp", "contact"], default=["qp", "contact"])
    parser.add_argument("--only-peers", action="store_true", help="on those sets")
    options = parser.parse_args()
    sys.path.append(str(options.folder))
    collection = importlib.import_module("box_problems")

    print_machine()
    print_header(
        "solver", "standard starts", "far starts", "Newton steps in all", "problems with a miss"
    )
    for name in options.only:
        standard, far, missed = [], [], []
        for problem in collection.PROBLEMS:
            starts = problem["starts"] + collection.far_starts(problem)
            good = [is_solved(problem, x) for x in solvers[name](problem, starts)]
            standard += good[: len(problem["starts"])]
            far += good[len(problem["starts"]) :]
            missed += [] if all(good) else [problem["name"]]
        shown = ", ".join(missed) if len(missed) < 4 else len(missed)
        print_row(
            [
                name,
                f"{sum(standard)}/{len(standard)}",
                f"{sum(far)}/{len(far)}",
                sum(steps) or "",
                shown,
            ]
        )
        steps.clear()
        jax.clear_caches()
    for kind in options.sets:
        public_sets.compare(importlib.import_module("sets"), kind, options.only_peers)


if __name__ == "__main__":
    main()
