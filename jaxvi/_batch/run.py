"""Running a batch: its devices, its chunks and its derivatives."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxvi._arrays import is_staging, is_traced
from jaxvi._batch.chunks import run_in_chunks
from jaxvi._batch.derivative_rule import attach_to_many
from jaxvi._batch.devices import choose_placement, move_to_devices
from jaxvi._batch.instances import Batch
from jaxvi._batch.vmap_rule import solve_many
from jaxvi._solution import Solution


def run_batch(batch: Batch, devices: Sequence[Any] | None, progress: bool) -> Solution:
    program, batched, inputs = batch
    if batch.size == 0:
        types = jax.eval_shape(lambda: batch.vmap(program.solve))
        return jax.tree.map(jnp.zeros_like, types)
    values = batch._replace(inputs=inputs.without_derivatives())
    placement = choose_placement(values, devices)
    batch, values = (move_to_devices(part, placement) for part in (batch, values))
    if is_staging(values.inputs):
        solutions = program.jit(solve_many, batched, placement)(values.inputs)
    else:
        solutions = run_in_chunks(values, placement, progress)
    if is_traced(inputs.parameters):
        return attach_to_many(batch, placement, solutions)
    return solutions
