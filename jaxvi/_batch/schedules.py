"""Ways to run many instances inside one compiled program, without waiting on the slowest.

Each schedule takes a `Batch` and returns the stacked solutions. They differ in speed and rounding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, i32, tree_where
from jaxvi._batch.instances import Batch, take
from jaxvi._call.program import needs_fallback
from jaxvi._iteration.loop import FlatSolution, Loop, State
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule
from jaxvi.linear import thresholds
from jaxvi.methods.base import RUNNING

_MIN_LANES = 64  # LLVM unrolls narrower groups, which takes it long


def choose_schedule(batch: Batch, platform: str) -> Schedule:
    if platform != "cpu":
        return Schedule.REFILL
    # Across lanes the arithmetic vectorises, which beats one kernel each unless f is affine.
    cheap = batch.program.fits_one_kernel and batch.program.traced.is_affine
    small = batch.program.size <= (2 if cheap else thresholds.MAX_BATCHED_ELIMINATION_SIZE)
    is_wide = batch.lanes(platform) >= _MIN_LANES
    return Schedule.LOCKSTEP if small and is_wide else Schedule.SEQUENTIAL


def run_schedule(schedule: Schedule, batch: Batch, lanes: int) -> FlatSolution:
    run = {Schedule.SEQUENTIAL: sequential, Schedule.LOCKSTEP: lockstep, Schedule.REFILL: refill}
    return run[schedule](batch, lanes)


def sequential(batch: Batch, lanes: int) -> FlatSolution:
    """For a CPU, once an instance is large enough to keep a core busy."""
    return lax.map(
        lambda index: batch.program.run(batch.select(index).inputs), _indices(batch.size)
    )


def lockstep(batch: Batch, lanes: int) -> FlatSolution:
    """For small instances on a CPU: a group steps together, and its stragglers are solved alone."""
    first_stage = batch.program.first_stage

    def run_group(index: Array) -> FlatSolution:
        group = batch.select(index)

        def finish_next(carry: tuple[FlatSolution, Array]) -> tuple[FlatSolution, Array]:
            solutions, unfinished = carry
            lane = lax.argmax(unfinished, 0, jnp.int32)
            solution = batch.program.run(group.select(lane).inputs)
            return _put(solutions, lane, solution), unfinished.at[lane].set(False)

        if first_stage is None:
            solutions = _step_together(group)
            unfinished = solutions.reason == RUNNING
        else:
            solutions = _step_together(group._replace(program=first_stage))
            unfinished = needs_fallback(solutions.reason, solutions.stats.newton_steps)
        return lax.while_loop(
            lambda carry: jnp.any(carry[1]), finish_next, (solutions, unfinished)
        )[0]

    return _in_groups(run_group, batch.size, lanes)


def _step_together(group: Batch) -> FlatSolution:
    """The solutions once only a few instances still run. Those have the reason `RUNNING`."""

    def run_round(carry: tuple[State, Array]) -> tuple[State, Array]:
        states = _advance(group, carry[0], i32(group.size // 64))
        return states, jnp.sum(states.reason == RUNNING, dtype=jnp.int32)

    start = group.vmap_loop(Loop.start), i32(group.size)
    states, _ = lax.while_loop(lambda carry: carry[1] > group.size // 16, run_round, start)
    return group.vmap_loop(Loop.finish, states)


def refill(batch: Batch, lanes: int) -> FlatSolution:
    """For an accelerator: run wide, and give the lanes that finish new instances."""
    size = batch.size

    def run_round(
        carry: tuple[Array, Array, State, FlatSolution],
    ) -> tuple[Array, Array, State, FlatSolution]:
        index, fresh, states, solutions = carry
        group, following = batch.select(index), jnp.max(index) + 1
        states = jax.vmap(tree_where)(fresh & (index < size), group.vmap_loop(Loop.start), states)
        states = _advance(group, states, jnp.where(following < size, 3 * lanes // 4, 0))
        done = (states.reason != RUNNING) & (index < size)
        solutions = _put(
            solutions, jnp.where(done, index, size), group.vmap_loop(Loop.finish, states)
        )
        index = jnp.where(done, following + jnp.cumsum(done, dtype=jnp.int32) - 1, index)
        return index, done, states, solutions

    def first_of_each() -> tuple[State, FlatSolution]:
        group = batch.select(_indices(lanes))
        states = group.vmap_loop(Loop.start)
        return states, group.vmap_loop(Loop.finish, states)

    states, solutions = jax.tree.map(jnp.zeros_like, jax.eval_shape(first_of_each))
    solutions = take(solutions, jnp.zeros(size, jnp.int32))
    start = _indices(lanes), jnp.ones(lanes, bool), states, solutions
    return lax.while_loop(lambda carry: jnp.any(carry[0] < size), run_round, start)[3]


def differentiable(batch: Batch, solutions: Solution, lanes: int) -> Solution:
    """Attach the derivative rule, a group at a time so that its memory stays bounded."""
    if batch.size <= lanes:
        return batch.vmap(batch.program.differentiable, solutions)

    @jax.checkpoint
    def attach(index: Array) -> Solution:
        return batch.select(index).vmap(batch.program.differentiable, take(solutions, index))

    return _in_groups(attach, batch.size, lanes)


def _in_groups(fn: Callable[[Array], PyTree], size: int, lanes: int) -> PyTree:
    results = lax.map(fn, _groups(size, lanes))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], results)


def _groups(size: int, lanes: int) -> Array:
    """Even rows of at most `lanes` indices. Some may lie past the end."""
    groups = -(-size // lanes)
    return _indices(groups * -(-size // groups)).reshape(groups, -1)


def _advance(group: Batch, states: State, few: Array) -> State:
    """Step until only a `few` lanes still would, then check the others."""

    def step(loop: Loop, state: State) -> State:
        return tree_where(state.is_stepping, loop.step(state), state)

    states = lax.while_loop(
        lambda states: jnp.sum(states.is_stepping, dtype=jnp.int32) > few,
        lambda states: group.vmap_loop(step, states),
        states,
    )
    return group.vmap_loop(Loop.check, states)


def _indices(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def _put(tree: PyTree, index: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, values)
