"""Running a batch: its devices, its schedule and its derivatives."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxvi._arrays import i32, is_staging, is_traced
from jaxvi._batch import schedules
from jaxvi._batch.chunks import run_in_chunks
from jaxvi._batch.devices import Placement, choose_placement, move_to_devices, shard_over
from jaxvi._batch.instances import Batch
from jaxvi._call.program import Inputs, Program
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule


def run_batch(batch: Batch, devices: Sequence[Any] | None, progress: bool) -> Solution:
    program, batched, inputs = batch.program, batch.batched, batch.inputs
    if batch.size == 0:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: batch.vmap(program.solve)))
    values = batch._replace(inputs=inputs.without_derivatives())
    placement = choose_placement(values, devices)
    batch, values = move_to_devices(batch, placement), move_to_devices(values, placement)
    schedule = schedules.choose_schedule(batch, placement.platform)
    if is_staging(values.inputs):
        solutions = program.jit(_run, batched, placement, schedule)(values.inputs)
    else:
        run = functools.partial(program.run_in_stages, _run, (batched, placement, schedule))
        solutions = run_in_chunks(run, values, placement, progress)
    if is_traced(inputs.parameters):
        return program.jit(_differentiable, batched, placement)(batch.inputs, solutions)
    return solutions


def _run(
    program: Program,
    batched: tuple[bool, ...],
    placement: Placement,
    schedule: Schedule,
    inputs: Inputs,
) -> Solution:
    def run_share(share: Batch) -> Solution:
        flat = schedules.run_schedule(schedule, share, share.lanes(placement.platform))
        return jax.vmap(program.to_solution, (0, None))(flat, i32(schedule))

    return shard_over(placement, run_share, Batch(program, batched, inputs))


def _differentiable(
    program: Program,
    batched: tuple[bool, ...],
    placement: Placement,
    inputs: Inputs,
    solutions: Solution,
) -> Solution:
    def attach(share: Batch, solutions: Solution) -> Solution:
        return schedules.differentiable(share, solutions, share.lanes(placement.platform))

    return shard_over(placement, attach, Batch(program, batched, inputs), solutions)
