"""`Solution.check()` in a traced program: it raises when the program runs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxvi._arrays import i32
from jaxvi._solution.info import Info
from jaxvi._solution.messages import explain
from jaxvi._solution.status import Reason


class _Summary(NamedTuple):
    failures: Array
    instances: Array
    first: Array  # the flat index of the first failure
    info: Info  # of that instance


def raise_unless_converged(converged: Array, info: Info, dtype: np.dtype) -> None:
    """The callback is an effect, so it stays even if the result of `check()` is not used."""
    if converged.size == 0:
        return
    each = _Summary(i32(~converged), jnp.ones_like(converged, jnp.int32), 0 * i32(converged), info)
    summary = _over_batch(_merged(jax.tree.map(jnp.ravel, each)))
    callback = functools.partial(jax.debug.callback, functools.partial(_raise, dtype), summary)
    lax.cond(summary.failures > 0, callback, lambda: None)


def _merged(each: _Summary) -> _Summary:
    """One summary for those on axis 0."""
    index = lax.argmax(each.failures > 0, 0, jnp.int32)
    return _Summary(
        failures=jnp.sum(each.failures, dtype=jnp.int32),
        instances=jnp.sum(each.instances, dtype=jnp.int32),
        first=index * each.instances[0] + each.first[index],
        info=jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], each.info),
    )


@custom_vmap
def _over_batch(summary: _Summary) -> _Summary:
    """One summary for every enclosing `vmap`, which would otherwise call back for each lane."""
    return summary


@_over_batch.def_vmap
def _merge_lanes(size: int, batched: list[Any], summary: _Summary) -> tuple[_Summary, Any]:
    each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size,)), summary)
    merged = _merged(each) if size else jax.tree.map(lambda v: jnp.zeros((), v.dtype), each)
    return _over_batch(merged), jax.tree.map(lambda _: False, merged)


def _raise(dtype: np.dtype, summary: _Summary) -> None:
    failures, instances, first, info = jax.tree.map(lambda v: np.asarray(v).item(), summary)
    reason = Reason(info.reason).name
    where = (
        f"{failures:,} of {instances:,} solves failed, first number {first}"
        if instances > 1
        else "A solve failed"
    )
    raise RuntimeError(f"{where}, with {reason}. {explain(info, dtype)}")
