"""Solving outside `jit`, where each stage is compiled only once some instance needs it.

    first      `Loop.first`, which ends most solves
    confirm    the thorough test alone, if that is all that the unfinished instances seem to lack
    rest       the whole method

The state goes from one to the next packed, since each array costs microseconds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, i32
from jaxvi._backend.packing import pack, unpack
from jaxvi._batch.instances import Batch, for_each, take
from jaxvi._call.compile_time import SMALL_SIZE
from jaxvi._call.program import Inputs, Program
from jaxvi._iteration.loop import Loop
from jaxvi._iteration.state import FlatSolution, State
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule


class _Paused(NamedTuple):
    packed: PyTree  # the `State`
    is_unfinished: Array
    seems_solved: Array


def solve_single(program: Program, inputs: Inputs) -> Solution:
    optimise = program.count_single_solve()

    def run(stage: Callable[..., PyTree], chosen: Any, *state: PyTree) -> PyTree:
        return program.jit(stage, Schedule.SINGLE, optimise=optimise)(inputs, *state)

    skips_first = program.often_needs_fallback and program.size > SMALL_SIZE
    return _drive(program, run, True, skips_first)


def solve_sequentially(batch: Batch, wanted: slice) -> Solution:
    """The solutions of the `wanted` instances, among zeros for the others."""
    program, is_wanted = batch.program, np.zeros(batch.size, bool)
    is_wanted[wanted] = True

    def run(stage: Callable[..., PyTree], chosen: Any, *states: PyTree) -> PyTree:
        in_turn = program.jit(_in_turn, stage, batch.batched)
        return in_turn(chosen, batch.inputs, *states)

    # In stages, `verbose` would print an instance's later steps after those of the others.
    return _drive(program, run, is_wanted, program.often_needs_fallback or program.verbose)


def _drive(program: Program, run: Callable[..., Any], wanted: Any, skips_first: bool) -> Solution:
    """`run(stage, chosen, ...)` runs a stage for the chosen instances."""
    if skips_first or program.method.first_stage() is None:
        return run(_to_the_end, wanted)
    solutions, paused = run(_first, wanted)
    chosen = np.asarray(paused.is_unfinished)
    if chosen.any() and np.asarray(paused.seems_solved)[chosen].all():
        confirmed, paused = run(_confirm, chosen, paused.packed)
        solutions, chosen = _merged(solutions, chosen, confirmed), np.asarray(paused.is_unfinished)
    if chosen.any():
        solutions = _merged(solutions, chosen, run(_to_the_end, chosen, paused.packed))
    return solutions


def _merged(earlier: Solution, chosen: np.ndarray, later: Solution) -> Solution:
    def select(old: Array, new: Array) -> np.ndarray:
        return np.where(chosen.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return later if chosen.all() else jax.tree.map(select, earlier, later)


def _first(program: Program, schedule: Schedule, inputs: Inputs) -> tuple[Solution, _Paused]:
    flat, paused = program.run_maybe_fused(lambda loop: _pause(loop, loop.first()), inputs)
    return program.to_solution(flat, schedule), paused


def _confirm(
    program: Program, schedule: Schedule, inputs: Inputs, packed: PyTree
) -> tuple[Solution, _Paused]:
    def run(loop: Loop, packed: PyTree) -> tuple[FlatSolution, _Paused]:
        return _pause(loop, loop.confirm(_unpacked(loop, packed)))

    flat, paused = program.run_maybe_fused(run, inputs, packed)
    return program.to_solution(flat, schedule), paused


def _to_the_end(
    program: Program, schedule: Schedule, inputs: Inputs, packed: PyTree = None
) -> Solution:
    """From where an earlier stage has paused, or else from the start."""
    if packed is None:
        return program.to_solution(program.run(inputs), schedule)

    def run(loop: Loop, packed: PyTree) -> FlatSolution:
        return loop.finish(loop.rest(_unpacked(loop, packed)))

    return program.to_solution(program.run_maybe_fused(run, inputs, packed), schedule)


def _pause(loop: Loop, state: State) -> tuple[FlatSolution, _Paused]:
    paused = _Paused(pack(state), state.is_unfinished, state.seems_solved)
    return loop.finish(state.outcome), paused


def _unpacked(loop: Loop, packed: PyTree) -> State:
    return unpack(packed, jax.eval_shape(loop.first_stage().start))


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
