"""The history of a solve, stored or printed."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._solution import History, StepKind


def empty_history(length: int | None, like: Array) -> History | None:
    if length is None:
        return None
    blank = jnp.full(length, jnp.nan, like.dtype)
    return History(blank, blank, jnp.zeros(length, jnp.int32))


def with_entry(history: History | None, step: Array, entry: History) -> History | None:
    return history and jax.tree.map(
        lambda log, new: lax.dynamic_update_index_in_dim(log, new, step, 0), history, entry
    )


def print_row(solver: str, step: Array, entry: History, f_evals: Array) -> None:
    if entry.kind == StepKind.NONE:
        return
    if step == 0:
        titles = f"{'step':>5}  {'kind':<9}  {'residual':>9}  {'step size':>9}  {'f evals':>7}"
        print(f"{titles}  (linear solver: {solver})")
    kind = StepKind(int(entry.kind)).name.lower()
    print(
        f"{int(step):5}  {kind:<9}  {float(entry.residual):9.2e}  "
        f"{float(entry.step_size):9.3g}  {int(f_evals):7}",
        flush=True,
    )
