"""Lists of numbers, and integers that JAX would narrow."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxvi._arrays import PyTree
from jaxvi._jaxpr.overflow import Interval, find_overflow


def read_lists(tree: PyTree, name: str) -> PyTree:
    def is_number_list(node: Any) -> bool:
        return isinstance(node, list) and all(
            isinstance(item, numbers.Number) or is_number_list(item) for item in node
        )

    def read(leaf: Any) -> Any:
        try:
            return np.array(leaf) if isinstance(leaf, list) else leaf
        except ValueError as error:
            raise ValueError(f"{name} is a ragged list; use a tuple of arrays.") from error

    return jax.tree.map(read, tree, is_leaf=is_number_list)


def is_narrowed(leaf: Any) -> bool:
    """Whether it holds integers that have more digits outside JAX than inside."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "iu" and leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype)
    return isinstance(leaf, int)


def integer_interval(leaf: Any, name: str) -> Interval:
    """For a leaf that `is_narrowed`. Raises if it does not fit."""
    interval = Interval.of(leaf, name)
    if not interval.fits(jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", int))):
        raise _overflow(f"{name} holds an integer of size {interval.magnitude:,}")
    return interval


def check_integer_arithmetic(programs: Sequence[ClosedJaxpr], intervals: list[Interval]) -> None:
    """`intervals` are those of the programs' first inputs."""
    for program in programs:
        rest = [Interval()] * (len(program.in_avals) - len(intervals))
        if (found := find_overflow(program, intervals + rest)) is not None:
            reach = f"arithmetic on them may reach {found.magnitude:,}"
            raise _overflow(f"{found.source} holds integers, and {reach}")


def _overflow(cause: str) -> ValueError:
    dtype = jax.dtypes.canonicalize_dtype(int)
    or_widen = ', or call jax.config.update("jax_enable_x64", True)' if dtype == np.int32 else ""
    return ValueError(f"{cause}, which overflows JAX's {dtype}. Pass floats instead{or_widen}.")
