"""`solve_batch`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._arrays import PyTree, broadcast_prefix, is_staging, is_traced
from jaxvi._batch import schedules
from jaxvi._batch.chunks import run_in_chunks
from jaxvi._batch.devices import Placement, across, adopt, choose_placement
from jaxvi._batch.instances import Batch
from jaxvi._call.checks import Options, read_args, read_start
from jaxvi._call.manual_axes import ignoring_manual_axes
from jaxvi._call.prepare import prepare
from jaxvi._call.program import Inputs, Program
from jaxvi._solution import Solution


def solve_batch(
    f: Callable[..., PyTree],
    q: PyTree,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: tuple[PyTree, PyTree, PyTree],
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Solution:
    """What `jax.vmap` of `solve` returns, by the fastest route for the device.

    Slow instances do not hold up the rest, memory is bounded by chunking, and a bad instance
    only gets a bad status.

    >>> targets = jnp.array([[1.0, -1.0], [-2.0, 2.0], [3.0, 3.0]])
    >>> sols = jaxvi.solve_batch(
    ...     lambda x, p: x - p, jaxvi.Box(0, 2), [0, 0], (targets,), in_axes=(None, None, 0)
    ... )
    >>> print(sols.x.round(3).tolist())
    [[1.0, 0.0], [0.0, 2.0], [2.0, 2.0]]

    Args:
        f, q, x0, args: As for `solve`.
        in_axes: The axes of (q, x0, args) that run over instances, each with `vmap`'s meaning.
        progress: Whether to show a bar. Ignored under `jit`.
        devices: The devices to share the batch among. None takes those that the inputs were
            put on, or else all of this host's.
        **options: The keyword arguments of `solve`, the same for every instance. Only
            `multipliers` is batched, if x0 is and on the same axis.
    """
    read = Options.read("solve_batch", options)
    (q, start, args), flags = _move_axes((q, read_start(x0, read), read_args(args)), in_axes)
    program, inputs, batched = prepare(f, q, start, args, read, flags)

    def run(inputs: Inputs) -> Solution:
        return _solve_all(Batch(program, batched, inputs), devices, progress)

    return ignoring_manual_axes(run, inputs)


def _solve_all(batch: Batch, devices: Sequence[Any] | None, progress: bool) -> Solution:
    program, batched, inputs = batch.program, batch.batched, batch.inputs
    if batch.size == 0:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: batch.vmap(program.solve)))
    values = batch._replace(inputs=inputs.without_derivatives())
    placement = choose_placement(values, devices)
    batch, values = adopt(batch, placement), adopt(values, placement)
    schedule = schedules.choose_schedule(batch, placement.platform)
    if is_staging(values.inputs):
        solutions = program.jit(_run, batched, placement, schedule)(values.inputs)
    else:
        run = functools.partial(program.run_in_stages, _run, (batched, placement, schedule))
        solutions = run_in_chunks(run, values, placement, progress)
    if is_traced(inputs.parameters):
        return program.jit(_differentiable, batched, placement)(batch.inputs, solutions)
    return solutions


def _run(
    program: Program,
    batched: tuple[bool, ...],
    placement: Placement,
    schedule: schedules.Schedule,
    inputs: Inputs,
) -> Solution:
    def run_share(share: Batch) -> Solution:
        return jax.vmap(program.present)(schedule(share, share.lanes(placement.platform)))

    return across(placement, run_share, Batch(program, batched, inputs))


def _differentiable(
    program: Program,
    batched: tuple[bool, ...],
    placement: Placement,
    inputs: Inputs,
    solutions: Solution,
) -> Solution:
    def attach(share: Batch, solutions: Solution) -> Solution:
        return schedules.differentiable(share, solutions, share.lanes(placement.platform))

    return across(placement, attach, Batch(program, batched, inputs), solutions)


def _move_axes(trees: tuple[PyTree, ...], in_axes: Any) -> tuple[tuple[PyTree, ...], PyTree]:
    """Bring each batch axis to the front, and flag the leaves that have one."""
    if not isinstance(in_axes, tuple | list) or len(in_axes) != 3:
        raise ValueError(
            f"in_axes must be a triple for (q, x0, args), such as (None, None, 0), not {in_axes!r}."
        )
    # The multipliers follow x0, if its leaves agree on an axis.
    start_axes = set(_axis_of_each_leaf("x0", in_axes[1], trees[1][0]))
    in_axes = (
        in_axes[0],
        (in_axes[1], start_axes.pop() if len(start_axes) == 1 else None),
        in_axes[2],
    )
    sizes: dict[str, int] = {}
    moved, flags = [], []
    for name, tree, prefix in zip(("q", "x0", "args"), trees, in_axes, strict=True):
        axes = _axis_of_each_leaf(
            name, tuple(prefix) if name == "args" and isinstance(prefix, list) else prefix, tree
        )
        pairs, structure = jax.tree.flatten_with_path(_unbatch_sparse(name, tree, axes))
        leaves = []
        for (path, leaf), axis in zip(pairs, axes, strict=True):
            if axis is not None:
                label = name + jax.tree_util.keystr(path[name == "x0" :])
                shape = np.shape(leaf)
                if not -len(shape) <= axis < len(shape):
                    raise ValueError(f"in_axes asks for axis {axis} of {label}, of shape {shape}.")
                sizes[label] = shape[axis]
                if axis % len(shape):
                    leaf = (np if isinstance(leaf, np.ndarray) else jnp).moveaxis(leaf, axis, 0)
            leaves.append(leaf)
        moved.append(jax.tree.unflatten(structure, leaves))
        flags.append(jax.tree.unflatten(structure, [axis is not None for axis in axes]))
    if len(set(sizes.values())) != 1:
        raise ValueError(
            f"in_axes must pick at least one axis, all of one size, but gives {sizes}."
        )
    return tuple(moved), tuple(flags)


def _unbatch_sparse(name: str, tree: PyTree, axes: list[int | None]) -> PyTree:
    """A JAX sparse array keeps its shape beside its leaves, and that must be one instance's."""
    remaining = iter(axes)

    def unbatched(node: Any) -> Any:
        own = {next(remaining) for _ in jax.tree.leaves(node)}
        if not hasattr(node, "n_batch") or own == {None}:
            return node
        if own != {0} or not node.n_batch:
            raise ValueError(
                f"in_axes for {name}: a sparse array is batched on axis 0, which must be one of "
                "its batch dimensions, as in BCOO.fromdense(matrices, n_batch=1)."
            )
        leaves, layout = node.tree_flatten()
        leaves = [jnp.broadcast_to(leaf, (node.shape[0], *leaf.shape[1:])) for leaf in leaves]
        return node.tree_unflatten(layout | {"shape": node.shape[1:]}, leaves)

    return jax.tree.map(unbatched, tree, is_leaf=lambda node: hasattr(node, "n_batch"))


def _axis_of_each_leaf(name: str, prefix: PyTree, tree: PyTree) -> list[int | None]:
    if not all(type(axis) is int for axis in jax.tree.leaves(prefix)):
        raise TypeError(f"in_axes for {name} must hold integers and None, not {prefix!r}.")
    try:
        return broadcast_prefix(prefix, tree, lambda node: node is None)
    except ValueError as error:
        raise ValueError(f"in_axes for {name} is {prefix!r}, not a prefix of {name}.") from error
