"""Checking a call's arguments, and finding or making its program."""

import collections
import numbers
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._arrays import PyTree, is_traced
from jaxvi._call.program import Inputs, Program
from jaxvi._call.statement import Data, Parts, is_term, trace_functions
from jaxvi._call.traced import Model
from jaxvi._call.tracing import Closures, Static, abstract, is_array
from jaxvi.linear.base import LinearSolver
from jaxvi.linear.sparse import Sparse
from jaxvi.methods.auto import Auto
from jaxvi.methods.base import Method

_CACHE_SIZE = 64
_cache: collections.OrderedDict[Hashable, tuple[Program, list[Any]]] = collections.OrderedDict()
_cache_lock = threading.Lock()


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


class Call(NamedTuple):
    program: Program
    inputs: Inputs
    batched: tuple[bool, ...]  # for each leaf of `inputs`: whether axis 0 runs over instances


def read_start(x0: PyTree) -> PyTree:
    """x0 with lists of numbers as arrays."""

    def is_number_list(node: Any) -> bool:
        return isinstance(node, list) and all(
            isinstance(item, numbers.Number) or is_number_list(item) for item in node
        )

    def read(leaf: Any) -> Any:
        if isinstance(leaf, list):
            try:
                leaf = np.array(leaf)
            except ValueError as error:
                raise ValueError("x0 is a ragged list; use a tuple of arrays.") from error
        if not is_array(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(f"x0 must hold real numbers or arrays, not {leaf!r}.")
        return leaf

    return jax.tree.map(read, x0, is_leaf=is_number_list)


def read_args(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for one argument, write args=(value,).")
    return tuple(args)


def prepare(
    f: Any, q: PyTree, x0: PyTree, args: tuple[Any, ...], options: Options, batched: PyTree = None
) -> Call:
    """`batched` is (q, x0, args) with a flag for each leaf, or None for one instance."""
    parts = Parts(f, q, args, options.inequalities, options.equalities)
    if batched is None:
        batched = jax.tree.map(lambda _: False, (q, x0, args))
    unbatched = jax.tree.map(lambda _: False, parts)
    flags = jax.tree.leaves(unbatched._replace(q=batched[0], args=batched[2]))
    start_flags = jax.tree.leaves(batched[1])
    _check_callables(parts)
    _check_term_types(q)
    _check_start(x0, start_flags)
    max_steps = _check_options(options)

    leaves, structure = jax.tree.flatten(parts)
    signature = tuple(
        abstract(leaf, flag) if flag or _is_dynamic(leaf, options) else Static.of(leaf)
        for leaf, flag in zip(leaves, flags, strict=True)
    )
    start, start_structure = jax.tree.flatten(x0)
    dtype = _working_dtype(start)
    shapes = tuple(np.shape(leaf)[flag:] for leaf, flag in zip(start, start_flags, strict=True))
    settings = options.method, int(max_steps) + 1 if options.history else None, options.verbose

    def build(closures: Closures) -> Program:
        x = jax.tree.unflatten(
            start_structure, [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        )
        functions = trace_functions(structure, signature, x, closures)
        return Program(Model(functions, options.linear_solver), *settings)

    solver, x64 = Static.of(options.linear_solver), jnp.result_type(float)
    key = structure, signature, start_structure, shapes, dtype, x64, solver, settings
    program, closed_over = _cached(key, build)
    _check_term_values(q, batched[0])
    dynamic = [i for i, leaf in enumerate(signature) if not isinstance(leaf, Static)]
    inputs = Inputs(Data([leaves[i] for i in dynamic], closed_over), start, options.tol, max_steps)
    shared = jax.tree.map(lambda _: False, inputs)
    data_flags = shared.data._replace(leaves=[flags[i] for i in dynamic])
    return Call(
        program, inputs, tuple(jax.tree.leaves(shared._replace(data=data_flags, x0=start_flags)))
    )


def _cached(key: Hashable, build: Any) -> tuple[Program, list[Any]]:
    with _cache_lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key]
    closures = Closures()
    with jax.default_matmul_precision("highest"):
        entry = build(closures), closures.values
    if not is_traced(closures.values):  # a tracer must not outlive its trace
        with _cache_lock:
            _cache[key] = entry
            while len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return entry


def _is_dynamic(leaf: Any, options: Options) -> bool:
    """Arrays are, except for indices from which a sparsity pattern is to be detected."""
    if not is_array(leaf):
        return False
    solver = options.linear_solver
    if isinstance(solver, Sparse) and solver.pattern is None and not is_traced(leaf):
        return not (np.ndim(leaf) > 0 and jnp.issubdtype(leaf.dtype, jnp.integer))
    return True


def _working_dtype(start: list[Any]) -> Any:
    """The widest floating type in x0. Python numbers and integers take JAX's default."""
    types = [abstract(leaf) for leaf in start]
    given = [t.dtype for t in types if jnp.issubdtype(t.dtype, jnp.floating) and not t.weak_type]
    dtype = max(given, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))
    if dtype.itemsize < 4:
        raise TypeError(f"x0 has dtype {dtype}, but jaxvi needs float32 or float64.")
    return dtype


def _check_callables(parts: Parts) -> None:
    for name in ("f", "inequalities", "equalities"):
        value = getattr(parts, name)
        if not callable(value) and (name == "f" or value is not None):
            raise TypeError(f"{name} must be a function of (x, *args), not {value!r}.")


def _terms(q: PyTree) -> list[Any]:
    return jax.tree.leaves(q, is_leaf=lambda node: node is None or is_term(node))


def _check_term_types(q: PyTree) -> None:
    for term in _terms(q):
        if not is_term(term):
            raise TypeError(
                "q must be a term, such as jaxvi.Zero() or jaxvi.Box(0, 1), or a pytree of "
                f"terms; it holds {term!r}."
            )


def _check_term_values(q: PyTree, batched: PyTree) -> None:
    for term, flags in zip(_terms(q), _terms(batched), strict=True):
        if not any(jax.tree.leaves(flags)):  # in a batch, a bad instance gets a status
            term.check_values()


def _check_start(x0: PyTree, batched: list[bool]) -> None:
    pairs = list(zip(jax.tree.leaves(x0), batched, strict=True))
    if all(0 in np.shape(leaf)[flag:] for leaf, flag in pairs):
        raise ValueError("x0 is empty: there is nothing to solve for.")
    for leaf, flag in pairs:
        if not flag and not is_traced(leaf) and not np.all(np.isfinite(np.asarray(leaf))):
            raise ValueError("x0 holds NaN or an infinite value.")


def _check_options(options: Options) -> Any:
    """Return the step limit."""
    if not isinstance(options.method, Method):
        raise TypeError(f"method must be a method such as jaxvi.Auto(), not {options.method!r}.")
    if not isinstance(options.linear_solver, LinearSolver | None):
        raise TypeError(
            "linear_solver must be jaxvi.Dense(), jaxvi.Sparse(), jaxvi.Krylov() or None, not "
            f"{options.linear_solver!r}."
        )
    steps = options.method.default_max_steps if options.max_steps is None else options.max_steps
    for name, value in (("tol", options.tol), ("max_steps", steps)):
        if value is None:
            continue
        if not is_array(value) or np.ndim(value) != 0:
            raise TypeError(f"{name} must be a single number, not {value!r}.")
        if not is_traced(value) and not value >= 0:
            raise ValueError(f"{name} must not be negative or NaN, but is {value}.")
    if is_traced(steps):
        if options.history:
            raise TypeError("max_steps sets the length of the history, so it cannot be traced.")
        return steps
    if not float(steps).is_integer():
        raise ValueError(f"max_steps must be a whole number, not {steps}.")
    return min(int(steps), 2**31 - 2)
