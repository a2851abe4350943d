"""Solving outside `jit`, where `Loop.rest` is compiled only once some instance needs it.

The state goes from `Loop.first` to `Loop.rest` packed, since each array costs microseconds.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, i32
from jaxvi._backend.packing import pack, unpack
from jaxvi._batch.instances import Batch, for_each, take
from jaxvi._call.compile_time import SMALL_SIZE
from jaxvi._call.program import Inputs, Program
from jaxvi._iteration.loop import FlatSolution, Loop, State
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule


def solve_single(program: Program, inputs: Inputs) -> Solution:
    optimise = program.count_single_solve()

    def run(stage: Callable[..., PyTree], chosen: Any, *state: PyTree) -> PyTree:
        return program.jit(stage, Schedule.SINGLE, eager=True, optimise=optimise)(inputs, *state)

    skips_first = program.often_needs_fallback and program.size > SMALL_SIZE
    return _drive(program, run, True, skips_first)


def solve_sequentially(batch: Batch, wanted: slice) -> Solution:
    """The solutions of the `wanted` instances, among zeros for the others."""
    program, is_wanted = batch.program, np.zeros(batch.size, bool)
    is_wanted[wanted] = True

    def run(stage: Callable[..., PyTree], chosen: Any, *states: PyTree) -> PyTree:
        in_turn = program.jit(_in_turn, stage, batch.batched, eager=True)
        return in_turn(chosen, batch.inputs, *states)

    # In stages, `verbose` would print an instance's later steps after those of the others.
    return _drive(program, run, is_wanted, program.often_needs_fallback or program.verbose)


def _drive(program: Program, run: Callable[..., Any], wanted: Any, skips_first: bool) -> Solution:
    """`run(stage, chosen, ...)` runs a stage for the chosen instances."""
    if skips_first or program.method.first_stage() is None:
        return run(_to_the_end, wanted)
    solutions, states, is_unfinished = run(_first, wanted)
    if not (chosen := np.asarray(is_unfinished)).any():
        return solutions
    later = run(_to_the_end, chosen, states)

    def merged(first: Array, second: Array) -> np.ndarray:
        return np.where(chosen.reshape(-1, *[1] * (first.ndim - 1)), second, first)

    return later if chosen.all() else jax.tree.map(merged, solutions, later)


def _first(program: Program, schedule: Schedule, inputs: Inputs) -> tuple[Solution, PyTree, Array]:
    """The solution so far, the state, and whether `_to_the_end` must go on from that."""

    def run(loop: Loop) -> tuple[FlatSolution, PyTree, Array]:
        state = loop.first()
        return loop.finish(loop.outcome(state)), pack(state), state.is_unfinished

    flat, state, is_unfinished = program.run_maybe_fused(run, inputs)
    return program.to_solution(flat, schedule), state, is_unfinished


def _to_the_end(
    program: Program, schedule: Schedule, inputs: Inputs, packed: PyTree = None
) -> Solution:
    """From a state of `_first`, or else from the start."""
    if packed is None:
        return program.to_solution(program.run(inputs), schedule)

    def run(loop: Loop, packed: PyTree) -> FlatSolution:
        like: State = jax.eval_shape(loop.first_stage().start)
        return loop.finish(loop.rest(unpack(packed, like)))

    return program.to_solution(program.run_maybe_fused(run, inputs, packed), schedule)


def _in_turn(
    program: Program,
    stage: Callable[..., PyTree],
    batched: tuple[bool, ...],
    chosen: Array,
    inputs: Inputs,
    *states: PyTree,
) -> PyTree:
    batch, run = Batch(program, batched, inputs), program.jit(stage, Schedule.SEQUENTIAL)

    def result_of(index: Array) -> PyTree:
        return run(batch.select(index).inputs, *take(states, index))

    types = jax.eval_shape(result_of, i32(0))
    zeros = jax.tree.map(lambda like: jnp.zeros((batch.size, *like.shape), like.dtype), types)
    return for_each(chosen, result_of, zeros)
