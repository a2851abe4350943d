"""Ways to run many instances inside one compiled program, without waiting on the slowest.

Each schedule takes a `Batch` and returns the stacked solutions. They differ in speed and rounding.
A lane is the place of one instance among those that step together under `vmap`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, tree_where, where
from jaxvi._batch.instances import Batch, for_each, indices, put, take, true_first
from jaxvi._call.program import Answer, Inputs, Program
from jaxvi._iteration.loop import Loop
from jaxvi._iteration.state import FlatSolution, Outcome, State
from jaxvi._solution.info import Schedule
from jaxvi.linear import thresholds

MIN_LANES = 64  # LLVM unrolls narrower groups, which takes it long
#: The wide group steps until only this fraction of its lanes is active. Those go on separately.
_STRAGGLING_FRACTION = 1 / 32
#: While instances wait, the narrow group is refilled once only this fraction of it still steps.
_REFILL_FRACTION = 1 / 2


def choose_schedule(batch: Batch) -> Schedule:
    program = batch.program
    if not program.on_cpu:
        return Schedule.LOCKSTEP
    # Across lanes the arithmetic vectorises, which beats a kernel per instance unless f is affine.
    cheap = program.fits_one_kernel and program.traced.is_affine
    small = program.size <= (2 if cheap else thresholds.MAX_BATCHED_ELIMINATION_SIZE)
    return Schedule.LOCKSTEP if small and batch.lanes >= MIN_LANES else Schedule.SEQUENTIAL


def sequential(batch: Batch) -> FlatSolution:
    """For a CPU, once an instance is large enough to keep a core busy."""
    run = batch.program.jit(Program.run)
    return lax.map(lambda index: run(batch.select(index).inputs), indices(batch.size))


def lockstep(batch: Batch) -> FlatSolution:
    """A wide group takes Newton steps together. The instances that need more go on separately."""
    program, narrow_lanes = batch.program, batch.narrow_lanes

    def run_group(index: Array) -> FlatSolution:
        group = batch.select(index)
        stragglers = int(_STRAGGLING_FRACTION * group.size)
        paused = group.vmap(lambda inputs: program.loop(inputs).first(stragglers))
        if narrow_lanes == 1:
            outcomes = _rest_in_turn(group, paused)
        else:
            outcomes = lax.cond(
                jnp.any(paused.is_unfinished),
                lambda: _rest_in_a_narrow_group(group, paused, min(narrow_lanes, group.size)),
                lambda: paused.outcome,
            )
        return group.vmap(lambda inputs, end: program.loop(inputs).finish(end), outcomes)

    return _in_groups(run_group, batch)


def _rest_in_turn(group: Batch, paused: State) -> Outcome:
    def rest(lane: Array) -> Outcome:
        inputs = group.select(lane).inputs
        return group.program.run_maybe_fused(Loop.rest, inputs, take(paused, lane))

    return for_each(paused.is_unfinished, rest, paused.outcome)


class _NarrowGroup(NamedTuple):
    positions: Array  # (lanes,): of each lane's instance, in the queue
    is_new: Array  # (lanes,): whether that instance has yet to be loaded
    states: State
    outcomes: Outcome  # of the wide group
    goes_on: Array


def _rest_in_a_narrow_group(group: Batch, paused: State, lanes: int) -> Outcome:
    """The unfinished instances queue for a few lanes, in which the whole method runs.

    A spare lane holds a finished instance, so that f only ever sees an instance's own points.
    """
    queue, queue_length = true_first(paused.is_unfinished)

    def resume(inputs: Inputs, state: State) -> State:
        return group.program.loop(inputs).resume(state)

    def run_round(old: _NarrowGroup) -> _NarrowGroup:
        index, first_waiting = queue[old.positions], jnp.max(old.positions) + 1
        threshold = where(first_waiting < queue_length, int(_REFILL_FRACTION * lanes), 0)

        def run_lane(inputs: Inputs, is_new: Array, new: State, state: State) -> State:
            loop = group.program.loop(inputs)
            return loop.iterate(tree_where(is_new, loop.resume(new), state), threshold)

        now = group.select(index).vmap(run_lane, old.is_new, take(paused, index), old.states)
        next_positions = first_waiting + jnp.cumsum(~now.is_unfinished, dtype=jnp.int32) - 1
        is_new = ~now.is_unfinished & (next_positions < queue_length)
        return _NarrowGroup(
            positions=where(is_new, next_positions, old.positions),
            is_new=is_new,
            states=now,
            outcomes=put(old.outcomes, index, now.outcome),
            goes_on=jnp.any(is_new | now.is_unfinished),
        )

    positions = indices(lanes)
    first = _NarrowGroup(
        positions=positions,
        is_new=jnp.ones(lanes, bool),
        states=group.select(positions).vmap(resume, take(paused, positions)),
        outcomes=paused.outcome,
        goes_on=jnp.array(True),
    )
    return lax.while_loop(lambda narrow: narrow.goes_on, run_round, first).outcomes


def differentiable(batch: Batch, answers: Answer, converged: Array) -> Answer:
    """Attach the derivative rule, a group at a time so that its memory stays bounded."""
    if not isinstance(batch.size, int) or batch.size <= batch.lanes:
        return batch.vmap(batch.program.differentiable, answers, converged)

    @jax.checkpoint
    def attach(index: Array) -> Answer:
        own = take((answers, converged), index)
        return batch.select(index).vmap(batch.program.differentiable, *own)

    return _in_groups(attach, batch)


def _in_groups(fn: Callable[[Array], PyTree], batch: Batch) -> PyTree:
    """`fn(indices)` for even groups that fit the lanes. The last may reach past the end."""
    groups = -(-batch.size // batch.lanes)
    if groups == 1:
        return fn(indices(batch.size))
    results = lax.map(fn, indices(groups * -(-batch.size // groups)).reshape(groups, -1))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: batch.size], results)
