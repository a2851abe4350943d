"""Applications as their users would write them, each compared with special-purpose code.

    python bench/applications.py [NAME ...]

Each runs in a new process on one core, with jaxvi's default settings. The two results must agree.
"""

import argparse
import json
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
from jax import Array, lax

import jaxvi

Blocks = dict[str, Array]
State = tuple[Any, ...]
Solvers = tuple[Callable[[], Any], Callable[[], Any]]  # by jaxvi, and by special-purpose code


def _x_or_nan(sol: jaxvi.Solution) -> Any:
    """NaN unless it converged, so that a failure cannot pass for speed."""
    return jax.tree.map(lambda x: jnp.where(jnp.all(sol.converged), x, jnp.nan), sol.x)


def zero_lower_bound(periods: int = 2000) -> Solvers:
    """A New Keynesian economy under perfect foresight, whose interest rate has a floor."""
    beta, markup, stickiness, inertia = 0.99, 6.0, 100.0, 0.7
    level, rate = ((markup - 1) / markup) ** 0.5, 1 / beta
    discount = beta * jnp.exp(0.02 * 0.85 ** jnp.arange(periods))

    def f(v: Array, discount: Array) -> Array:
        c, p, shadow, r = v.T  # consumption, inflation, and the rate before and after its floor
        y = c / (1 - stickiness / 2 * (p - 1) ** 2)
        c1, p1, y1 = jnp.append(c[1:], level), jnp.append(p[1:], 1.0), jnp.append(y[1:], level)
        adjustment = (p - 1) * p - discount * c / c1 * (p1 - 1) * p1 * y1 / y
        prices = stickiness * adjustment - 1 + markup - markup * c * y
        target = rate * p**1.5 * (y / level) ** 0.125
        rule = jnp.append(rate, shadow[:-1]) ** inertia * target ** (1 - inertia)
        return jnp.stack([1 - discount * r * c / c1 / p1, prices, shadow - rule, r - shadow], 1)

    x0, n = np.tile([level, 1, rate, rate], (periods, 1)), 4 * periods
    q = jaxvi.Box(np.array([-np.inf, -np.inf, -np.inf, 1]), np.inf)

    def equations(z: Array) -> Array:
        value = f(z.reshape(-1, 4), discount)
        return value.at[:, 3].min(z[3::4] - 1).ravel()

    # Columns three periods apart share no row, so 12 products give the whole Jacobian.
    colours = np.arange(n) % 12 == np.arange(12)[:, None]
    linearize = jax.jit(
        lambda z: (
            equations(z),
            jax.vmap(lambda e: jax.jvp(equations, (z,), (e,))[1])(colours * 1.0),
        )
    )
    rows = np.repeat(np.arange(n), 12)
    columns = (rows // 4 - 1) * 4 + np.tile(np.arange(12), n)
    rows, columns = (a[(columns >= 0) & (columns < n)] for a in (rows, columns))

    def special_purpose() -> np.ndarray:
        z = x0.ravel()
        for _ in range(50):
            value, products = map(np.asarray, linearize(z))
            if abs(value).max() < 1e-11:
                break
            z = z - scipy.sparse.linalg.spsolve(
                sp.csc_array((products[columns % 12, rows], (rows, columns))), value
            )
        return z.reshape(-1, 4)

    traced_once = jax.jit(f)
    return lambda: _x_or_nan(jaxvi.solve(traced_once, q, x0, (discount,))), special_purpose


def savings(sweeps: int = 100) -> Solvers:
    """Time iteration with a borrowing limit: 2,100 scalar problems in each sweep, inside `jit`."""
    assets, income = 50 * np.linspace(0, 1, 300) ** 2, np.linspace(-0.9, 0.9, 7)
    moves = np.exp(-0.5 * ((income - 0.9 * income[:, None]) / 0.2) ** 2)
    moves = np.repeat(moves / moves.sum(1, keepdims=True), 300, 0)
    cash = (1.03 * assets + np.exp(income)[:, None]).ravel()

    def euler(saved: Array, cash: Array, chances: Array, policy: Array) -> Array:
        ahead = jax.vmap(lambda row: jnp.interp(saved, assets, row))(policy)
        return (cash - saved) ** -2 - 0.96 * 1.03 * chances @ ahead**-2

    def newton(saved: Array, policy: Array) -> Array:
        axes = jaxvi.Box(None, 0), 0, (0, 0, None)
        return _x_or_nan(
            jaxvi.solve_batch(
                euler, jaxvi.Box(0.0, cash - 1e-8), saved, (cash, moves, policy), in_axes=axes
            )
        )

    def bisect(saved: Array, policy: Array) -> Array:
        def halve(_: int, ends: State) -> State:
            middle = sum(ends) / 2
            low = jax.vmap(euler, (0, 0, 0, None))(middle, cash, moves, policy) < 0
            return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

        return lax.fori_loop(0, 42, halve, (0 * cash, cash))[0]

    def iterate(sweep: Callable[..., Array]) -> Callable[[], Array]:
        run = jax.jit(
            lambda s: lax.fori_loop(0, sweeps, lambda _, s: sweep(s, (cash - s).reshape(7, -1)), s)
        )
        return lambda: run(0 * cash)

    return iterate(newton), iterate(bisect)


def _cross(w: Array) -> Array:
    return jnp.array([[0, -w[2], w[1]], [w[2], 0, -w[0]], [-w[1], w[0], 0]])


def _de_saxce(impulse: Array, delassus: Array, free: Array, mu: Array) -> Array:
    """Coulomb friction, for `SecondOrderCone(mu)`."""
    velocity = (delassus @ impulse.ravel() + free).reshape(-1, 3)
    return velocity.at[:, 0].add(mu * jnp.linalg.norm(velocity[:, 1:], axis=1))


def _newton_contact(impulse: Array, *data: Array) -> Array:
    return _x_or_nan(jaxvi.solve(_de_saxce, jaxvi.SecondOrderCone(data[2]), impulse, data))


def _gauss_seidel_contact(impulse: Array, delassus: Array, free: Array, mu: Array) -> Array:
    def sweep(_: int, impulse: Array) -> Array:
        for c in range(len(impulse)):
            velocity = (delassus @ impulse.ravel() + free)[3 * c : 3 * c + 3]
            stiff = jnp.diag(delassus)[3 * c : 3 * c + 3]
            normal = jnp.maximum(0, impulse[c, 0] - velocity[0] / stiff[0])
            shear = impulse[c, 1:] - velocity[1:] / stiff[1:].max()
            shear *= jnp.minimum(1, mu * normal / jnp.sqrt(shear @ shear + 1e-30))
            impulse = impulse.at[c].set(jnp.append(normal, shear))
        return impulse

    return lax.fori_loop(0, 50, sweep, impulse)


def _roll_out(
    contact: Callable[..., Array], velocity: Array, mu: Array, steps: int = 500, dt: float = 0.004
) -> Array:
    """Where a box that slides and spins on its four corners ends up."""
    half = np.array([0.1, 0.08, 0.05])
    inertia = (half @ half - half**2) / 3
    corners = half * np.array([[1, 1, -1], [1, -1, -1], [-1, 1, -1], [-1, -1, -1]])

    def step(state: State, _: None) -> tuple[State, None]:
        place, turn, v, impulse = state
        arms = corners @ turn.T
        inverse_mass = jax.scipy.linalg.block_diag(jnp.eye(3), turn / inertia @ turn.T)
        rows = jax.vmap(lambda arm: jnp.roll(jnp.hstack([jnp.eye(3), -_cross(arm)]), 1, 0))(arms)
        rows, v = rows.reshape(12, 6), v.at[2].add(-9.81 * dt)
        free = (rows @ v).at[::3].add((place[2] + arms[:, 2]) / dt)
        impulse = contact(impulse, rows @ inverse_mass @ rows.T, free, mu)
        v += inverse_mass @ rows.T @ impulse.ravel()
        spin = _cross(v[3:] * dt)
        turn = (jnp.eye(3) + spin + spin @ spin / 2) @ turn
        return (place + dt * v[:3], 1.5 * turn - 0.5 * turn @ turn.T @ turn, v, impulse), None

    start = jnp.array([0, 0, half[2]]), jnp.eye(3), velocity, jnp.zeros((4, 3))
    return lax.scan(step, start, length=steps)[0][0]


def sliding_boxes(worlds: int = 64) -> Solvers:
    """A contact problem in every time step, under `vmap` over worlds."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(worlds, 6)) * [1.5, 1.5, 0, 0, 0, 4], rng.uniform(0.2, 0.6, worlds)
    runs = [
        jax.jit(jax.vmap(lambda v, mu, c=c: _roll_out(c, v, mu)))
        for c in (_newton_contact, _gauss_seidel_contact)
    ]
    return lambda: runs[0](*data), lambda: runs[1](*data)


def american_put(nodes: int = 5000, steps: int = 50) -> Solvers:
    """Implicit time steps in a `scan`, each a tridiagonal LCP."""
    index, dt = np.arange(nodes), 1 / 200
    payoff, inner = np.maximum(100 - 400 * index / (nodes - 1), 0), index < nodes - 1
    down, up = (-dt / 2 * (0.04 * index**2 + sign * 0.05 * index) * inner for sign in (-1, 1))
    middle = 1 - down - up + 0.05 * dt * inner

    def f(v: Array, before: Array, xp: ModuleType = jnp) -> Array:
        return middle * v + down * xp.append(0, v[:-1]) + up * xp.append(v[1:], 0) - before

    def step(v: Array, _: None) -> tuple[Array, None]:
        return _x_or_nan(jaxvi.solve(f, jaxvi.Box(payoff, np.inf), v, (v,))), None

    def special_purpose() -> np.ndarray:
        v = payoff
        for _ in range(steps):
            before, held = v, None
            while held is None or (held != (f(v, before, np) > v - payoff + 1e-11)).any():
                held = f(v, before, np) > v - payoff + 1e-11
                bands = [
                    np.roll(up * ~held, 1),
                    np.where(held, 1, middle),
                    np.roll(down * ~held, -1),
                ]
                v = scipy.linalg.solve_banded(
                    (1, 1), np.array(bands), np.where(held, payoff, before)
                )
        return v

    run = jax.jit(lambda v: lax.scan(step, v, length=steps)[0])
    return lambda: run(payoff), special_purpose


def power_market(buses: int = 30, hours: int = 24) -> Solvers:
    """The cost of a DC dispatch with ramps and line limits: a degenerate linear program."""
    rng, plants = np.random.default_rng(1), buses // 3
    tail = np.r_[np.arange(buses), rng.integers(0, buses, buses // 2)]
    head = (tail + np.r_[np.ones(buses, int), rng.integers(2, 8, buses // 2)]) % buses
    site, lines = rng.choice(buses, plants, replace=False), len(tail)
    demand = np.outer(
        0.8 + 0.2 * np.sin((np.arange(hours) - 9) * np.pi / 12), rng.uniform(20, 60, buses)
    )
    susceptance, capacity = 100 * rng.uniform(5, 20, lines), rng.uniform(150, 250, plants)
    cost = rng.choice([10.0, 20, 20, 35, 50, 80], plants)
    ramp = rng.uniform(8, 20, plants)
    limit = rng.uniform(80, 136, lines)
    swing = np.r_[0, np.full(buses - 1, np.inf)]

    def flow(x: Blocks) -> Array:
        return susceptance * (x["angle"][:, tail] - x["angle"][:, head])

    def balance(x: Blocks, demand: Array) -> Array:
        supply = jnp.zeros_like(demand).at[:, site].add(x["output"])
        return demand - supply.at[:, tail].add(-flow(x)).at[:, head].add(flow(x))

    def limits(x: Blocks, demand: Array) -> Blocks:
        change = jnp.diff(x["output"], axis=0)
        return {
            "forth": flow(x) - limit,
            "back": -flow(x) - limit,
            "up": change - ramp,
            "down": -change - ramp,
        }

    def f(x: Blocks, demand: Array) -> Blocks:
        return {"angle": 0 * x["angle"], "output": cost + 0 * x["output"]}

    q = {"angle": jaxvi.Box(-swing, swing), "output": jaxvi.Box(0, capacity)}
    x0 = {"angle": np.zeros((hours, buses)), "output": np.zeros((hours, plants))}

    # The same program as matrices, for HiGHS.
    links = sp.csr_array(
        (np.repeat([1.0, -1], lines), (np.tile(np.arange(lines), 2), np.r_[tail, head]))
    )
    flows, each = sp.diags_array(susceptance) @ links, sp.eye_array(hours)
    feed = sp.csr_array((np.ones(plants), (site, np.arange(plants))), (buses, plants))
    rows = sp.block_array(
        [
            [None, sp.kron(each, flows)],
            [sp.kron(np.diff(np.eye(hours), axis=0), sp.eye_array(plants)), None],
        ]
    )
    room = np.r_[np.tile(limit, hours), np.tile(ramp, hours - 1)]
    program = (
        np.r_[np.tile(cost, hours), np.zeros(hours * buses)],
        sp.vstack([rows, -rows]),
        np.r_[room, room],
        sp.hstack([sp.kron(each, feed), -sp.kron(each, links.T @ flows)]),
        demand.ravel(),
        [(0, top) for top in np.tile(capacity, hours)]
        + [(-top, top) for top in np.tile(swing, hours)],
    )

    def by_jaxvi() -> Array:
        sol = jaxvi.solve(f, q, x0, (demand,), equalities=balance, inequalities=limits)
        return (_x_or_nan(sol)["output"] * cost).sum()

    return by_jaxvi, lambda: scipy.optimize.linprog(*program).fun


def monotone_layer(width: int = 64, batch: int = 128) -> Solvers:
    """The gradient of a loss through an equilibrium layer, in float32."""
    rng = np.random.default_rng(0)
    weights = np.float32(rng.normal(size=(2, width, width)) / 8)
    inputs = np.float32(rng.normal(size=(batch, width)))

    def f(z: Array, matrix: Array, drive: Array) -> Array:
        return matrix @ z - drive

    def newton(matrix: Array) -> Array:
        problem = f, jaxvi.NonNegative(), 0 * inputs[0], (matrix, inputs)
        return _x_or_nan(jaxvi.solve_batch(*problem, in_axes=(None, None, (None, 0))))

    def unrolled(matrix: Array) -> Array:
        resolvent = jnp.linalg.inv(jnp.eye(width, dtype=matrix.dtype) + matrix)

        def step(u: Array, _: None) -> tuple[Array, None]:
            return 2 * (abs(u) + inputs) @ resolvent.T - abs(u), None

        return jax.nn.relu(lax.scan(step, 0 * inputs, length=100)[0])

    def gradient(layer: Callable[..., Array]) -> Callable[[], Array]:
        def loss(w: Array) -> Array:
            monotone = np.eye(width, dtype="f") / 10 + w[0].T @ w[0] + w[1] - w[1].T
            return jnp.mean(layer(monotone) ** 2)

        run = jax.jit(jax.grad(loss))
        return lambda: run(weights)

    return gradient(newton), gradient(unrolled)


def lasso(rows: int = 1000, columns: int = 5000) -> Solvers:
    """Sparse regression. The other solver is FISTA with restarts, to a residual of 1e-10."""
    rng = np.random.default_rng(0)
    design = jnp.array(rng.normal(size=(rows, columns)) / rows**0.5)
    target = design[:, :50] @ rng.normal(size=50) + 0.01 * rng.normal(size=rows)
    weight = 0.02 * abs(target @ design).max()

    def f(x: Array, design: Array, target: Array) -> Array:
        return (design @ x - target) @ design

    @jax.jit
    def fista(*data: Array) -> Array:
        def descend(x: Array, t: float) -> Array:
            z = x - t * f(x, *data)
            return jnp.sign(z) * jnp.maximum(abs(z) - t * weight, 0)

        def step(_: int, state: State) -> State:
            x, y, theta = state
            new = descend(y, 1 / 10.6)  # 10.6 bounds the squared norm of the design matrix
            theta = jnp.where((y - new) @ (new - x) > 0, 1.0, theta)
            following = (1 + jnp.sqrt(1 + 4 * theta**2)) / 2
            return new, new + (theta - 1) / following * (new - x), following

        start = jnp.zeros(columns), jnp.zeros(columns), 1.0
        return lax.while_loop(
            lambda s: jnp.linalg.norm(s[0] - descend(s[0], 1)) > 1e-10,
            lambda s: lax.fori_loop(0, 20, step, s),
            start,
        )[0]

    problem = f, jaxvi.L1(weight), np.zeros(columns), (design, target)
    return lambda: _x_or_nan(jaxvi.solve(*problem)), lambda: fista(design, target)


def capacity_expansion(scenarios: int = 40, periods: int = 12, seed: int = 1) -> Solvers:
    """A stochastic capacity market. f is monotone once its rows are multiplied by `hours`."""
    rng, n = np.random.default_rng(seed), scenarios * periods
    invest, ones = np.array([4.2e5, 1.9e5, 9e4, 5e4, 1.1e5]), np.ones(scenarios)
    cost = [10, 30, 55, 110, 0] * np.c_[
        ones, rng.lognormal(0, 0.2, scenarios), rng.lognormal(0, 0.35, (scenarios, 2)), ones
    ]
    available = np.ones((scenarios, periods, 5))
    available[..., 4] = rng.beta(2, 3, (scenarios, periods))
    demand = np.linspace(6e4, 2.5e4, periods) * rng.lognormal(0, 0.1, (scenarios, 1))
    hours = np.outer(ones / scenarios, 8760 * np.diff(np.linspace(0, 1, periods + 1) ** 2))
    x0 = {
        "capacity": np.zeros(5),
        "output": 0 * available,
        "rent": 0 * available,
        "shed": 0 * demand,
        "price": 0 * demand,
    }

    # The linear program whose optimality conditions these are, for HiGHS.
    built = -sp.diags(available.ravel()) @ sp.kron(np.ones((n, 1)), sp.eye(5))
    rows = sp.bmat(
        [[built, sp.eye(5 * n), None], [None, -sp.kron(sp.eye(n), np.ones((1, 5))), -sp.eye(n)]]
    )
    c = np.r_[invest, (hours[..., None] * cost[:, None]).ravel(), 3000 * hours.ravel()]
    problem = _investors, jaxvi.NonNegative(), x0, (invest, cost, available, demand, hours)
    return (
        lambda: _x_or_nan(jaxvi.solve(*problem))["capacity"],
        lambda: scipy.optimize.linprog(c, rows, np.r_[np.zeros(5 * n), -demand.ravel()]).x[:5],
    )


def _investors(
    v: Blocks, invest: Array, cost: Array, available: Array, demand: Array, hours: Array
) -> Blocks:
    return {
        "capacity": invest - jnp.einsum("sp,spt->t", hours, available * v["rent"]),
        "output": cost[:, None] + v["rent"] - v["price"][..., None],
        "rent": available * v["capacity"] - v["output"],
        "shed": 3000 - v["price"],
        "price": v["output"].sum(-1) + v["shed"] - demand,
    }


class Application(NamedTuple):
    build: Callable[[], Solvers]
    peer: str
    tolerance: float  # on the relative difference between the two results


APPLICATIONS = {
    application.build.__name__: application
    for application in (
        Application(zero_lower_bound, "Newton with SciPy's sparse LU", 1e-8),
        Application(savings, "bisection", 1e-7),
        Application(lasso, "FISTA with restarts", 1e-7),
        Application(american_put, "policy iteration with a banded LU", 1e-7),
        Application(sliding_boxes, "50 Gauss–Seidel sweeps, which are less exact", 2e-2),
        Application(monotone_layer, "100 unrolled Peaceman–Rachford steps", 1e-3),
        Application(power_market, "HiGHS", 1e-7),
        Application(capacity_expansion, "HiGHS", 1e-8),
    )
}


def measure(application: Application) -> dict[str, Any]:
    solvers = application.build()
    (first, x), (peer_first, y) = map(common.timed, solvers)
    (ours, theirs), _ = common.in_turns([lambda run=run: common.timed(run) for run in solvers], 5)
    warm, peer_warm = np.median(ours), np.median(theirs)
    difference = np.abs(x - y).max() / np.abs(y).max()
    row = [common.duration(ours), application.peer, common.ratio(ours, theirs)]
    row += [f"{max(seconds, 0):.0f} s" for seconds in (first - warm, peer_first - peer_warm)]
    return {"row": [*row, f"{difference:.0e}"], "agree": bool(difference <= application.tolerance)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=[[], *APPLICATIONS], metavar="NAME")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(measure(APPLICATIONS[options.child])))
        return
    common.keep_to_one_core()
    common.print_machine()
    common.print_header(
        "application", "jaxvi", "compared with", "time ratio", "set-up", "its set-up", "difference"
    )
    wrong = []
    for name in options.names or APPLICATIONS:
        result = common.in_new_process(__file__, [name])
        common.print_row([name, *result["row"]])
        wrong += [] if result["agree"] else [name]
    if wrong:
        sys.exit(f"The two results differ for {', '.join(wrong)}.")


if __name__ == "__main__":
    main()
