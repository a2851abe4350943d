"""Solving outside `jit`, where each part of the loop is compiled only once some instance needs it.

`Loop.first` ends most solves. After `Loop.resume`, the others take turns in `Loop.go_on`, which
holds the fallback phases, and `Loop.confirm`, which holds the thorough test.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, i32
from jaxvi._batch.instances import Batch, for_each, take
from jaxvi._batch.schedules import in_groups
from jaxvi._call.compile_time import SMALL_SIZE
from jaxvi._call.program import Inputs, Program
from jaxvi._iteration.loop import Loop
from jaxvi._iteration.state import Outcome, State
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule

_Stage = Callable[..., State | Outcome]


class _Paused(NamedTuple):
    state: State
    is_unfinished: Array


def starts_with_first(program: Program, is_batch: bool) -> bool:
    """Not if it would seldom be enough, or would print the steps of instances out of order."""
    if program.method.first_stage() is None or (is_batch and program.verbose):
        return False
    # With constraints or cones, Newton's method seldom finishes a large problem or a batch.
    is_hard = program.size > program.traced.primal_size or program.traced.has_curved_boundary
    return not (is_hard and (is_batch or program.size > SMALL_SIZE))


def solve_single(program: Program, inputs: Inputs) -> Solution:
    optimise = program.count_single_solve()

    def run(stage: _Stage, chosen: Any, *state: State) -> PyTree:
        return program.jit(
            _run_stage, stage, Schedule.SINGLE, optimise=optimise, donates=len(state)
        )(*state, inputs)

    return _drive(run, True, starts_with_first(program, is_batch=False))


def solve_in_stages(batch: Batch, wanted: slice, schedule: Schedule) -> Solution:
    """Only the solutions of the `wanted` instances mean anything."""
    program, is_wanted = batch.program, np.zeros(batch.size, bool)
    is_wanted[wanted] = True

    def run(stage: _Stage, chosen: Any, *states: State) -> PyTree:
        if stage is Loop.first and schedule == Schedule.LOCKSTEP:
            return program.jit(_first_in_lockstep, batch.batched)(batch.inputs)
        return program.jit(_in_turn, stage, schedule, batch.batched)(chosen, batch.inputs, *states)

    return _drive(run, is_wanted, starts_with_first(program, is_batch=True))


def _drive(run: Callable[..., Any], wanted: Any, in_stages: bool) -> Solution:
    """`run(stage, chosen, ...)` gives the solutions so far of the chosen instances."""
    if not in_stages:
        return run(Loop.whole, wanted)[0]
    solutions, paused = run(Loop.first, wanted)
    stage = Loop.resume
    while (chosen := wanted & np.asarray(paused.is_unfinished)).any():
        later, paused = run(stage, chosen, paused.state)
        solutions = _merged(solutions, chosen, later)
        stage = Loop.confirm if np.asarray(paused.state.is_undecided).any() else Loop.go_on
    return solutions


def _merged(earlier: Solution, chosen: np.ndarray, later: Solution) -> Solution:
    def select(old: Array, new: Array) -> np.ndarray:
        return np.where(chosen.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return later if chosen.all() else jax.tree.map(select, earlier, later)


def _with_solution(
    program: Program, stage: _Stage, schedule: Schedule, loop: Loop, *earlier: State
) -> tuple[Solution, _Paused | None]:
    end = stage(loop, *earlier)
    if isinstance(end, Outcome):
        return program.to_solution(loop.finish(end), schedule), None
    return program.to_solution(loop.finish(end.outcome), schedule), _Paused(end, end.is_unfinished)


def _run_stage(program: Program, stage: _Stage, schedule: Schedule, *arrays: Any) -> PyTree:
    return program.run_maybe_fused(
        partial(_with_solution, program, stage, schedule), arrays[-1], *arrays[:-1]
    )


def _first_in_lockstep(program: Program, batched: tuple[bool, ...], inputs: Inputs) -> PyTree:
    def run(inputs: Inputs) -> PyTree:
        return _with_solution(program, Loop.first, Schedule.LOCKSTEP, program.loop(inputs))

    batch = Batch(program, batched, inputs)
    return in_groups(lambda index: batch.select(index).vmap(run), batch)


def _in_turn(
    program: Program,
    stage: _Stage,
    schedule: Schedule,
    batched: tuple[bool, ...],
    chosen: Array,
    *arrays: Any,
) -> PyTree:
    batch, states = Batch(program, batched, arrays[0]), arrays[1:]
    run = program.jit(_run_stage, stage, schedule)

    def result_of(index: Array) -> PyTree:
        return run(*take(states, index), batch.select(index).inputs)

    types = jax.eval_shape(result_of, i32(0))
    zeros = jax.tree.map(lambda like: jnp.zeros((batch.size, *like.shape), like.dtype), types)
    return for_each(chosen, result_of, zeros)
