"""Ways to run many instances inside one compiled program, without waiting on the slowest.

Each schedule takes a `Batch` and returns the stacked outcomes. They differ only in speed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import PyTree, count, select
from jaxvi._call.program import Inputs, Program
from jaxvi._iteration.loop import Loop, Outcome, State
from jaxvi._solution import Solution
from jaxvi.linear.lu import ELIMINATION_SIZE
from jaxvi.methods.base import RUNNING

_CPU_LANES = 256
_CPU_BYTES = 2**25
_ACCELERATOR_LANES = 2**15
_ACCELERATOR_BYTES = 2**30


class Batch(NamedTuple):
    program: Program
    batched: tuple[bool, ...]  # for each leaf of `inputs`: whether axis 0 runs over instances
    inputs: Inputs

    @property
    def size(self) -> int:
        return len(self._own_leaves()[0])

    @property
    def instance_bytes(self) -> int:
        """The size of one instance's own inputs."""
        return sum(leaf.size * leaf.dtype.itemsize for leaf in self._own_leaves()) // self.size

    def per_leaf(self, own: Any, shared: Any) -> Inputs:
        structure = jax.tree.structure(self.inputs)
        return jax.tree.unflatten(structure, [own if flag else shared for flag in self.batched])

    def transform(
        self, own: Callable[[Any], Any], shared: Callable[[Any], Any] | None = None
    ) -> "Batch":
        leaves, structure = jax.tree.flatten(self.inputs)
        leaves = [
            own(leaf) if flag else leaf if shared is None else shared(leaf)
            for leaf, flag in zip(leaves, self.batched, strict=True)
        ]
        return self._replace(inputs=jax.tree.unflatten(structure, leaves))

    def take(self, index: Array) -> "Batch":
        return self.transform(lambda leaf: _take(leaf, index))

    def loop(self, index: Array) -> Loop:
        return self.program.loop(self.take(index).inputs)

    def vmap(self, fn: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        """`fn(inputs, *rest)` for every instance at once."""
        axes = self.per_leaf(0, None), *[0] * len(stacked)
        return jax.vmap(fn, axes)(self.inputs, *stacked)

    def vmap_loop(self, fn: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        return self.vmap(lambda inputs, *rest: fn(self.program.loop(inputs), *rest), *stacked)

    def lanes(self, platform: str) -> int:
        """How many instances to hold at once."""
        model = self.program.model
        working = model.linear.working_numbers(model.layout.size) * model.dtype.itemsize
        cpu = platform == "cpu"
        fit = (_CPU_BYTES if cpu else _ACCELERATOR_BYTES) // (working + self.instance_bytes)
        return max(1, min(self.size, fit, _CPU_LANES if cpu else _ACCELERATOR_LANES))

    def _own_leaves(self) -> list[Any]:
        leaves = jax.tree.leaves(self.inputs)
        return [leaf for leaf, flag in zip(leaves, self.batched, strict=True) if flag]


Schedule = Callable[[Batch, int], Outcome]


def choose_schedule(batch: Batch, platform: str) -> Schedule:
    if platform != "cpu":
        return refill
    tiny = batch.program.model.layout.size <= ELIMINATION_SIZE
    return lockstep if tiny and batch.lanes(platform) >= 64 else one_by_one


def one_by_one(batch: Batch, lanes: int) -> Outcome:
    """For a CPU, once an instance is large enough to keep a core busy."""
    return lax.map(lambda index: batch.loop(index).run(), _indices(batch.size))


def lockstep(batch: Batch, lanes: int) -> Outcome:
    """For tiny instances on a CPU: a group steps together, and its stragglers finish alone."""

    def run_group(index: Array) -> Outcome:
        group = batch.take(index)
        states = _advance(group, group.vmap_loop(Loop.start), count(lanes // 16))
        unfinished = states.status == RUNNING

        def finish_next(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
            outcomes, waiting = carry
            lane = lax.argmax(waiting, 0, jnp.int32)
            outcome = group.loop(lane).run(_take(states, lane))
            return _put(outcomes, lane, outcome), waiting.at[lane].set(False)

        start = Loop.outcome(states), unfinished
        return lax.while_loop(lambda carry: jnp.any(carry[1]), finish_next, start)[0]

    return _in_groups(run_group, batch.size, lanes)


def refill(batch: Batch, lanes: int) -> Outcome:
    """For an accelerator: run wide, and give the lanes that finish new instances."""
    size = batch.size

    def run_round(
        carry: tuple[Array, Array, State, Outcome],
    ) -> tuple[Array, Array, State, Outcome]:
        index, fresh, states, outcomes = carry
        group, following = batch.take(index), jnp.max(index) + 1
        states = jax.vmap(select)(fresh & (index < size), group.vmap_loop(Loop.start), states)
        states = _advance(group, states, jnp.where(following < size, 3 * lanes // 4, 0))
        done = (states.status != RUNNING) & (index < size)
        outcomes = _put(outcomes, jnp.where(done, index, size), Loop.outcome(states))
        index = jnp.where(done, following + jnp.cumsum(done, dtype=jnp.int32) - 1, index)
        return index, done, states, outcomes

    shapes = jax.eval_shape(lambda: batch.take(_indices(lanes)).vmap_loop(Loop.start))
    states = jax.tree.map(jnp.zeros_like, shapes)
    outcomes = _take(Loop.outcome(states), jnp.zeros(size, jnp.int32))
    start = _indices(lanes), jnp.ones(lanes, bool), states, outcomes
    return lax.while_loop(lambda carry: jnp.any(carry[0] < size), run_round, start)[3]


def differentiable(batch: Batch, solutions: Solution, lanes: int) -> Solution:
    """Attach the derivative rule, a group at a time so that its memory stays bounded."""
    if batch.size <= lanes:
        return batch.vmap(batch.program.differentiable, solutions)

    @jax.checkpoint
    def attach(index: Array) -> Solution:
        return batch.take(index).vmap(batch.program.differentiable, _take(solutions, index))

    return _in_groups(attach, batch.size, lanes)


def _in_groups(fn: Callable[[Array], PyTree], size: int, lanes: int) -> PyTree:
    """Apply `fn` to even groups of at most `lanes` indices. Some may lie past the end."""
    groups = -(-size // lanes)
    width = -(-size // groups)
    results = lax.map(fn, _indices(groups * width).reshape(groups, width))
    return jax.tree.map(lambda leaf: leaf.reshape(groups * width, *leaf.shape[2:])[:size], results)


def _advance(group: Batch, states: State, few: Array) -> State:
    """Step until only a `few` lanes still would, then judge the others."""

    def step(loop: Loop, state: State) -> State:
        return select(state.is_stepping, loop.step(state), state)

    def judge(loop: Loop, state: State) -> State:
        return select(state.is_stepping, state, loop.judge(state))

    states = lax.while_loop(
        lambda states: count(jnp.sum(states.is_stepping)) > few,
        lambda states: group.vmap_loop(step, states),
        states,
    )
    return group.vmap_loop(judge, states)


def _indices(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def _take(tree: PyTree, index: Array) -> PyTree:
    if index.ndim == 0:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), tree)
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, 0, mode="clip"), tree)


def _put(tree: PyTree, index: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, values)
