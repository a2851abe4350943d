"""The solve without its derivatives, with a batching rule that runs a schedule.

Each further `vmap` adds its axis to that one batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxvi._arrays import i32
from jaxvi._batch import schedules
from jaxvi._batch.devices import Placement, choose_placement, shard_over
from jaxvi._batch.instances import Batch, Lookup, indices, is_lookup
from jaxvi._call.program import Inputs, Program
from jaxvi._solution import Solution
from jaxvi._solution.info import Schedule

Flags = tuple[bool, ...]  # for each leaf of the inputs: whether axis 0 runs over instances


def solve_one(program: Program, inputs: Inputs) -> Solution:
    def rule(size: int, outer: Flags, inputs: Inputs) -> Solution:
        batch = Batch(program, outer, inputs)
        return _solve(batch, choose_placement(batch, None))

    return _with_rule(program, program.solve, rule, inputs)


def solve_many(program: Program, batched: Flags, placement: Placement, inputs: Inputs) -> Solution:
    def unmapped(inputs: Inputs) -> Solution:
        return _run_schedule(Batch(program, batched, inputs), placement)

    def rule(size: int, outer: Flags, stacked: Inputs) -> Solution:
        shape = size, inner_size
        solutions = _solve(_merged(Batch(program, batched, stacked), outer, shape), placement)
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), solutions)

    inner_size = Batch(program, batched, inputs).size
    return _with_rule(program, unmapped, rule, inputs)


def _with_rule(
    program: Program,
    unmapped: Callable[[Inputs], Solution],
    rule: Callable[[int, Flags, Inputs], Solution],
    inputs: Inputs,
) -> Solution:
    if program.traced.names_an_axis:  # a schedule's own `vmap` would not have that name
        return unmapped(inputs)
    run = custom_vmap(unmapped)

    @run.def_vmap
    def _(size: int, flags: list[Any], inputs: Inputs) -> tuple[Solution, Solution]:
        solutions = rule(size, tuple(jax.tree.leaves(flags)), inputs)
        return solutions, jax.tree.map(lambda _: True, solutions)

    return run(inputs)


def _solve(batch: Batch, placement: Placement) -> Solution:
    return batch.program.jit(solve_many, batch.batched, placement)(batch.inputs)


def _run_schedule(batch: Batch, placement: Placement) -> Solution:
    program = batch.program
    # No schedule can be laid out for an empty batch, or for a symbolic size under `jax.export`.
    if not isinstance(batch.size, int) or batch.size == 0:
        return batch.select(indices(batch.size)).vmap(program.solve)
    schedule = schedules.choose_schedule(batch)

    def run_share(share: Batch) -> Solution:
        run = schedules.lockstep if schedule == Schedule.LOCKSTEP else schedules.sequential
        return jax.vmap(program.to_solution, (0, None))(run(share), i32(schedule))

    return shard_over(placement, run_share, batch)


def _merged(inner: Batch, outer: Flags, shape: tuple[int, int]) -> Batch:
    """One batch for two axes. An input that has only one of them is looked up, and not copied."""
    outer_index, inner_index = (
        axis.ravel() for axis in jnp.meshgrid(*map(indices, shape), indexing="ij")
    )

    def merged(node: Any, on_outer: Any, on_inner: Any) -> tuple[Any, Any]:
        if is_lookup(node):
            table, row = node.table, jnp.broadcast_to(node.row, shape).ravel()
            if on_outer.table:
                table, row = lax.collapse(table, 0, 2), outer_index * table.shape[1] + row
            return Lookup(table, row), (False, True)
        if on_outer != on_inner:
            return Lookup(node, outer_index if on_outer else inner_index), (False, True)
        return lax.collapse(node, 0, 2) if on_outer else node, on_outer

    nodes, structure = jax.tree.flatten(inner.inputs, is_lookup)
    flags = (
        jax.tree.leaves(batch.per_leaf(True, False), is_lookup)
        for batch in (inner._replace(batched=outer), inner)
    )
    leaves, batched = zip(*map(merged, nodes, *flags), strict=True)
    return Batch(
        inner.program, tuple(jax.tree.leaves(batched)), jax.tree.unflatten(structure, leaves)
    )
