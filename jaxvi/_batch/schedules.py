"""Ways to run many instances inside one compiled program, without waiting on the slowest.

Each schedule takes a `Batch` and returns the stacked solutions. They differ in speed and rounding.
A lane is the place of one instance among those that step together under `vmap`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree
from jaxvi._backend.control_flow import once_if
from jaxvi._batch.instances import Batch, for_each, indices, put, take, true_first
from jaxvi._call.program import Answer, Program
from jaxvi._iteration.loop import Loop
from jaxvi._iteration.state import FlatSolution, Outcome, State
from jaxvi._solution.info import Schedule
from jaxvi.linear import thresholds

MIN_LANES = 64  # LLVM unrolls narrower groups, which takes it long
#: On a CPU, a group steps until only this fraction of it is active. Those go on one by one.
_STRAGGLING_FRACTION = 1 / 32
#: On an accelerator, setting up a narrow group costs about this many steps of the wide one.
_PATIENCE = 2


def choose_schedule(batch: Batch) -> Schedule:
    program = batch.program
    if not program.on_cpu:
        return Schedule.LOCKSTEP if batch.can_vmap else Schedule.SEQUENTIAL
    # Across lanes the arithmetic vectorises, which beats a kernel per instance unless f is affine.
    cheap = program.fits_one_kernel and program.traced.is_affine
    small = program.size <= (2 if cheap else thresholds.MAX_BATCHED_ELIMINATION_SIZE)
    return Schedule.LOCKSTEP if small and batch.lanes >= MIN_LANES else Schedule.SEQUENTIAL


def sequential(batch: Batch) -> FlatSolution:
    """For a CPU, once an instance is large enough to keep a core busy."""
    run = batch.program.jit(Program.run)
    return lax.map(lambda index: run(batch.select(index).inputs), indices(batch.size))


def lockstep(batch: Batch) -> FlatSolution:
    """A group runs `Loop.first` together. The instances that need more then go on."""
    program, in_turn = batch.program, batch.narrow_lanes == 1

    def run_group(index: Array) -> FlatSolution:
        group = batch.select(index)
        stragglers = int(_STRAGGLING_FRACTION * group.size) if in_turn else batch.narrow_lanes // 2
        patience = 0 if in_turn else _PATIENCE
        paused = group.vmap(lambda inputs: program.loop(inputs).first(stragglers, patience))
        ends = (_rest_in_turn if in_turn else _rest_together)(group, paused)
        return group.vmap(lambda inputs, end: program.loop(inputs).finish(end), ends)

    return in_groups(run_group, batch)


def _rest_in_turn(group: Batch, paused: State) -> Outcome:
    def rest(lane: Array) -> Outcome:
        inputs = group.select(lane).inputs
        return group.program.run_maybe_fused(Loop.rest, inputs, take(paused, lane))

    return for_each(paused.is_unfinished, rest, paused.outcome)


def _rest_together(group: Batch, paused: State) -> Outcome:
    """For an accelerator: at full width, until the unfinished instances fit a narrow group."""
    loop, lanes = group.program.loop, group.narrow_lanes

    def iterate(batch: Batch, states: State, stragglers: int) -> State:
        return batch.vmap(lambda own, state: loop(own).iterate(state, stragglers), states)

    def rest() -> Outcome:
        states = group.vmap(lambda own, state: loop(own).resume(state), paused)
        is_crowded = jnp.sum(states.is_unfinished) > lanes
        states = once_if(is_crowded, lambda states: iterate(group, states, lanes), states)
        if lanes == 0:
            return states.outcome
        index = true_first(states.is_unfinished)[0][:lanes]
        ends = iterate(group.select(index), take(states, index), 0)
        return put(states.outcome, index, ends.outcome)

    return lax.cond(jnp.any(paused.is_unfinished), rest, lambda: paused.outcome)


def differentiable(batch: Batch, answers: Answer, converged: Array) -> Answer:
    """Attach the derivative rule, a group at a time so that its memory stays bounded."""
    rule = batch.program.differentiable
    if not isinstance(batch.size, int) or (batch.can_vmap and batch.size <= batch.lanes):
        return batch.vmap(rule, answers, converged)

    @jax.checkpoint
    def attach(index: Array) -> Answer:
        chosen, own = batch.select(index), take((answers, converged), index)
        return chosen.vmap(rule, *own) if batch.can_vmap else rule(chosen.inputs, *own)

    return in_groups(attach, batch) if batch.can_vmap else lax.map(attach, indices(batch.size))


def in_groups(fn: Callable[[Array], PyTree], batch: Batch) -> PyTree:
    """`fn(indices)` for even groups that fit the lanes. The last may reach past the end."""
    groups = -(-batch.size // batch.lanes)
    if groups == 1:
        return fn(indices(batch.size))
    results = lax.map(fn, indices(groups * -(-batch.size // groups)).reshape(groups, -1))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: batch.size], results)
