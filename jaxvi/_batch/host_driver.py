"""Solving outside `jit`, where each stage is compiled only once some instance needs it.

`Loop.first` ends most solves. `Loop.confirm` follows if the unfinished instances seem to lack only
the thorough test, and `Loop.rest` holds the whole method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, i32
from jaxvi._batch.instances import Batch, for_each, take
from jaxvi._call.compile_time import SMALL_SIZE
from jaxvi._call.program import Inputs, Program
from jaxvi._iteration.loop import Loop
from jaxvi._iteration.state import FlatSolution, Outcome, State
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule

_Stage = Callable[..., State | Outcome]


class _Paused(NamedTuple):
    state: State
    is_unfinished: Array
    seems_solved: Array


def solve_single(program: Program, inputs: Inputs) -> Solution:
    optimise = program.count_single_solve()

    def run(stage: _Stage, chosen: Any, *state: State) -> PyTree:
        return program.jit(_run_stage, stage, Schedule.SINGLE, optimise=optimise)(inputs, *state)

    return _drive(program, run, True, program.often_needs_fallback and program.size > SMALL_SIZE)


def solve_sequentially(batch: Batch, wanted: slice) -> Solution:
    """The solutions of the `wanted` instances, among zeros for the others."""
    program, is_wanted = batch.program, np.zeros(batch.size, bool)
    is_wanted[wanted] = True

    def run(stage: _Stage, chosen: Any, *states: State) -> PyTree:
        return program.jit(_in_turn, stage, batch.batched)(chosen, batch.inputs, *states)

    # In stages, `verbose` would print an instance's later steps after those of the others.
    return _drive(program, run, is_wanted, program.often_needs_fallback or program.verbose)


def _drive(program: Program, run: Callable[..., Any], wanted: Any, skips_first: bool) -> Solution:
    """`run(stage, chosen, ...)` gives the solutions so far of the chosen instances."""
    if skips_first or program.method.first_stage() is None:
        return run(Loop.whole, wanted)[0]
    solutions, paused = run(Loop.first, wanted)
    chosen = np.asarray(paused.is_unfinished)
    # Once the rest has been compiled, a smaller program would save no wait.
    if chosen.any() and not program.has_run_rest and np.asarray(paused.seems_solved)[chosen].all():
        confirmed, paused = run(Loop.confirm, chosen, paused.state)
        solutions, chosen = _merged(solutions, chosen, confirmed), np.asarray(paused.is_unfinished)
    if chosen.any():
        program.has_run_rest = True
        solutions = _merged(solutions, chosen, run(Loop.rest, chosen, paused.state)[0])
    return solutions


def _merged(earlier: Solution, chosen: np.ndarray, later: Solution) -> Solution:
    def select(old: Array, new: Array) -> np.ndarray:
        return np.where(chosen.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return later if chosen.all() else jax.tree.map(select, earlier, later)


def _run_stage(
    program: Program, stage: _Stage, schedule: Schedule, inputs: Inputs, *earlier: State
) -> tuple[Solution, _Paused | None]:
    def run(loop: Loop, *earlier: State) -> tuple[FlatSolution, _Paused | None]:
        end = stage(loop, *earlier)
        if isinstance(end, Outcome):
            return loop.finish(end), None
        return loop.finish(end.outcome), _Paused(end, end.is_unfinished, end.seems_solved)

    flat, paused = program.run_maybe_fused(run, inputs, *earlier)
    return program.to_solution(flat, schedule), paused


def _in_turn(
    program: Program, stage: _Stage, batched: tuple[bool, ...], chosen: Array, *arrays: Any
) -> PyTree:
    batch, states = Batch(program, batched, arrays[0]), arrays[1:]
    run = program.jit(_run_stage, stage, Schedule.SEQUENTIAL)

    def result_of(index: Array) -> PyTree:
        return run(batch.select(index).inputs, *take(states, index))

    types = jax.eval_shape(result_of, i32(0))
    zeros = jax.tree.map(lambda like: jnp.zeros((batch.size, *like.shape), like.dtype), types)
    return for_each(chosen, result_of, zeros)
