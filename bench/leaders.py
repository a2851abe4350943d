"""The best 56 tariffs between eight regions, by `minimize` and by two other means.

    python bench/leaders.py [SEED ...]

The follower is a spatial price equilibrium with a flow for each pair of regions. The leader
maximises welfare, in which revenue is worth more than its cost and transport pollutes. Each answer
is judged at its true equilibrium, whose residual is checked here.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array

import jaxvi

REGIONS = 8
ABROAD = np.nonzero(1 - np.eye(REGIONS))
START = np.full(len(ABROAD[0]), 0.05)
HIGHEST = 0.6  # tariff
WORTH_OF_REVENUE = 1.3


class Trade:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        places = rng.uniform(size=(REGIONS, 2))
        self.distance = np.linalg.norm(places[:, None] - places, axis=2)
        self.least_cost, self.most_price = rng.uniform([[1], [8]], [[6], [14]], (2, REGIONS))
        self.supply_slope, self.demand_slope = rng.uniform(0.3, 1, (2, REGIONS))
        self.damage = rng.uniform(0, 1.5, (REGIONS, 1)) * self.distance  # for a unit shipped

    def landed_cost(self, flows: Array) -> Array:
        """At the border. A route costs more the more it carries."""
        at_source = self.least_cost + self.supply_slope * flows.sum(1)
        return at_source[:, None] + 2 * self.distance + flows

    def f(self, flows: Array, tariffs: Array) -> Array:
        price = self.most_price - self.demand_slope * flows.sum(0)
        return self.landed_cost(flows) * jnp.ones_like(flows).at[ABROAD].add(tariffs) - price

    def loss(self, flows: Array, tariffs: Array) -> Array:
        surplus = self.demand_slope @ flows.sum(0) ** 2 + self.supply_slope @ flows.sum(1) ** 2
        revenue = tariffs @ (self.landed_cost(flows) * flows)[ABROAD]
        welfare = (surplus + jnp.sum(flows**2)) / 2 + WORTH_OF_REVENUE * revenue
        return jnp.sum(self.damage * flows) - welfare

    def problem(self, tariffs: Array) -> tuple[Any, ...]:
        return self.f, jaxvi.NonNegative(), np.ones((REGIONS, REGIONS)), (tariffs,)

    def welfare(self, tariffs: np.ndarray) -> float:
        flows = jaxvi.solve(*self.problem(np.clip(tariffs, 0, HIGHEST))).x
        if not np.abs(np.minimum(flows, self.f(flows, tariffs))).max() < 1e-9:
            raise AssertionError("That is no equilibrium.")
        return -float(self.loss(flows, tariffs))


def by_minimize(model: Trade) -> tuple[np.ndarray, Any]:
    best = jaxvi.minimize(model.loss, model.problem, START, bounds=(0, HIGHEST))
    return np.asarray(best.params), f"{best.solves}" + " (not converged)" * (not best.converged)


def by_adam(rate: float, steps: int = 2000) -> Callable[[Trade], tuple[np.ndarray, Any]]:
    within_bounds = optax.stateless(lambda change, at: jnp.clip(at + change, 0, HIGHEST) - at)
    optimizer = optax.chain(optax.adam(optax.cosine_decay_schedule(rate, steps)), within_bounds)

    def run(model: Trade) -> tuple[np.ndarray, Any]:
        found = jaxvi.fit(model.loss, model.problem, START, optimizer, steps=steps)
        return np.asarray(found.params), steps + 1

    return run


def by_relaxation(model: Trade) -> tuple[np.ndarray, Any]:
    """Scholtes's: flows are unknowns too, with f ≥ 0 and flows · f ≤ ε, for a falling ε."""

    def split(z: Array) -> tuple[Array, Array]:
        return z[START.size :].reshape(REGIONS, REGIONS), z[: START.size]

    def slack(z: Array, epsilon: float) -> Array:
        margins = model.f(*split(z)).ravel()
        return jnp.append(margins, epsilon - z[START.size :] * margins)

    loss = jax.jit(jax.value_and_grad(lambda z: model.loss(*split(z))))
    rows = {"type": "ineq", "fun": jax.jit(slack), "jac": jax.jit(jax.jacfwd(slack))}
    z = np.append(START, jaxvi.solve(*model.problem(START)).x)
    for epsilon in 10.0 ** -np.arange(9):
        z = scipy.optimize.minimize(
            lambda z: jax.tree.map(np.array, loss(z)),
            z,
            jac=True,
            method="SLSQP",
            bounds=[(0, HIGHEST)] * START.size + [(0, None)] * REGIONS**2,
            constraints=rows | {"args": (epsilon,)},
            options={"maxiter": 500, "ftol": 1e-10},
        ).x
    return np.clip(z[: START.size], 0, HIGHEST), 1


METHODS = {
    "`minimize`": by_minimize,
    "`fit`, Adam at 0.01": by_adam(0.01),
    "`fit`, Adam at 0.001": by_adam(0.001),
    "SLSQP, relaxed": by_relaxation,
}


class CompileClock:
    """Adds up the time that JAX spends on tracing, lowering and compiling at the top level."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            self._spans = [span for span in self._spans if span[0] < start] + [(start, end)]

    def since(self, start: float) -> float:
        return sum(end - began for began, end in self._spans if began >= start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[0, 1, 2], metavar="SEED")
    seeds = parser.parse_args().seeds
    common.keep_to_one_core()
    common.print_machine()
    common.print_header("seed", "method", "welfare", "solves", "compiling", "running")
    clock = CompileClock()
    for seed in seeds:
        model = Trade(seed)
        for name, method in METHODS.items():
            began = time.time()
            tariffs, solves = method(model)
            seconds, compiling = time.time() - began, clock.since(began)
            times = map(common.duration, (compiling, seconds - compiling))
            common.print_row([seed, name, f"{model.welfare(tariffs):.6f}", solves, *times])


if __name__ == "__main__":
    main()
