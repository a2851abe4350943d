"""Attaching the derivative to a solve, so that `vmap` does it as `solve_batch` does: in groups.

`custom_vmap` has no reverse mode, and `custom_jvp` is always batched at full width. So a primitive
waits to see which transformation comes first. Its value is the answer that it is given.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvi._batch import schedules
from jaxvi._batch.devices import Placement, shard_over
from jaxvi._batch.instances import Batch
from jaxvi._call.program import Answer, Inputs, Program
from jaxvi._solution import Solution


def attach_to_one(program: Program, inputs: Inputs, solution: Solution) -> Solution:
    answer, converged = (solution.x, solution.multipliers), solution.converged
    if program.traced.names_an_axis:  # a group's own `vmap` would not have that name
        x, multipliers = program.jit(Program.differentiable)(inputs, answer, converged)
    else:
        leaves, structure = jax.tree.flatten((answer, converged, inputs))
        attached = _attach.bind(*leaves, program=program, structure=structure)
        x, multipliers = jax.tree.unflatten(jax.tree.structure(answer), attached)
    return dataclasses.replace(solution, x=x, multipliers=multipliers)


def attach_to_many(batch: Batch, placement: Placement, sols: Solution) -> Solution:
    attach = batch.program.jit(_attach_in_groups, batch.batched, placement)
    x, multipliers = attach(batch.inputs, (sols.x, sols.multipliers), sols.converged)
    return dataclasses.replace(sols, x=x, multipliers=multipliers)


def _attach_in_groups(
    program: Program, batched: tuple[bool, ...], placement: Placement, inputs: Inputs, *stacked: Any
) -> Answer:
    batch = Batch(program, batched, inputs)
    return shard_over(placement, schedules.differentiable, batch, *stacked)


def _answer(*leaves: Any, program: Program, structure: Any) -> Sequence[Any]:
    return leaves[: structure.children()[0].num_leaves]


def _jvp(primals: list[Any], tangents: list[Any], *, program: Program, structure: Any) -> Any:
    moving = {index: t for index, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def attach(moved: dict[int, Array]) -> list[Array]:
        answer, converged, inputs = structure.unflatten(moved.get(*i) for i in enumerate(primals))
        return jax.tree.leaves(program.jit(Program.differentiable)(inputs, answer, converged))

    return jax.jvp(attach, ({index: primals[index] for index in moving},), (moving,))


def _vmap(leaves: list[Any], axes: list[int | None], *, program: Program, structure: Any) -> Any:
    leaves = [v if k is None else jnp.moveaxis(v, k, 0) for v, k in zip(leaves, axes, strict=True)]
    *results, inputs = structure.unflatten(leaves)
    *are_stacked, batched = structure.unflatten(axis is not None for axis in axes)
    batch = Batch(program, tuple(jax.tree.leaves(batched)), inputs)

    def stacked(leaf: Array, is_stacked: bool) -> Array:
        return leaf if is_stacked else jnp.broadcast_to(leaf, (batch.size, *leaf.shape))

    # f was traced under the caller's mesh, so the compiler must share out any devices.
    attach = program.jit(_attach_in_groups, batch.batched, Placement())
    attached = jax.tree.leaves(attach(inputs, *jax.tree.map(stacked, results, are_stacked)))
    return attached, [0] * len(attached)


_attach = Primitive("jaxvi_attach_derivative")
_attach.multiple_results = True
_attach.def_impl(_answer)
_attach.def_abstract_eval(_answer)
mlir.register_lowering(_attach, lambda context, *leaves, **params: _answer(*leaves, **params))
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _vmap
