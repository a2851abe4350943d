"""The first call for programs that are slow to compile as one kernel, each in a new process.

python bench/first_calls.py
"""

import json
import sys
from collections.abc import Callable

import common
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxvi

MATRIX = np.random.default_rng(0).normal(size=(6, 6)) / 4


def unrolled(turn: Callable[[Array], Array], count: int) -> str:
    def f(x: Array) -> Array:
        y = x
        for _ in range(count):
            y = turn(y)
        return x + y + x**3 - 1

    sol = jaxvi.solve(f, jaxvi.Zero(), np.ones(6))
    return f"residual {np.linalg.norm(f(sol.x)):.0e}"


def diffuse(y: Array) -> Array:
    return y + (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) / 100


def three_players() -> str:
    """McKelvey and McLennan's game."""
    payoffs = np.zeros((3, 2, 2, 2))
    payoffs[:, 0, 0, 0], payoffs[:, 1, 1, 0] = (9, 8, 12), (9, 8, 2)
    payoffs[:, 0, 1, 1], payoffs[:, 1, 0, 1] = (3, 4, 6), (3, 4, 4)
    game = jaxvi.nash(*(lambda x, u=u: -jnp.einsum("ijk,i,j,k", u, *x) for u in payoffs))
    found = jaxvi.solve_all(game, jaxvi.Simplex(), (np.ones(2) / 2,) * 3)
    return f"{len(found.status)} of 9 equilibria"


CASES = {
    "12 products with a 6 × 6 matrix": lambda: unrolled(lambda y: MATRIX @ y, 12),
    "60 products": lambda: unrolled(lambda y: MATRIX @ y, 60),
    "10 steps of a stencil": lambda: unrolled(diffuse, 10),
    "20 steps": lambda: unrolled(diffuse, 20),
    "solve_all, three players": three_players,
}


def main() -> None:
    if sys.argv[1:2] == ["--child"]:
        seconds, result = common.timed(CASES[sys.argv[2]])
        print(json.dumps({"seconds": seconds, "result": result}))
        return
    common.keep_to_one_core()
    common.print_machine()
    common.print_header("program", "first call", "result")
    for name in CASES:
        found = common.in_new_process(__file__, [name])
        common.print_row([name, common.duration(found["seconds"]), found["result"]])


if __name__ == "__main__":
    main()
