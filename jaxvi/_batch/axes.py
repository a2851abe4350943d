"""Reading `in_axes`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._arrays import PyTree, broadcast_prefix
from jaxvi._call.array_likes import read_lists
from jaxvi._call.pandas_objects import check_same_order, is_pandas, read_pandas


def move_axes(trees: tuple[PyTree, ...], in_axes: Any) -> tuple[tuple[PyTree, ...], PyTree]:
    """Bring each batch axis to the front, and flag the leaves that have one."""
    if not isinstance(in_axes, tuple | list) or len(in_axes) != 3:
        raise ValueError(
            f"in_axes must be a triple for (q, x0, args), such as (None, None, 0), not {in_axes!r}."
        )
    # The multipliers follow x0, if its leaves agree on an axis.
    start_axes = set(_axis_of_each_leaf("x0", in_axes[1], trees[1][0]))
    of_multipliers = start_axes.pop() if len(start_axes) == 1 else None
    in_axes = in_axes[0], (in_axes[1], of_multipliers), in_axes[2]
    sizes: dict[str, int] = {}
    moved, flags = [], []
    for name, tree, prefix in zip(("q", "x0", "args"), trees, in_axes, strict=True):
        if name == "args":
            prefix = tuple(prefix) if isinstance(prefix, list) else prefix
            tree = _with_batched_arrays(prefix, tree)
        axes = _axis_of_each_leaf(name, prefix, tree)
        pairs, structure = jax.tree.flatten_with_path(_unbatch_sparse(name, tree, axes))
        leaves = []
        for (path, leaf), axis in zip(pairs, axes, strict=True):
            if axis is not None:
                label = name + jax.tree_util.keystr(path[name == "x0" :])
                shape = np.shape(leaf)
                if not -len(shape) <= axis < len(shape):
                    raise ValueError(
                        f"in_axes asks for axis {axis} of {label}, of shape {shape}. Pass an array "
                        "with that axis, or use None for what all instances share."
                    )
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


def _with_batched_arrays(prefix: PyTree, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Lists of rows and pandas objects become arrays where they have a batch axis."""
    pairs = zip(jax.tree.leaves(args), _axis_of_each_leaf("args", prefix, args), strict=True)
    if any(is_pandas(leaf) and axis is not None for leaf, axis in pairs):
        check_same_order(args)

    def read(axis: int | None, part: PyTree) -> PyTree:
        return part if axis is None else read_lists(read_pandas(part, "args"), "a batched argument")

    return jax.tree.map(read, prefix, args, is_leaf=lambda node: node is None)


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
        raise ValueError(
            f"in_axes for {name} is {prefix!r}, which is not a prefix of {name}: each dict or "
            "tuple in it needs all the keys or places of the one that it describes. Give None for "
            "a part that all instances share."
        ) from error
