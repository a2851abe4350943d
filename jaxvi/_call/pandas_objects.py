"""pandas objects as input, without importing pandas.

f gets one in `args` as it is. But pandas cannot compute with a traced x. If f asks it to, f gets
arrays in place of its pandas objects, provided that it then computes what pandas would have.
"""

import itertools
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxvi._arrays import PyTree, T
from jaxvi._jaxpr.labels import LabelsMatterError, check_labels

# In JAX's messages, when pandas asks for a traced array's values, or JAX is given a pandas object.
_CLASH = re.compile(r"__array__|<class 'pandas|are valid indices")

Tables = dict[int, Any]  # Series and DataFrames, by the `id` of the array that stands for each


def is_pandas(leaf: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def read_pandas(tree: PyTree, name: str) -> PyTree:
    def read(path: Any, leaf: Any) -> Any:
        if not is_pandas(leaf):
            return leaf
        values = leaf.to_numpy()
        try:  # columns of mixed or nullable types come as objects
            return leaf.to_numpy(float, na_value=np.nan) if values.dtype == object else values
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is read as an array, so it must hold only "
                f"numbers: {error}. To use a column of a table with x, call .to_numpy() on it."
            ) from error

    return jax.tree.map_with_path(read, tree)


def with_tables_or_arrays(trace: Callable[[PyTree, Tables], T], args: PyTree) -> T:
    """`trace(args, {})`; or with arrays for the pandas objects, if those meet a traced value."""
    try:
        return trace(args, {})
    except (TypeError, IndexError) as error:
        if not (any(map(is_pandas, jax.tree.leaves(args))) and _CLASH.search(str(error))):
            raise
    arrays = read_pandas(args, "args")
    pairs = zip(jax.tree.leaves(arrays), jax.tree.leaves(args), strict=True)
    try:
        return trace(arrays, {id(array): leaf for array, leaf in pairs if is_pandas(leaf)})
    except LabelsMatterError as error:
        raise _refusal(args, f"{error}, and so might compute something else") from None
    except (TypeError, AttributeError, IndexError) as error:
        raise _refusal(args, f"fails with this error: {error}") from error


def check_as_arrays(programs: Sequence[ClosedJaxpr], tables: list[Any]) -> None:
    """`tables` has what each of the programs' first inputs was read from, or None."""
    labels = [() if table is None else tuple(table.axes) for table in tables]
    has_nan = any(table is not None and table.isna().any(axis=None) for table in tables)
    for program in programs:
        check_labels(program, labels + [()] * (len(program.in_avals) - len(labels)), has_nan)


def check_same_order(args: PyTree) -> None:
    """For a batch, whose pandas objects are matched by position."""
    axes = [
        (f"args{jax.tree_util.keystr(path)}", labels)
        for path, leaf in jax.tree.leaves_with_path(args)
        if is_pandas(leaf)
        for labels in leaf.axes
    ]
    for (name, a), (other, b) in itertools.combinations(axes, 2):
        if name != other and len(a) == len(b) and not a.equals(b) and not set(a).isdisjoint(b):
            raise ValueError(
                f"{name} and {other} are pandas objects that share labels, but not in the same "
                "order, and a batch matches entries by position. Align them with .reindex(), or "
                "pass .to_numpy() of each."
            )


def _refusal(args: PyTree, problem: str) -> TypeError:
    paths = [path for path, leaf in jax.tree.leaves_with_path(args) if is_pandas(leaf)]
    names = ", ".join(f"args{jax.tree_util.keystr(path)}" for path in paths)
    return TypeError(
        f"pandas cannot compute with a traced array such as x. Do the work on {names} in pandas, "
        "and call .to_numpy() on each result before it meets x, as in x - table.mean().to_numpy(). "
        f"With arrays in place of the pandas objects, the function {problem}."
    )
