"""The README's example, called again and again outside `jit`: mostly the time spent in Python.

python bench/repeated_calls.py
"""

import functools
from collections.abc import Callable

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxvi

CALLS = 50


def f(x: Array, cost: Array) -> Array:
    return cost - (12 - x.sum()) + x


def repeated(function: Callable[..., Array]) -> Callable[[], list[Array]]:
    q, x0, cost = jaxvi.NonNegative(), jnp.ones(3), jnp.array([1.0, 2.0, 9.0])
    return lambda: [jaxvi.solve(function, q, x0, args=(cost,)).x for _ in range(CALLS)]


def main() -> None:
    common.keep_to_one_core()
    common.print_machine()
    common.print_header("f", "each call", "error")
    functions = {"plain": f, "`jax.jit(f)`": jax.jit(f)}
    timers = [functools.partial(common.warm, repeated(each)) for each in functions.values()]
    for name, seconds, solutions in zip(functions, *common.in_turns(timers), strict=True):
        error = np.abs(np.array(solutions) - [4, 3, 0]).max()
        common.print_row([name, common.duration(seconds / CALLS), f"{error:.0e}"])


if __name__ == "__main__":
    main()
