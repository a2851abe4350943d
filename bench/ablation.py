"""What each fast path is worth: a workload's time with it, and with it switched off.

    python bench/ablation.py [NAME ...]
    python bench/ablation.py --transitions

A fast path stays only if switching it off costs a fifth on the paper's family or on two unrelated
workloads, or a factor of two on one. Its compile time counts against it. The second command does
the same for the rows of `Auto`'s table: each stays only if some problem needs it.
"""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import applications
import common
import hard_problems
import jax
import jax.numpy as jnp
import numpy as np
import workloads

import jaxvi
from jaxvi._call.cache import Cache
from jaxvi._iteration.loop import Loop
from jaxvi._solution.info import Schedule
from jaxvi.linear.dense import lu
from jaxvi.methods.auto.policy import TRANSITIONS
from jaxvi.problems import obstacle, random_family

Run = Callable[[], jaxvi.Solution | list[jaxvi.Solution] | jax.Array]


def family(n: int, beta: float, count: int, **options: Any) -> Run:
    instances = [random_family(key, n, beta) for key in jax.random.split(jax.random.key(0), count)]
    return lambda: [jaxvi.solve(*instance, **options) for instance in instances]


def batch(f: Callable[..., Any], x0: np.ndarray, *data: np.ndarray) -> Run:
    args, q = jax.device_put(data), jaxvi.NonNegative()
    return lambda: jaxvi.solve_batch(f, q, x0, args, in_axes=(None, None, 0), tol=1e-8)


def cournot_batch() -> Run:
    return batch(workloads.cournot, np.full(5, 10.0), workloads.cournot_costs(4096))


def lcp_batch(n: int) -> Run:
    return batch(workloads.lcp, np.zeros(n), *workloads.lcp_data(256, n))


def qp_batch(count: int, n: int, equalities: int, inequalities: int) -> Run:
    problem = workloads.qp_gradient, jaxvi.Zero(), np.zeros(n)
    args = jax.device_put(workloads.qp_data(count, n, equalities, inequalities))
    options = {"in_axes": (None, None, 0), **workloads.QP_CONSTRAINTS}
    return lambda: jaxvi.solve_batch(*problem, args, **options)


def one_market() -> Run:
    args, q = (workloads.cournot_costs(1)[0],), jaxvi.NonNegative()
    return lambda: jaxvi.solve(workloads.cournot, q, np.full(5, 10.0), args)


def redundant() -> Run:
    rows = np.random.default_rng(0).normal(size=(10, 20))
    return lambda: jaxvi.solve(lambda x: (rows @ x - 1) @ rows, jaxvi.Zero(), np.ones(20))


def _least_squares(x: jax.Array, design: jax.Array, target: jax.Array) -> jax.Array:
    return (design @ x - target) @ design


def lasso() -> Run:
    rng = np.random.default_rng(0)
    design = jnp.array(rng.normal(size=(1000, 5000)) / 1000**0.5)
    target = design[:, :50] @ rng.normal(size=50) + 0.01 * rng.normal(size=1000)
    q = jaxvi.L1(0.02 * abs(target @ design).max())
    return lambda: jaxvi.solve(_least_squares, q, np.zeros(5000), (design, target))


def grid(m: int) -> Run:
    instance = obstacle(m)
    return lambda: jaxvi.solve(*instance, tol=1e-9)


def _string(u: jax.Array) -> jax.Array:
    padded = jnp.pad(u, 1)
    return 2 * u - padded[2:] - padded[:-2] + 8 / u.size**2


def string() -> Run:
    return lambda: jaxvi.solve(_string, jaxvi.Box(-0.5), np.zeros(5000))


class Ablation(NamedTuple):
    workload: str
    build: Callable[[], Run]
    patches: dict[str, Any]  # which switch the fast path off


def _returning(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _by_products(apply: Callable[..., Any], like: jax.Array, chosen: jax.Array) -> jax.Array:
    return jax.vmap(apply)(jax.nn.one_hot(chosen, like.size, dtype=like.dtype))


_SIZES, _LOOP = "jaxvi.linear.thresholds.", "jaxvi._iteration.loop.Loop."
_NO_SINGLE_KERNEL = {"jaxvi._call.program.try_fuse": _returning(None)}
_NOT_CONDENSED = {_SIZES + "is_worth_condensing": _returning(False)}
_NO_LOCKSTEP = {"jaxvi._batch.schedules.choose_schedule": _returning(Schedule.SEQUENTIAL)}
_NO_CONFIRM = dict.fromkeys([_LOOP + "confirm", _LOOP + "go_on"], Loop.iterate)
ABLATIONS = {
    "first-stage": Ablation("one market", one_market, {"jaxvi.Auto.first_stage": _returning(None)}),
    "late-optimiser": Ablation(
        "family, 8 × n = 50",
        lambda: family(50, 1e-2, 8),
        {"jaxvi._call.program.unoptimised_solves": _returning(0)},
    ),
    "confirm": Ablation("redundant equations", redundant, _NO_CONFIRM),
    "go-on": Ablation("family, 8 × n = 50", lambda: family(50, 1e-2, 8), _NO_CONFIRM),
    "single-kernel": Ablation("LCP, 256 × n = 10", lambda: lcp_batch(10), _NO_SINGLE_KERNEL),
    "single-kernel-in-jit": Ablation(
        "sliding_boxes", lambda: applications.sliding_boxes()[0], _NO_SINGLE_KERNEL
    ),
    "lockstep": Ablation("Cournot, 4,096 × n = 5", cournot_batch, _NO_LOCKSTEP),
    "lockstep-in-jit": Ablation("savings", lambda: applications.savings()[0], _NO_LOCKSTEP),
    "pivoting": Ablation(
        "LCP, 256 × n = 50",
        lambda: lcp_batch(50),
        {"jaxvi.methods.auto.lemke.applies": _returning(False)},
    ),
    "proximal-gradient": Ablation(
        "lasso, 1,000 × 5,000",
        lasso,
        {"jaxvi.methods.auto.proximal_gradient.applies": _returning(False)},
    ),
    "condensed": Ablation(
        "QP, 128 × (30, 5, 60)", lambda: qp_batch(128, 30, 5, 60), _NOT_CONDENSED
    ),
    "condensed-tall": Ablation(
        "QP, 8 × (30, 5, 600)", lambda: qp_batch(8, 30, 5, 600), _NOT_CONDENSED
    ),
    "batched-elimination": Ablation(
        "Cournot, 4,096 × n = 5",
        cournot_batch,
        {"jaxvi.linear.dense.solver_for": lambda matrix: lu.Factors.of(*lu.factor(matrix)).solve},
    ),
    "read-columns": Ablation(
        "family, 3 × n = 600",
        lambda: family(600, 1e-2, 3),
        {"jaxvi.linear.dense.free_block.columns_of": _by_products},
    ),
    "free-block": Ablation(
        "family, 3 × n = 600",
        lambda: family(600, 1e-2, 3),
        {_SIZES + "MAX_WHOLE_JACOBIAN_SIZE": np.inf},
    ),
    "gmres-first": Ablation(
        "family, n = 600, Algorithm 4",
        lambda: family(600, 1e-2, 1, method=jaxvi.NewtonDouglasRachford(), tol=1e-8),
        {"jaxvi.Dense.solve_well_conditioned": jaxvi.Dense.solve},
    ),
    "banded": Ablation("string, n = 5,000", string, {_SIZES + "MAX_BANDWIDTH": 0}),
    "krylov-first": Ablation(
        "obstacle, 128²", lambda: grid(128), {_SIZES + "KRYLOV_FIRST_SIZES": ()}
    ),
    "multigrid": Ablation(
        "obstacle, 400²", lambda: grid(400), {_SIZES + "MIN_MULTIGRID_SIZE": np.inf}
    ),
}


def check(result: jaxvi.Solution | list[jaxvi.Solution] | jax.Array) -> None:
    if isinstance(result, jax.Array):  # an application's, which is NaN after a failure
        if jnp.isnan(result).any():
            raise RuntimeError("a solve in the application did not converge")
        return
    for solution in result if isinstance(result, list) else [result]:
        solution.check()


def timer(ablation: Ablation, switched_off: bool) -> Callable[[], float]:
    """Each variant has a cache of its own, and so its own programs."""
    patches = {"jaxvi._call.prepare._programs": Cache()} | (
        ablation.patches if switched_off else {}
    )
    run = ablation.build()

    def seconds() -> float:
        with contextlib.ExitStack() as stack:
            for target, replacement in patches.items():
                stack.enter_context(mock.patch(target, replacement))
            elapsed, result = common.timed(run)
        check(result)
        return elapsed

    return seconds


def steps_with(table: tuple[Any, ...], solve: hard_problems.Solve) -> float:
    """Infinite if it fails."""
    with (
        mock.patch("jaxvi._call.prepare._programs", Cache()),
        mock.patch("jaxvi.methods.auto.TRANSITIONS", table),
    ):
        sol = solve()
    return int(sol.stats.newton_steps) if sol.converged else np.inf


def transitions() -> None:
    common.print_header("to", "from", "after", "problem", "steps", "without the row")
    for place in range(min(hard_problems.NEEDED_BY), len(TRANSITIONS)):
        row, (name, build) = TRANSITIONS[place], hard_problems.NEEDED_BY[place]
        others = TRANSITIONS[:place] + TRANSITIONS[place + 1 :]
        steps, without = (steps_with(table, build()) for table in (TRANSITIONS, others))
        after = "a failure" if row.after is None else row.after.name
        outcome = "unsolved" if without == np.inf else without
        common.print_row([row.to.name, row.start.name, after, name, steps, outcome])
        if not 2 * steps < without:
            raise AssertionError(f"{name} does not need row {place}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=[[], *ABLATIONS], metavar="NAME")
    parser.add_argument("--transitions", action="store_true", help="and no fast path")
    options = parser.parse_args()
    if options.transitions:
        transitions()
        return
    names = options.names or ABLATIONS
    common.keep_to_one_core()
    common.print_machine()
    one_market()()  # so that no first call pays for starting JAX
    common.print_header(
        "fast path", "workload", "warm", "switched off", "first call", "switched off"
    )
    for name in names:
        mock.patch.stopall()
        if name != "late-optimiser":
            common.optimise_at_once()
        timers = [timer(ABLATIONS[name], switched_off) for switched_off in (False, True)]
        first = [seconds() for seconds in timers]
        turns = [[seconds() for seconds in timers]]
        while len(turns) < 30 and np.sum(turns) < 5:
            turns.append([seconds() for seconds in timers])
        warm = np.median(turns, 0)
        cells = [[common.duration(on), f"× {off / on:.2f}"] for on, off in (warm, first)]
        common.print_row([name, ABLATIONS[name].workload, *cells[0], *cells[1]])


if __name__ == "__main__":
    main()
