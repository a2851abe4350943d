"""For each row of `Auto`'s table of transitions, a problem that needs it."""

from collections.abc import Callable
from typing import Any

import box_problems
import jax.numpy as jnp
import numpy as np
from square_problems import SYSTEMS, starts_around

import jaxvi

Solve = Callable[[], jaxvi.Solution]


def published(name: str, far_start: int) -> Solve:
    problem = getattr(box_problems, name)()
    q, x0 = jaxvi.Box(problem.lower, problem.upper), problem.far_starts()[far_start]
    return lambda: jaxvi.solve(problem.f, q, x0)


def square_system(name: str, start: int) -> Solve:
    f, x0 = SYSTEMS[name]
    return lambda: jaxvi.solve(f, jaxvi.Zero(), starts_around(x0, 20)[start])


def linear_program(seed: int) -> Solve:
    """Degenerate, with data and multipliers that span many powers of ten."""
    rng, is_active = np.random.default_rng(seed), np.arange(30) < 12
    normals = rng.normal(size=(30, 10)) * 10 ** rng.uniform(-2, 2, (30, 10))
    x = rng.normal(size=10) * 10 ** rng.uniform(0, 3, 10)
    cost = -normals.T @ (is_active * 10 ** rng.uniform(-3, 3, 30))
    limits = normals @ x + ~is_active * 10 ** rng.uniform(-3, 3, 30)
    return lambda: jaxvi.solve(
        lambda x: cost, jaxvi.Zero(), np.zeros(10), inequalities=lambda x: normals @ x - limits
    )


def planted_ncp(seed: int) -> Solve:
    """Not monotone."""
    rng = np.random.default_rng(seed)
    matrix, is_active, values = rng.normal(size=(6, 6)), rng.random(6) < 0.5, rng.random(6)

    def f(x: Any) -> Any:
        return matrix @ x + 0.3 * jnp.sin(3 * x)

    offset = is_active * values - f(~is_active * values)
    return lambda: jaxvi.solve(lambda x: f(x) + offset, jaxvi.NonNegative(), np.ones(6))


def distant_vertex(seed: int) -> Solve:
    """A linear program whose solution is far larger than any residual at the start."""
    rng = np.random.default_rng(seed)
    balances = rng.normal(size=(40, 90)) * (rng.random((40, 90)) < 0.2)
    cost, q = -rng.random(90), jaxvi.Box(0, 10 ** rng.uniform(4, 9, 90))
    return lambda: jaxvi.solve(lambda x: cost, q, np.zeros(90), equalities=lambda x: balances @ x)


# By the rows' places in `TRANSITIONS`. The first five begin a solve: see the fast paths.
NEEDED_BY: dict[int, tuple[str, Callable[[], Solve]]] = {
    5: ("a degenerate linear program", lambda: linear_program(0)),
    6: ("a degenerate linear program", lambda: linear_program(0)),
    7: ("a linear program with a distant solution", lambda: distant_vertex(0)),
    8: ("transmcp", lambda: published("transmcp", 0)),
    9: ("a diode's parameters", lambda: square_system("diode", 18)),
    10: ("ehl_kost", lambda: published("ehl_kost", 0)),
    11: ("ehl_kost", lambda: published("ehl_kost", 0)),
    12: ("a non-monotone problem", lambda: planted_ncp(10)),
    13: ("a diode's parameters", lambda: square_system("diode", 4)),
    14: ("a diode's parameters", lambda: square_system("diode", 4)),
    15: ("a non-monotone problem", lambda: planted_ncp(118)),
}
