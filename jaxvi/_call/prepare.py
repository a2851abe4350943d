"""From a call's arguments to its program, found or made, and that program's inputs."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxvi._arrays import PyTree, abstract, is_array, is_staging, is_traced
from jaxvi._backend.meshes import traced_for_mesh
from jaxvi._backend.precision import at_full_precision
from jaxvi._call import checks
from jaxvi._call.array_likes import check_integer_arithmetic, integer_interval, is_narrowed
from jaxvi._call.cache import Cache, StaticIndexArgs, is_jitted, once_for_each_trace
from jaxvi._call.checks import Options
from jaxvi._call.compile_time import warn_if_long
from jaxvi._call.pandas_objects import Tables, check_as_arrays, with_tables_or_arrays
from jaxvi._call.platform import runs_on_cpu
from jaxvi._call.program import Inputs, Program
from jaxvi._call.spec import ProblemSpec, is_term
from jaxvi._call.traced import TracedProblem
from jaxvi._jaxpr.closure_conversion import ClosureConverter
from jaxvi._jaxpr.overflow import Interval
from jaxvi._solution import Multipliers
from jaxvi.linear.choice import default_solver
from jaxvi.linear.krylov import Krylov
from jaxvi.terms.prox import Prox

_programs: Cache[Program] = Cache()


class _Trace(NamedTuple):
    """The problem as it is at this call."""

    problem: TracedProblem
    converter: ClosureConverter
    passed: list[Any]  # the spec's arrays and numbers
    batched: list[bool]  # for each of those


def prepare(
    f: Any,
    q: PyTree,
    start: tuple[PyTree, Multipliers],
    args: tuple[Any, ...],
    options: Options,
    batched: PyTree = None,
    devices: Sequence[Any] | None = None,
) -> tuple[Program, Inputs, tuple[bool, ...]]:
    """The program, its inputs, and for each leaf of those whether axis 0 runs over instances.

    `batched` is (q, start, args) with such a flag for each leaf, or None for one instance,
    which gets no flags back.
    """
    spec = ProblemSpec(f, q, args, options.inequalities, options.equalities)
    is_batch = batched is not None
    batched = batched if is_batch else _flags((q, start, args), False)
    q_flags, (x_flags, multiplier_flags), arg_flags = batched
    checks.check_spec(spec)
    checks.check_start(start[0], x_flags)
    max_steps = checks.check_options(options)
    flags = _flags(spec, False)._replace(f=_flags_of_f(f, q, q_flags), q=q_flags, args=arg_flags)
    dtype = checks.working_dtype(jax.tree.leaves(start[0]))
    x = jax.tree.map(lambda v, b: jax.ShapeDtypeStruct(np.shape(v)[b:], dtype), start[0], x_flags)

    def trace_with(args: tuple[Any, ...], tables: Tables) -> _Trace:
        build = functools.partial(_trace, spec._replace(args=args), flags, x, options, tables)
        return traced_for_mesh(at_full_precision(build), is_batch)

    trace = with_tables_or_arrays(trace_with, args)
    checks.check_term_values(q, q_flags)
    multipliers, multiplier_marks = checks.broadcast_multipliers(
        start[1], multiplier_flags, trace.problem.multipliers
    )
    smoothing, closed_over = options.gradient_smoothing, trace.converter.closed_over
    if is_traced((trace.passed, closed_over, start)):
        # This call may return before it has run, and its caller then change an array in place.
        closed_over = [v if isinstance(v, jax.Array) else np.array(v) for v in closed_over]
    inputs = Inputs(
        parameters=[*trace.passed, *closed_over],
        start=[_cast(leaf, dtype) for leaf in (*jax.tree.leaves(start[0]), *multipliers)],
        tol=options.tol,
        max_steps=max_steps,
        smoothing=smoothing if is_traced(smoothing) or smoothing else None,
    )
    history_length = int(max_steps) + 1 if options.history else None
    program = _program_for(trace, options, history_length, runs_on_cpu(inputs, devices), is_batch)
    if not is_batch:
        return program, inputs, ()
    marks = _flags(inputs, False)._replace(
        parameters=trace.batched + [False] * len(closed_over),
        start=jax.tree.leaves(x_flags) + multiplier_marks,
    )
    return program, inputs, tuple(jax.tree.leaves(marks))


def _trace(
    spec: ProblemSpec, flags: ProblemSpec, x: PyTree, options: Options, tables: Tables
) -> _Trace:
    """Trace the user's functions, and check that they compute what they would outside JAX."""
    leaves, structure = jax.tree.flatten(spec)
    is_batched = jax.tree.leaves(flags)
    places = [k for k, leaf in enumerate(leaves) if is_batched[k] or _is_parameter(leaf)]
    passed, batched = [leaves[k] for k in places], [is_batched[k] for k in places]
    intervals = _integer_intervals(spec) if any(map(is_narrowed, passed)) else {}

    def combine(arrays: Any) -> ProblemSpec:
        given = dict(zip(places, arrays, strict=True))
        return jax.tree.unflatten(structure, [given.get(*item) for item in enumerate(leaves)])

    solver = options.linear_solver
    preconditioner = solver.preconditioner if isinstance(solver, Krylov) else None
    types = list(map(abstract, passed, batched))
    is_inside_jit = is_staging(())  # where a new trace is compiled anew in any case

    def trace_afresh() -> tuple[TracedProblem, ClosureConverter]:
        converter = ClosureConverter(types, hoists_scalars=not is_inside_jit)
        return TracedProblem(combine, x, converter, preconditioner), converter

    if is_jitted(spec.f) and preconditioner is None and not _has_other_functions(spec):
        key = structure, places, types, x, [leaf for leaf in leaves if isinstance(leaf, bool)]
        arguments = x, *combine(types).args
        problem, converter = once_for_each_trace(spec.f, arguments, key, trace_afresh)
    else:
        problem, converter = trace_afresh()
    if intervals:
        check_integer_arithmetic(converter.programs, [intervals.get(k, Interval()) for k in places])
    if tables:
        check_as_arrays(converter.programs, [tables.get(id(leaf)) for leaf in passed])
    return _Trace(problem, converter, passed, batched)


def _program_for(
    trace: _Trace, options: Options, history_length: int | None, on_cpu: bool, is_batch: bool
) -> Program:
    """That of an earlier call, if only the parameters' values differ."""
    # A preconditioner is part of the traced problem.
    solver = Krylov() if isinstance(options.linear_solver, Krylov) else options.linear_solver
    settings = options.method, history_length, options.verbose, on_cpu
    mesh = jax.sharding.get_abstract_mesh()
    modes = jnp.result_type(float), None if mesh.empty else (mesh, is_batch)
    name = trace.problem.fingerprint, solver, settings, modes
    indices = _static_indices(trace.passed, trace.batched, trace.converter)
    if (program := _programs.find(name, indices)) is None:
        warn_if_long(trace.converter.programs, stacklevel=4)
        symbolic = trace.problem.symbolic(indices)
        with jax.default_device(None):  # the device that an export names may not be here
            linear = (
                default_solver(symbolic, on_cpu) if solver is None else solver.prepare(symbolic)
            )
        program = Program(trace.problem, linear, *settings)
        _programs.add(name, indices, program)
    return program


def _has_other_functions(spec: ProblemSpec) -> bool:
    has_prox = any(isinstance(term, Prox) for term in jax.tree.leaves(spec.q, is_term))
    return has_prox or spec.inequalities is not None or spec.equalities is not None


def _integer_intervals(spec: ProblemSpec) -> dict[int, Interval]:
    """By their places among the leaves. A term's integers must fit too, but then become floats."""
    intervals = {}
    for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(spec)):
        if _is_parameter(leaf) and is_narrowed(leaf):
            interval = integer_interval(leaf, jax.tree_util.keystr(path).removeprefix("."))
            if path[0].name != "q":
                intervals[place] = interval
    return intervals


def _flags(tree: PyTree, value: bool) -> PyTree:
    return jax.tree.map(lambda _: value, tree)


def _flags_of_f(f: Any, q: PyTree, q_flags: PyTree) -> PyTree:
    """f is shared by a batch, but for a copy that it holds of q's parameter, as `coulomb`'s does.

    The function in such a `Partial` says which argument that is. Identity would not survive `jit`.
    """
    pairs = zip(*map(jax.tree.leaves, (q, q_flags)), strict=True)
    batched_shapes = {np.shape(leaf) for leaf, flag in pairs if flag}

    def holds_a_copy(node: Any) -> bool:
        return isinstance(node, Partial) and hasattr(node.func, "argument_shared_with_q")

    def flags(node: Any) -> PyTree:
        if not holds_a_copy(node):
            return False
        place = node.func.argument_shared_with_q
        own = list(_flags(node.args, False))
        own[place] = np.shape(node.args[place]) in batched_shapes
        return Partial(node.func, *own)

    return jax.tree.map(flags, f, is_leaf=holds_a_copy)


def _is_parameter(leaf: Any) -> bool:
    """Arrays and numbers are traced. Python bools are not, since code branches on them."""
    return is_array(leaf) and not isinstance(leaf, bool)


def _static_indices(
    passed: list[Any], batched: list[bool], converter: ClosureConverter
) -> StaticIndexArgs:
    """What a sparsity pattern may rest on: integer arrays, and the numbers written in f.

    A single integer in `args` is more often a count or a date than an index, and changes often.
    """

    def may_index(place: int, leaf: Any) -> bool:
        if is_traced(leaf) or (place < len(passed) and (batched[place] or np.ndim(leaf) == 0)):
            return False
        return place in converter.scalar_places or getattr(leaf.dtype, "kind", "?") in "biu"

    parameters = enumerate([*passed, *converter.closed_over])
    return StaticIndexArgs([leaf if may_index(place, leaf) else None for place, leaf in parameters])


def _cast(leaf: Any, dtype: DTypeLike) -> Any:
    """So that a number, a list and an earlier solution all share one compilation."""
    if isinstance(leaf, jax.Array) and (is_traced(leaf) or not leaf.weak_type):
        return leaf
    return np.asarray(leaf, dtype)
