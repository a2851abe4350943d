"""The first call of `solve` or `solve_batch` on a new model, each in a new process.

python bench/first_calls.py
"""

import functools
import itertools
import json
import sys
from collections.abc import Callable

import common
import jax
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


def steps_of(sol: jaxvi.Solution) -> str:
    return f"converged in up to {np.max(sol.check().stats.newton_steps)} steps"


def firms(x: Array, cost: Array) -> Array:
    return cost + x + 0.1 * x**3 + x.sum() - 10


def markets(*counts: int) -> str:
    for count in counts:
        args = (np.random.default_rng(0).uniform(0, 6, (count, 5)),)
        problem = firms, jaxvi.NonNegative(), np.ones(5), args
        result = steps_of(jaxvi.solve_batch(*problem, in_axes=(None, None, 0)))
    return result


def constrained(jit: bool) -> str:
    rng = np.random.default_rng(3)
    normals, c = rng.normal(size=(90, 30)), 5 * rng.normal(size=30)

    def run(c: Array) -> jaxvi.Solution:
        problem = (lambda x, c: x + x**3 / 10 + c), jaxvi.Box(-1, 1), np.zeros(30), (c,)
        return jaxvi.solve(*problem, inequalities=lambda x, _: normals @ x - 1)

    return steps_of((jax.jit(run) if jit else run)(c))


def three_robots() -> str:
    """Unicycles with 120 controls and 60 collision constraints."""

    def path(state: Array, controls: Array) -> Array:
        later = state[2:] + 0.2 * jnp.cumsum(controls, 0)
        heading, speed = jnp.concatenate([state[None, 2:], later[:-1]]).T
        velocity = speed[:, None] * jnp.c_[jnp.cos(heading), jnp.sin(heading)]
        return state[:2] + 0.2 * jnp.cumsum(velocity, 0)

    def cost(i: int, u: tuple[Array, ...], states: Array) -> Array:
        miss = path(states[i], u[i]) - states[i, :2] - 1
        return 0.1 * jnp.sum(miss**2) + jnp.sum(u[i] ** 2)

    def apart(u: tuple[Array, ...], states: Array) -> list[Array]:
        pairs = itertools.combinations(map(path, states, u), 2)
        return [1 - jnp.sum((a - b) ** 2, -1) for a, b in pairs]

    game = jaxvi.nash(*(functools.partial(cost, i) for i in range(3)))
    states, x0 = np.array([[0, 9.0 * i, 0, 0.5] for i in range(3)]), (np.zeros((20, 2)),) * 3
    return steps_of(jaxvi.solve(game, jaxvi.Box(-1, 1), x0, (states,), inequalities=apart))


def three_players() -> str:
    """McKelvey and McLennan's game."""
    payoffs = np.zeros((3, 2, 2, 2))
    payoffs[:, 0, 0, 0], payoffs[:, 1, 1, 0] = (9, 8, 12), (9, 8, 2)
    payoffs[:, 0, 1, 1], payoffs[:, 1, 0, 1] = (3, 4, 6), (3, 4, 4)
    game = jaxvi.nash(*(lambda x, u=u: -jnp.einsum("ijk,i,j,k", u, *x) for u in payoffs))
    found = jaxvi.solve_all(game, jaxvi.Simplex(), (np.ones(2) / 2,) * 3)
    return f"{len(found.status)} of 9 equilibria"


CASES = {
    "one market of five firms": lambda: steps_of(
        jaxvi.solve(firms, jaxvi.NonNegative(), np.ones(5), (np.arange(5.0),))
    ),
    "30 unknowns, 90 inequalities": lambda: constrained(jit=False),
    "the same inside `jit`": lambda: constrained(jit=True),
    "a trajectory game of three robots": three_robots,
    "100,000 markets": lambda: markets(100_000),
    "1,000 markets, then 983, 961 and 940": lambda: markets(1000, 983, 961, 940),
    "60 products with a 6 × 6 matrix": lambda: unrolled(lambda y: MATRIX @ y, 60),
    "20 steps of a stencil": lambda: unrolled(diffuse, 20),
    "`solve_all`, three players": three_players,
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
        runs = [common.in_new_process(__file__, [name]) for _ in range(3)]
        seconds = [run["seconds"] for run in runs]
        common.print_row([name, common.duration(seconds), runs[0]["result"]])


if __name__ == "__main__":
    main()
