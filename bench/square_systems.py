"""How many square systems `Auto` solves, against undamped Newton and SciPy's `hybr` and `lm`.

Each system starts from x0, 10·x0 and 100·x0, and from seven random points with entries up to ten
times off. All solvers get the exact Jacobian. A point counts as solved if no entry of f exceeds
1e-8 of its terms, |∇f|·|x|, or 1e-16. Takes about two minutes.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from common import print_header, print_machine, print_row
from square_problems import SYSTEMS, starts_around

import jaxvi

Function = Callable[[Any], Any]
SOLVERS = "Auto", "Newton", "hybr", "lm"


def is_root(f: Function, jacobian: Function, x: Any) -> bool:
    terms = np.abs(jacobian(x)) @ np.abs(x)
    return bool(np.all(np.isfinite(terms) & (np.abs(f(x)) <= 1e-8 * terms + 1e-16)))


def undamped_newton(f: Function, jacobian: Function, x: np.ndarray) -> np.ndarray:
    for _ in range(100):
        if is_root(f, jacobian, x):
            break
        try:
            x = x - np.linalg.solve(jacobian(x), f(x))
        except np.linalg.LinAlgError:
            break
    return x


def outcomes(f: Function, starts: list[np.ndarray]) -> np.ndarray:
    """For each start and each of `SOLVERS`, whether it found a root."""
    auto = jax.jit(lambda x0: jaxvi.solve(f, jaxvi.Zero(), x0))
    value, jacobian = jax.jit(f), jax.jit(jax.jacfwd(f))
    rows = []
    for x0 in starts:
        sol = auto(x0)
        points = [sol.x, undamped_newton(value, jacobian, x0)]
        for method, limit in (("hybr", "maxfev"), ("lm", "maxiter")):
            options = {"method": method, "tol": 1e-14, "options": {limit: 10_000}}
            points.append(scipy.optimize.root(value, x0, jac=jacobian, **options).x)
        rows.append([is_root(value, jacobian, x) for x in points])
        if sol.converged and not rows[-1][0]:
            raise AssertionError(f"false success from {x0}")
        rows[-1][0] = bool(sol.converged)
    return np.array(rows)


def main(names: list[str]) -> None:
    print_machine()
    print_header("system", "starts", *SOLVERS, "Newton, but not Auto")
    total = np.zeros(len(SOLVERS) + 2, int)
    for name in names or SYSTEMS:
        f, x0 = SYSTEMS[name]
        with np.errstate(all="ignore"):
            solved = outcomes(f, starts_around(x0))
        counts = np.r_[len(solved), solved.sum(0), np.sum(solved[:, 1] & ~solved[:, 0])]
        total += counts
        print_row([name, *counts])
    print_row(["all", *total])


if __name__ == "__main__":
    main(sys.argv[1:])
