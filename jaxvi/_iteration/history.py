"""The history of a solve, stored or printed."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import dynamic_index, tree_where
from jaxvi._solution import History, StepKind
from jaxvi.methods.base import Details


def empty_history(length: int | None, like: Array) -> History | None:
    if length is None:
        return None
    blank = jnp.full(length, jnp.nan, like.dtype)
    return History(blank, blank, jnp.zeros(length, jnp.int32))


def with_entry(history: History | None, iteration: Array, entry: History) -> History | None:
    if history is None:
        return None
    return jax.tree.map(
        lambda log, new: lax.dynamic_update_index_in_dim(log, new, iteration, 0), history, entry
    )


def with_restart(
    history: History | None, iteration: Array, residual_norm: Array, kind: Array
) -> History | None:
    """A step after which the method restarted is stored with the residual of the new start."""
    if history is None:
        return None
    old = jax.tree.map(lambda log: dynamic_index(log, iteration), history)
    new = History(residual_norm, old.step_size, kind)
    return with_entry(history, iteration, tree_where(kind == int(StepKind.RESTART), new, old))


def print_step(
    solver: str,
    active: Array,
    iteration: Array,
    entry: History,
    f_evals: Array,
    details: Details | None,
) -> None:
    if not active:
        return
    if iteration == 0:
        print(
            f"{'step':>5}  {'phase':<17}  {'residual':>9}  {'step size':>9}  {'f evals':>7}  "
            f"{'mu':>9}  (linear solver: {solver})"
        )
    name, mu, note = StepKind(int(entry.kind)).name.lower(), None, ""
    if details is not None:
        name, mu, note = details.describe()
    row = (
        f"{int(iteration):5}  {name:<17}  {float(entry.residual):9.2e}  "
        f"{float(entry.step_size):9.3g}  {int(f_evals):7}  {'' if mu is None else f'{mu:.2e}':>9}"
    )
    print(row.rstrip(), flush=True)
    _print_note(note)


def print_restart(active: Array, details: Details) -> None:
    if active:
        _print_note(details.describe()[2])


def _print_note(note: str) -> None:
    if note:
        print(f"{'':5}  {note}", flush=True)
