"""Ways to run many instances inside one compiled program, without waiting on the slowest.

Each schedule takes a `Batch` and returns the stacked outcomes. They differ only in speed.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, i32, tree_where
from jaxvi._batch.instances import Batch, take
from jaxvi._call.program import Inputs, Program
from jaxvi._iteration.loop import FlatSolution, Loop, State
from jaxvi._jaxpr.fusability import try_fuse
from jaxvi._solution import Solution
from jaxvi.linear.dense import Dense
from jaxvi.linear.dense.lu import ELIMINATION_SIZE
from jaxvi.methods.abreast import NewtonAbreast
from jaxvi.methods.auto import NewtonAlone
from jaxvi.methods.base import NEEDS_FALLBACK, RUNNING

Schedule = Callable[[Batch, int], FlatSolution]

_MIN_LANES = 64  # LLVM unrolls narrower groups, which takes it long
_KERNEL_LANES = 128


def choose_schedule(batch: Batch, platform: str) -> Schedule:
    if platform != "cpu":
        return refill
    # Across lanes the arithmetic vectorises, which beats one kernel unless f is affine.
    cheap = batch.program.max_fused_batch and batch.program.traced.is_affine
    tiny = batch.program.size <= (2 if cheap else ELIMINATION_SIZE)
    return lockstep if tiny and batch.lanes(platform) >= _MIN_LANES else sequential


def sequential(batch: Batch, lanes: int) -> FlatSolution:
    """For a CPU, once an instance is large enough to keep a core busy."""
    return lax.map(
        lambda index: batch.program.run(batch.select(index).inputs), _indices(batch.size)
    )


def lockstep(batch: Batch, lanes: int) -> FlatSolution:
    """For tiny instances on a CPU: a group steps together, and its stragglers are solved alone."""
    first = batch._replace(program=_for_lockstep(batch.program))

    def together(inputs: Inputs, fused: bool = False) -> tuple[FlatSolution, Array]:
        return _step_together(first._replace(inputs=inputs, fused=fused))

    narrow, kernel = min(lanes, batch.program.max_fused_batch, _KERNEL_LANES), None
    if narrow >= _MIN_LANES:
        like = batch.select(_groups(batch.size, narrow)[0]).inputs
        kernel = try_fuse(functools.partial(together, fused=True), like)

    def run_group(index: Array) -> FlatSolution:
        group = batch.select(index)

        def finish_next(carry: tuple[FlatSolution, Array]) -> tuple[FlatSolution, Array]:
            outcomes, waiting = carry
            lane = lax.argmax(waiting, 0, jnp.int32)
            outcome = batch.program.run(group.select(lane).inputs)
            return _put(outcomes, lane, outcome), waiting.at[lane].set(False)

        start = (kernel or together)(group.inputs)
        return lax.while_loop(lambda carry: jnp.any(carry[1]), finish_next, start)[0]

    return _in_groups(run_group, batch.size, narrow if kernel else lanes)


def _step_together(group: Batch) -> tuple[FlatSolution, Array]:
    """The outcomes once only a few instances still run, and which are unfinished."""

    def run_round(carry: tuple[State, Array]) -> tuple[State, Array]:
        states = _advance(group, carry[0], i32(group.size // 64))
        return states, jnp.sum(states.status == RUNNING, dtype=jnp.int32)

    start = group.vmap_loop(Loop.start), i32(group.size)
    states, _ = lax.while_loop(lambda carry: carry[1] > group.size // 16, run_round, start)
    unfinished = (states.status == RUNNING) | (states.status == NEEDS_FALLBACK)
    return group.vmap_loop(Loop.outcome, states), unfinished


def _for_lockstep(program: Program) -> Program:
    first = program.first_stage or program
    if isinstance(first.method, NewtonAlone) and isinstance(first.linear, Dense):
        return dataclasses.replace(first, method=NewtonAbreast(gamma=first.method.gamma))
    return first


def refill(batch: Batch, lanes: int) -> FlatSolution:
    """For an accelerator: run wide, and give the lanes that finish new instances."""
    size = batch.size

    def run_round(
        carry: tuple[Array, Array, State, FlatSolution],
    ) -> tuple[Array, Array, State, FlatSolution]:
        index, fresh, states, outcomes = carry
        group, following = batch.select(index), jnp.max(index) + 1
        states = jax.vmap(tree_where)(fresh & (index < size), group.vmap_loop(Loop.start), states)
        states = _advance(group, states, jnp.where(following < size, 3 * lanes // 4, 0))
        done = (states.status != RUNNING) & (index < size)
        outcomes = _put(
            outcomes, jnp.where(done, index, size), group.vmap_loop(Loop.outcome, states)
        )
        index = jnp.where(done, following + jnp.cumsum(done, dtype=jnp.int32) - 1, index)
        return index, done, states, outcomes

    def first_of_each() -> tuple[State, FlatSolution]:
        group = batch.select(_indices(lanes))
        states = group.vmap_loop(Loop.start)
        return states, group.vmap_loop(Loop.outcome, states)

    states, outcomes = jax.tree.map(jnp.zeros_like, jax.eval_shape(first_of_each))
    outcomes = take(outcomes, jnp.zeros(size, jnp.int32))
    start = _indices(lanes), jnp.ones(lanes, bool), states, outcomes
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
    """Step until only a `few` lanes still would, then judge the others."""

    def step(loop: Loop, state: State) -> State:
        return tree_where(state.is_stepping, loop.step(state), state)

    def judge(loop: Loop, state: State) -> State:
        return loop.judge(state)

    states = lax.while_loop(
        lambda states: jnp.sum(states.is_stepping, dtype=jnp.int32) > few,
        lambda states: group.vmap_loop(step, states),
        states,
    )
    return group.vmap_loop(judge, states)


def _indices(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def _put(tree: PyTree, index: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, values)
