"""Grid problems to a residual of 1e-9: beside PETSc, as they grow, and with gradients.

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
    warm,
)

import jaxvi
from jaxvi.problems import friction, obstacle

SOLVERS = {"default": lambda: None, "Krylov": jaxvi.Krylov, "Sparse": jaxvi.Sparse}
MODELS = {
    "obstacle": obstacle,
    "convection": lambda m: obstacle(m, convection=20),
    "friction": friction,
}
TOL = 1e-9


def residual_of(instance: Any, x: Any) -> float:
    f, q, _, args = instance
    x = np.reshape(x, instance.x0.shape)
    fx = np.asarray(f(x, *args))
    if isinstance(q, jaxvi.Box):
        return float(box_residual(*map(np.ravel, (x, fx, q.lower, q.upper))))
    length = np.linalg.norm(x - fx, axis=-1, keepdims=True)
    return float(np.linalg.norm(x - (x - fx) * (1 - q.weight / np.maximum(length, q.weight))))


def measure(model: str, m: str, solver: str) -> None:
    instance, linear_solver = MODELS[model](int(m)), SOLVERS[solver]()

    def run(**options: Any) -> jaxvi.Solution:
        return jaxvi.solve(*instance, tol=TOL, linear_solver=linear_solver, **options)

    # A few steps, so that `Auto` compiles all that it will need.
    compiling, _ = timed(lambda: run(max_steps=3))
    first, sol = timed(run)
    seconds, sol = warm(run, 3) if first < 2 else timed(run) if first < 30 else (first, sol)
    compiling += first - seconds
    row = [int(sol.stats.newton_steps), duration(seconds), duration(compiling)]
    row += [f"{peak_gibibytes():.2f} GiB", f"{residual_of(instance, sol.x):.0e}"]
    print(json.dumps({"row": row}))


def growth(sizes: list[int]) -> None:
    print_header("problem", "grid", "solver", "steps", "time", "set-up", "peak memory", "residual")
    cases = [("obstacle", m, "default") for m in sizes]
    cases += [(model, 256, "default") for model in ("convection", "friction")]
    for model, m, solver in cases:
        print_row([model, f"{m}²", solver, *in_new_process(__file__, [model, m, solver])["row"]])


def petsc(sizes: list[int]) -> None:
    print_header("obstacle by PETSc vinewtonrsls", "grid", "time", "residual")
    for m in sizes if system_peers.is_installed("PETSc") else ():
        instance = obstacle(m)
        # The first two take many minutes on a finer grid.
        kinds = {"LU": "lu", "CG, ICC": "icc"} if m <= 256 else {}
        for name, kind in (kinds | {"CG, GAMG": "gamg", "CG, hypre": "hypre"}).items():
            data = map(np.ravel, (instance.q.lower, instance.q.upper, instance.x0))
            if (result := system_peers.run("obstacle", m, *data, kind)) is not None:
                residual = residual_of(instance, result[1])
                print_row([name, f"{m}²", duration(result[0]), f"{residual:.0e}"])


def gradients() -> None:
    f, q, x0, _ = obstacle(256)

    def mean_height(convection: float, solver: Any) -> jax.Array:
        return jaxvi.solve(f, q, x0, (1.0, convection), tol=1e-12, linear_solver=solver).x.mean()

    above, below = (mean_height(20 + change, jaxvi.Krylov()) for change in (1e-3, -1e-3))
    print_header("d(mean height)/d(convection), 256²", "value")
    print_row(["central differences", f"{(above - below) / 2e-3:.6e}"])
    for name in ("Krylov", "Sparse"):
        print_row([name, f"{jax.grad(mean_height)(20.0, SOLVERS[name]()):.6e}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 512, 1024])
    parser.add_argument("--petsc-sizes", type=int, nargs="*", default=[256])
    parser.add_argument("--gradients", action="store_true", help="beside central differences")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        measure(*options.child)
        return
    keep_to_one_core()
    print_machine()
    growth(options.sizes)  # first, because a child process inherits its parent's peak memory
    petsc(options.petsc_sizes)
    if options.gradients:
        gradients()


if __name__ == "__main__":
    main()
