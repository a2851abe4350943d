"""Reading a call's arguments, and naming what is wrong with them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxvi._arrays import PyTree, abstract, is_array, is_traced
from jaxvi._call.array_likes import read_lists
from jaxvi._call.pandas_objects import read_pandas
from jaxvi._call.quasi import Quasi
from jaxvi._call.spec import ProblemSpec, is_term
from jaxvi._solution import Multipliers, Solution
from jaxvi.linear.base import LinearSolver
from jaxvi.methods.auto import Auto
from jaxvi.methods.base import Method

_MAX_HISTORY_LENGTH = 10**8  # 2 GB in float64


class Options(NamedTuple):
    """The keyword arguments of `solve`."""

    method: Method = Auto()
    tol: Any = None
    max_steps: Any = None
    linear_solver: LinearSolver | None = None
    inequalities: Any = None
    equalities: Any = None
    history: bool = False
    verbose: bool = False
    multipliers: Any = None
    gradient_smoothing: Any = 0

    @classmethod
    def read(cls, caller: str, options: dict[str, Any]) -> "Options":
        if unknown := options.keys() - cls._fields:
            raise TypeError(f"{caller} got unknown options: {', '.join(sorted(unknown))}.")
        return cls(**options)


def parse_x0(x0: PyTree, options: Options) -> tuple[PyTree, Multipliers]:
    """x and the multipliers to start from, with lists of numbers as arrays."""
    given = options.multipliers
    if isinstance(x0, Solution):
        if given is None and x0.multipliers is not None:
            asked = options.inequalities, options.equalities
            given = [None if g is None else m for g, m in zip(asked, x0.multipliers, strict=True)]
        x0 = x0.x
    if given is not None and not (isinstance(given, tuple | list) and len(given) == 2):
        raise TypeError(
            "multipliers must be like sol.multipliers: a pair (inequalities, equalities), with "
            "None for either."
        )
    parts = (None, None) if given is None else given
    multipliers = Multipliers(*(p if p is None else _as_arrays(p, "multipliers") for p in parts))
    return _as_arrays(x0, "x0"), multipliers


def _as_arrays(tree: PyTree, name: str) -> PyTree:
    tree = read_lists(read_pandas(tree, name), name)
    for leaf in jax.tree.leaves(tree):
        if not is_array(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} must hold real numbers or arrays, not {leaf!r}.")
    return tree


def parse_args(args: Any) -> tuple[Any, ...]:
    """As a tuple, with SciPy's sparse matrices as JAX's."""
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for one argument, write args=(value,).")
    if not any(map(scipy.sparse.issparse, jax.tree.leaves(args))):
        return tuple(args)
    return jax.tree.map(
        lambda leaf: _as_bcoo(leaf) if scipy.sparse.issparse(leaf) else leaf, tuple(args)
    )


def _as_bcoo(matrix: Any) -> Any:
    from jax.experimental.sparse import BCOO

    stored = matrix.tocoo()
    with jax.ensure_compile_time_eval():  # its indices must stay readable inside jit
        data = stored.data.astype(float) if stored.dtype.kind in "iu" else stored.data
        arrays = jnp.asarray(data), jnp.asarray(np.stack(stored.coords, 1), jnp.int32)
        return BCOO(arrays, shape=stored.shape)


def working_dtype(start: list[Any]) -> Any:
    """The widest floating type in x0. Python numbers and integers take JAX's default."""
    types = [abstract(leaf) for leaf in start if not isinstance(leaf, int)]
    given = [t.dtype for t in types if jnp.issubdtype(t.dtype, jnp.floating) and not t.weak_type]
    dtype = max(given, key=lambda dtype: dtype.itemsize) if given else jnp.result_type(float)
    if dtype.itemsize < 4:
        raise TypeError(f"x0 has dtype {dtype}, but jaxvi needs float32 or float64.")
    return dtype


def check_spec(spec: ProblemSpec) -> None:
    for name in ("f", "inequalities", "equalities"):
        value = getattr(spec, name)
        if not callable(value) and (name == "f" or value is not None):
            raise TypeError(f"{name} must be a function of (x, *args), not {value!r}.")
    if isinstance(spec.f, Quasi):
        raise TypeError("quasi(g) is a constraint: pass it as inequalities= or equalities=.")
    for term in _terms(spec.q):
        if not is_term(term):
            raise TypeError(
                "q must be a term, such as jaxvi.Zero() or jaxvi.Box(0, 1), or a pytree of "
                f"terms; it holds {term!r}."
            )


def check_term_values(q: PyTree, batched: PyTree) -> None:
    terms = jax.tree.leaves_with_path(q, is_leaf=is_term)
    for (path, term), flags in zip(terms, _terms(batched), strict=True):
        if not any(jax.tree.leaves(flags)):  # in a batch, a bad instance gets a status
            term.check_values("q" + jax.tree_util.keystr(path))


def _terms(q: PyTree) -> list[Any]:
    return jax.tree.leaves(q, is_leaf=lambda node: node is None or is_term(node))


def check_start(x0: PyTree, batched: PyTree) -> None:
    pairs = zip(jax.tree.leaves(x0), jax.tree.leaves(batched), strict=True)
    if all(0 in np.shape(leaf)[flag:] for leaf, flag in pairs):
        raise ValueError("x0 is empty: there is nothing to solve for.")
    _check_finite("x0", x0, batched)


def _check_finite(name: str, tree: PyTree, batched: PyTree) -> None:
    for leaf, flag in zip(jax.tree.leaves(tree), jax.tree.leaves(batched), strict=True):
        if not flag and not is_traced(leaf) and not np.isfinite(np.asarray(leaf)).all():
            raise ValueError(f"{name} holds NaN or an infinite value.")


def broadcast_multipliers(given: Multipliers, batched: Multipliers, types: Multipliers) -> Any:
    """Starting multipliers for every constraint, and their batch flags, as two lists."""
    leaves, flags = [], []
    for name, part, marks, need in zip(Multipliers._fields, given, batched, types, strict=True):
        if part is None and need is None:
            continue
        if part is None:
            part = jax.tree.map(lambda t: np.zeros(t.shape, t.dtype), need)
            marks = jax.tree.map(lambda _: False, need)
        have = jax.tree.map(lambda leaf, flag: np.shape(leaf)[flag:], part, marks)
        if have != (wanted := jax.tree.map(lambda t: t.shape, need)):
            raise ValueError(
                f"The starting multipliers of the {name} have shape {have}, but "
                + ("there are none." if need is None else f"those have shape {wanted}.")
                + " To start from a solution's x alone, pass sol.x."
            )
        _check_finite("multipliers", part, marks)
        leaves += jax.tree.leaves(part)
        flags += jax.tree.leaves(marks)
    return leaves, flags


def check_options(options: Options) -> Any:
    """Return the step limit."""
    if not isinstance(options.method, Method):
        raise TypeError(f"method must be a method such as jaxvi.Auto(), not {options.method!r}.")
    if not isinstance(options.linear_solver, LinearSolver | None):
        raise TypeError(
            "linear_solver must be jaxvi.Dense(), jaxvi.Sparse(), jaxvi.Krylov() or None, not "
            f"{options.linear_solver!r}."
        )
    steps = options.method.default_max_steps if options.max_steps is None else options.max_steps
    numbers = {
        "tol": options.tol,
        "max_steps": steps,
        "gradient_smoothing": options.gradient_smoothing,
    }
    for name, value in numbers.items():
        if value is None:
            continue
        if not is_array(value) or np.ndim(value) != 0:
            raise TypeError(f"{name} must be a single number, not {value!r}.")
        if not is_traced(value) and not float(value) >= 0:
            raise ValueError(f"{name} must not be negative or NaN, but is {value}.")
    if is_traced(steps):
        if options.history:
            raise TypeError("max_steps sets the length of the history, so it cannot be traced.")
        return steps
    if not float(steps).is_integer():
        raise ValueError(f"max_steps must be a whole number, not {steps}.")
    if options.history and steps > _MAX_HISTORY_LENGTH:
        raise ValueError(
            f"history=True reserves an entry for each of max_steps, which may then be at most "
            f"{_MAX_HISTORY_LENGTH:,}, not {int(steps):,}. Lower it, or watch with verbose=True."
        )
    return min(int(steps), 2**31 - 2)
