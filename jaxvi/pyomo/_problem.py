"""`convert`: a Pyomo model as the arguments of `solve`."""

import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Expression, Param, SortComponents, Var

from jaxvi import Box, Solution, Status
from jaxvi.problems import Instance
from jaxvi.pyomo._conditions import read_model, warn_of_objective
from jaxvi.pyomo._expressions import value_or_nan
from jaxvi.pyomo._graph import Node
from jaxvi.pyomo._matching import order_of_rows
from jaxvi.pyomo._program import CompiledRows, compile_rows
from jaxvi.pyomo._square import Draft
from jaxvi.pyomo._stored import ModelFunction  # noqa: F401  (old pickles look for it here)
from jaxvi.terms.equation_box import EquationBox


def convert(model: Any, parameters: Iterable[Any] = ()) -> "Problem":
    """A square Pyomo model of `Complementarity` components and equalities, for `jaxvi.solve`.

    The result's `instance` is `(f, q, x0, args)`. It starts from the model's values, and does not
    follow later changes to the model.

    >>> import pyomo.environ as pyo, pyomo.mpec as mpec, jaxvi.pyomo
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.cost = pyo.Var(), pyo.Param(initialize=4.0, mutable=True)
    >>> m.profit = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.cost >= 10 - 2 * m.x))
    >>> problem = jaxvi.pyomo.convert(m, parameters=[m.cost])
    >>> f, q, x0, (cost,) = problem.instance
    >>> print(jax.grad(lambda c: problem.value(jaxvi.solve(f, q, x0, (c,)).x, m.x))(cost).round(3))
    -0.5

    Args:
        model: A `ConcreteModel`, or one of its blocks.
        parameters: Mutable `Param`s and fixed `Var`s. Each becomes an array in `args`: a scalar,
            or a vector in the order of its indices.
    """
    with PauseGC():  # each collection would walk the whole model
        return Problem(model, [parameters] if hasattr(parameters, "ctype") else list(parameters))


class Problem:
    """What `convert` returns.

    Attributes:
        instance: `(f, q, x0, args)`, in which x is a vector. Read it with `value`.
    """

    def __init__(self, model: Any, parameters: list[Any]) -> None:
        self._model, self._parameters = model, _entries_of_parameters(parameters, model)
        self._shapes = tuple(map(_shape, parameters))
        self._reader, items = read_model(model, self._parameters)
        self._draft = Draft.of(self._reader, items)
        reader, system = self._reader, self._draft.system
        warn_of_objective(model)
        unknowns, lower, upper = map(np.array, zip(*system.unknowns, strict=True))
        self._unknowns = unknowns.tolist()
        self._variables = [reader.variables.get(node) for node in self._unknowns]
        self._order = order_of_rows(reader, system)
        self._values_of: dict[int, tuple[Any, CompiledRows]] = {}
        mutable = (p.sparse_values() for p in model.component_objects(Param) if p.mutable)
        reader.freeze(itertools.chain(model.component_data_objects(Var), *mutable))

        self._f = f = self._compile([system.rows[row].node for row in self._order])
        given = np.array(list(map(value_or_nan, self._parameters)), float)
        starts = [0 if v is None or v.value is None else v.value for v in self._variables]
        x0 = np.clip(np.array(starts, float), lower, upper)
        if system.slacks:  # each starts at the value of the expression that it stands for
            rows = np.argsort(self._order)[list(system.slacks.values())]
            gaps = np.nan_to_num(f.in_numpy(x0, given)[rows], posinf=0, neginf=0)
            x0[list(system.slacks)] += gaps
        is_equation = np.arange(len(x0)) >= system.pair_count
        q = EquationBox(lower, upper, is_equation) if is_equation.any() else Box(lower, upper)
        parts = np.split(given, np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes]))
        args = tuple(map(np.reshape, parts, self._shapes))
        self.instance = Instance(f, q, np.clip(x0, lower, upper), args)

    def value(self, x: Any, var: Any, args: Sequence[Any] | None = None) -> Array:
        """Of a `Var` or an `Expression` at x: a scalar, or a vector in the order of its indices.

        It can be traced, and x and `args` may have leading batch axes. A variable that is no
        unknown keeps the value that it had in the model, or is NaN if it had none.

        Args:
            x: A solution's x.
            var: The component, or one of its entries.
            args: The listed parameters, by default those of `instance`.
        """
        if getattr(var, "ctype", None) not in (Var, Expression):
            raise TypeError(f"var must be a Pyomo Var or Expression, or one entry, not {var!r}.")
        if id(var) not in self._values_of:
            entries = _entries(var)
            if var.model() is not self._model.model() and not any(map(self._reader.has, entries)):
                raise ValueError(f"{var.name} is not used in the model that was converted.")
            self._values_of[id(var)] = var, self._compile(list(map(self._reader.node, entries)))
        values = self._evaluate(self._values_of[id(var)][1], x, args)
        return values if var.is_indexed() else values[..., 0]

    def to_frame(self, sols: Solution, args: Sequence[Any] | None = None) -> Any:
        """A pandas table with a row for each instance.

        It has a column for `status`, and for each variable, named `Expression` and listed parameter
        by its Pyomo name. `args` are those that were solved for.
        """
        import pandas as pd

        if not isinstance(sols, Solution):
            raise TypeError(f"to_frame needs what a solve returns, not {type(sols).__name__}.")
        data = (self._model.component_data_objects(kind) for kind in (Var, Expression))
        named = {entry.name: entry for entry in itertools.chain(*data, self._parameters)}
        nodes = list(map(self._reader.node_or_nan, named.values()))
        values = np.asarray(self._evaluate(self._compile(nodes), sols.x, args))
        if values.shape[:-1] != np.shape(sols.status):
            raise ValueError(f"args hold a batch of shape {values.shape[:-1]}, and sols do not.")
        frame = pd.DataFrame(values.reshape(-1, len(named)), columns=list(named))
        statuses = [Status(code).name for code in np.ravel(sols.status)]
        frame.insert(0, "status", statuses, allow_duplicates=True)
        return frame

    def load(self, sol: Solution, args: Sequence[Any] | None = None) -> None:
        """Write one solution into the model's variables, and `args` into the listed parameters.

        A solve that has failed is loaded too, with a warning.
        """
        if not isinstance(sol, Solution):
            raise TypeError(
                f"load needs the Solution that solve returns, not {type(sol).__name__}."
            )
        if np.shape(sol.x) != (len(self._variables),):
            raise ValueError(
                f"load needs one solution of this problem, whose x has {len(self._variables)} "
                f"entries, not the shape {np.shape(sol.x)}. From a batch, take sols[i]."
            )
        if args is not None:
            self._f.check_args(args)
            numbers = np.concatenate([[], *map(np.ravel, args)]).tolist()
            for entry, number in zip(self._parameters, numbers, strict=True):
                entry.set_value(number)
        for variable, number in self._assignments(sol.x):
            variable.set_value(number, skip_validation=True)
        if not sol.converged:
            message = f"The point that was loaded is no solution. {self._with_names(sol.message)}"
            warnings.warn(message, stacklevel=2)

    def _compile(self, nodes: list[Node]) -> CompiledRows:
        graph = self._reader.graph
        program, used = compile_rows(graph, nodes, self._reader.parameters, self._unknowns)
        return CompiledRows(program, self._shapes, np.array([graph.values[k] for k in used]))

    def _evaluate(self, rows: CompiledRows, x: Any, args: Sequence[Any] | None) -> Array:
        if np.shape(x)[-1:] != (size := len(self._variables),):
            raise ValueError(f"x must be a solution's x, with {size} entries on its last axis.")
        args = self.instance.args if args is None else args
        rows.check_args(args, may_be_batched=True)
        return _over_batch_axes(rows, jnp.asarray(x), *map(jnp.asarray, args))

    def _assignments(self, x: Any) -> list[tuple[Any, float]]:
        """For the unknowns, and for variables between equal bounds."""
        numbers = self._reader.graph.values | dict(
            zip(self._unknowns, np.asarray(x).tolist(), strict=True)
        )
        variables = self._reader.variables.items()
        return [(v, numbers[node]) for node, v in variables if node in numbers and not v.fixed]

    def _with_names(self, message: str) -> str:
        def name(match: re.Match[str]) -> str:
            component = self._draft.system.rows[self._order[int(match[1])]].component
            variable = self._variables[int(match[1])]
            return component.name + ("" if variable is None else f" with {variable.name}")

        return re.sub(r"\bx\[(\d+)\]", name, message)


@jax.jit
def _over_batch_axes(rows: CompiledRows, x: Array, *args: Array) -> Array:
    own_axes = [f"(p{k})" if shape else "()" for k, shape in enumerate(rows.shapes)]
    return jnp.vectorize(rows, signature=",".join(["(n)", *own_axes]) + "->(m)")(x, *args)


def _entries_of_parameters(parameters: list[Any], model: Any) -> list[Any]:
    entries: dict[int, Any] = {}
    for parameter in parameters:
        if (kind := getattr(parameter, "ctype", None)) not in (Param, Var):
            name = getattr(parameter, "name", repr(parameter))
            raise TypeError(f"parameters must hold Params or fixed Vars, and {name} is neither.")
        if kind is Param and not parameter.parent_component().mutable:
            raise ValueError(f"The parameter {parameter.name} must be declared with mutable=True.")
        if hasattr(model, "model") and parameter.model() is not model.model():
            raise ValueError(
                f"The parameter {parameter.name} belongs to another model. If this one is a clone, "
                f"list its own: find_component({parameter.name!r})."
            )
        for entry in _entries(parameter):
            if id(entry) in entries:
                raise ValueError(f"The parameter {entry.name} is listed twice.")
            if kind is Var and not entry.fixed:
                raise ValueError(f"The variable {entry.name} must be fixed to be a parameter.")
            entries[id(entry)] = entry
    return list(entries.values())


def _entries(component: Any) -> list[Any]:
    if not component.is_indexed():
        return [component]
    return list(component.values(sort=SortComponents.ORDERED_INDICES))


def _shape(component: Any) -> tuple[int, ...]:
    return (len(_entries(component)),) if component.is_indexed() else ()
