"""`python -m jaxvi`: the paper's two markets, then a batch of its random problems."""

import argparse
import functools
import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from jaxvi._call.compile_time import unoptimised
from jaxvi.methods.base import Method
from jaxvi.problems import Instance

METHODS: dict[str, Method] = {
    "auto": jaxvi.Auto(),
    "proximal-newton": jaxvi.ProximalNewton(),
    "newton": jaxvi.Newton(),
    "line-search-newton": jaxvi.LineSearchNewton(),
    "hybrid-fb": jaxvi.HybridNewton(jaxvi.ForwardBackward()),
    "hybrid-dr": jaxvi.HybridNewton(jaxvi.DouglasRachford()),
    "hybrid-pp": jaxvi.HybridNewton(jaxvi.ProjectionProximal()),
    "newton-dr": jaxvi.NewtonDouglasRachford(),
    "forward-backward": jaxvi.ForwardBackward(),
    "douglas-rachford": jaxvi.DouglasRachford(),
    "projection-proximal": jaxvi.ProjectionProximal(),
}
_TOLERANCE = 1e-8
_STEPS_TO_COMPILE = 6  # enough for `Auto` to find if it needs its later phases
_BYTES_AT_ONCE = 2**28  # of generated instances
_RUN_ONCE = unoptimised()  # so the optimiser would not pay


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _between(kind: type, least: float, most: float, wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if least <= kind(text) <= most:
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="python -m jaxvi",
        description="Solve the two Cournot markets of Gfrerer, Outrata and Valdman, then a batch "
        "of their random problems. Exits with 1 if anything is left unsolved.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    size = _between(int, 1, 16_384, "an integer from 1 to 16384")
    count = _between(int, 1, math.inf, "a positive integer")
    positive = _between(float, sys.float_info.min, sys.float_info.max, "a positive number")
    seed = _between(int, 0, 2**63 - 1, "an integer from 0 to 2^63 - 1")
    parser.add_argument("--n", "-n", type=size, default=50, help="unknowns in each instance")
    parser.add_argument("--beta", type=positive, default=0.01, help="smaller is harder")
    parser.add_argument("--count", type=count, default=1000, help="random instances")
    parser.add_argument(
        "--method", choices=METHODS, default="auto", metavar="NAME", help=", ".join(METHODS)
    )
    parser.add_argument("--seed", type=seed, default=0, help="of the random instances")
    return parser.parse_args(argv)


def _say(activity: str) -> None:
    """On the error stream, so that the results can be piped."""
    sys.stdout.flush()
    print(f"[{activity} ...]", file=sys.stderr, flush=True)


@functools.partial(jax.jit, compiler_options=_RUN_ONCE)
def _market_figures(market: Instance, x: jax.Array) -> tuple[jax.Array, ...]:
    """Each firm's objective and cost of change, and the least eigenvalue."""
    change = market.q.weight * jnp.abs(x - market.q.center)
    return market.args[0].losses(x) + change, change, jaxvi.problems.diagnostics(market, x).mu_f


def _print_markets() -> bool:
    print("Table 1: Cournot-Nash equilibria with costs of change (Algorithm 1, gamma = 1)")
    print(f"{'firm':>26}" + "".join(f"{firm:10}" for firm in range(1, 6)))
    solved = True
    for name in ("convex", "concave"):
        market = jaxvi.problems.cournot(concave=name == "concave")
        _say(f"compiling and solving the {name} market")
        sol = jaxvi.solve(*market, method=jaxvi.Newton(gamma=1), tol=1e-10)
        objectives, change, least = jax.device_get(_market_figures(market, sol.x))
        rows = {"strategies": np.asarray(sol.x), "objectives": objectives, "cost of change": change}
        for index, (label, values) in enumerate(rows.items()):
            print(f"{'' if index else name:10}{label:16}" + "".join(f"{v:10.3f}" for v in values))
        print(f"{'':10}{sol.stats.newton_steps} steps; least eigenvalue {least:.6f}")
        solved &= bool(sol.converged)
    return solved


def _print_batch(options: argparse.Namespace) -> bool:
    n, total = options.n, options.count
    print(f"\n{total:,} random instances: n = {n}, beta = {options.beta:g}, {options.method}")
    family = jax.vmap(lambda key: jaxvi.problems.random_family(key, n, options.beta))
    draw = jax.jit(family, compiler_options=_RUN_ONCE)
    solve = functools.partial(
        jaxvi.solve_batch, in_axes=(0, 0, 0), method=METHODS[options.method], tol=_TOLERANCE
    )
    keys = jax.random.split(jax.random.key(options.seed), total)
    rounds = math.ceil(total / max(1, _BYTES_AT_ONCE // (16 * n * (n + 20))))
    pieces, compiled, seconds = [], set(), 0.0
    for share in np.array_split(np.arange(total), rounds):
        _say(f"drawing instances {share[0] + 1:,} to {share[-1] + 1:,}")
        instances = draw(keys[share])
        if len(share) not in compiled:  # a first run compiles what these need, and is not timed
            _say("compiling the solver; JAX_COMPILATION_CACHE_DIR would keep it for the next run")
            jax.block_until_ready(solve(*instances, max_steps=_STEPS_TO_COMPILE))
            compiled.add(len(share))
        jax.block_until_ready(instances)
        began = time.perf_counter()
        pieces.append(jax.block_until_ready(solve(*instances, progress=True)))
        seconds += time.perf_counter() - began
    sols = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    solved, device = int(sols.converged.sum()), jax.devices()[0]
    print(f"solved          {solved:,} of {total:,} ({solved / total:.1%}) to {_TOLERANCE:g}")
    print(f"worst residual  {sols.residual.max():.2e}")
    print(f"Newton steps    {sols.stats.newton_steps.mean():.1f} on average")
    print(f"throughput      {total / seconds:,.1f} instances/s, compilation apart")
    print(f"device          {device.platform} ({device.device_kind})")
    if solved < total:
        print(sols.message, file=sys.stderr)
    return solved == total


def main(argv: Sequence[str] | None = None) -> int:
    options = _parse(argv)
    with jax.enable_x64(True):
        results = _print_markets(), _print_batch(options)
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
