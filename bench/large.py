"""Grid problems: as they grow, beside PETSc, and with gradients.

Each solve has a process of its own, so that its peak memory is its own.
"""

import argparse
import json
from typing import Any

import jax
import numpy as np
import system_peers
from common import (
    box_residual,
    duration,
    in_new_process,
    keep_to_one_core,
    peak_gibibytes,
    print_header,
    print_machine,
    print_row,
    timed,
)

import jaxvi
from jaxvi.problems import friction, obstacle

MODELS = {
    "obstacle": obstacle,
    "convection": lambda m: obstacle(m, convection=20),
    "friction": friction,
}
RUNS = 3


def residual_of(instance: Any, x: Any) -> float:
    f, q, _, args = instance
    x = np.reshape(x, instance.x0.shape)
    fx = np.asarray(f(x, *args))
    if isinstance(q, jaxvi.Box):
        return float(box_residual(*map(np.ravel, (x, fx, q.lower, q.upper))))
    length = np.linalg.norm(x - fx, axis=-1, keepdims=True)
    return float(np.linalg.norm(x - (x - fx) * (1 - q.weight / np.maximum(length, q.weight))))


def measure(model: str, m: str, tol: str) -> None:
    instance = MODELS[model](int(m))

    def run() -> jaxvi.Solution:
        return jaxvi.solve(*instance, tol=json.loads(tol)).check()

    first = timed(run)[0]
    seconds = [timed(run)[0] for _ in range(RUNS - 1)]
    last, sol = timed(run)
    seconds.append(last)
    row = [int(sol.stats.newton_steps), duration(seconds), f"{first - np.median(seconds):.0f} s"]
    row += [f"{peak_gibibytes():.2f} GiB", f"{residual_of(instance, sol.x):.0e}"]
    print(json.dumps({"row": row}))


def growth(sizes: list[int], tol: float | None) -> None:
    print_header("problem", "grid", "steps", "time", "set-up", "peak memory", "residual")
    cases = [("obstacle", m) for m in sizes] + [("convection", 256), ("friction", 256)]
    for model, m in cases:
        print_row([model, f"{m}²", *in_new_process(__file__, [model, m, json.dumps(tol)])["row"]])


def petsc(sizes: list[int]) -> None:
    print_header("obstacle by PETSc vinewtonrsls", "grid", "time", "residual")
    for m in sizes if system_peers.is_installed("PETSc") else ():
        instance = obstacle(m)
        # The first two take many minutes on a finer grid.
        kinds = {"LU": "lu", "CG, ICC": "icc"} if m <= 256 else {}
        for name, kind in (kinds | {"CG, GAMG": "gamg", "CG, hypre": "hypre"}).items():
            data = [np.ravel(v) for v in (instance.q.lower, instance.q.upper, instance.x0)]
            runs = [system_peers.run("obstacle", m, *data, kind) for _ in range(RUNS)]
            if None not in runs:
                seconds, residual = [run[0] for run in runs], residual_of(instance, runs[0][1])
                print_row([name, f"{m}²", duration(seconds), f"{residual:.0e}"])


def gradients() -> None:
    f, q, x0, _ = obstacle(256)

    def mean_height(convection: float, solver: Any) -> jax.Array:
        return jaxvi.solve(f, q, x0, (1.0, convection), tol=1e-12, linear_solver=solver).x.mean()

    above, below = (mean_height(20 + change, jaxvi.Krylov()) for change in (1e-3, -1e-3))
    print_header("d(mean height)/d(convection), 256²", "value")
    print_row(["central differences", f"{(above - below) / 2e-3:.6e}"])
    for solver in (jaxvi.Krylov, jaxvi.Sparse):
        print_row([solver.__name__, f"{jax.grad(mean_height)(20.0, solver()):.6e}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 512, 1024])
    parser.add_argument("--tol", type=float, help="for jaxvi; PETSc stops at 1e-9")
    parser.add_argument("--petsc-sizes", type=int, nargs="*", default=[256])
    parser.add_argument("--gradients", action="store_true", help="beside central differences")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        measure(*options.child)
        return
    keep_to_one_core()
    print_machine()
    growth(options.sizes, options.tol)  # first, since a child inherits its parent's peak memory
    petsc(options.petsc_sizes)
    if options.gradients:
        gradients()


if __name__ == "__main__":
    main()
