"""`convert`: a Pyomo model as the arguments of `solve`."""

import re
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from pyomo.core import Param, Var, value

from jaxvi import Box, Solution
from jaxvi.problems import Instance
from jaxvi.pyomo._conditions import read_model, warn_of_objective
from jaxvi.pyomo._graph import generic_number
from jaxvi.pyomo._matching import match_equations
from jaxvi.pyomo._program import CompiledRows, Program, compile_rows
from jaxvi.pyomo._square import SquareSystem, square_system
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
        parameters: Mutable `Param`s. Each becomes an array in `args`: a scalar, or a vector in the
            order of its indices.
    """
    return Problem(model, _listed(parameters))


class Problem:
    """What `convert` returns.

    Attributes:
        instance: `(f, q, x0, args)`, in which x is a vector. Read it with `value`.
    """

    def __init__(self, model: Any, parameters: list[Any]) -> None:
        entries = [entry for parameter in parameters for entry in _entries(parameter)]
        reader, items = read_model(model, entries)
        system, graph = square_system(reader, items), reader.graph
        warn_of_objective(model)
        unknowns, lower, upper = map(np.array, zip(*system.unknowns, strict=True))
        self._variables = [reader.variables.get(node) for node in unknowns.tolist()]
        self._places = {id(v): k for k, v in enumerate(self._variables) if v is not None}
        self._constants = {
            id(variable): (variable, graph.values[node])
            for node, variable in reader.variables.items()
            if graph.is_constant(node)
        }
        is_equation = np.arange(len(unknowns)) >= system.pair_count

        args = tuple(_array(p, [value(entry) for entry in _entries(p)]) for p in parameters)
        given = np.concatenate([[], *map(np.ravel, args)])
        starts = [0 if v is None or v.value is None else v.value for v in self._variables]
        x0 = np.clip(np.array(starts, float), lower, upper)

        def compiled(rows: list[Any]) -> tuple[Program, np.ndarray, np.ndarray]:
            nodes = [row.node for row in rows]
            program, used = compile_rows(graph, nodes, reader.parameters, unknowns.tolist())
            actual, generic = (
                np.array([values[node] for node in used])
                for values in (graph.values, graph.generic_values)
            )
            return program, actual, generic

        rows = system.rows
        program, constants, generic = compiled(rows)
        if is_equation.any():
            with np.errstate(all="ignore"):
                x0 = _with_slacks(system, program.evaluate(np, constants, given, x0), x0)
                x0 = np.clip(x0, lower, upper)
                order = _order_of_rows(system, program, generic, len(given))
            rows = [rows[k] for k in order]
            program, constants, _ = compiled(rows)
        self._components = [row.component for row in rows]
        q = EquationBox(lower, upper, is_equation) if is_equation.any() else Box(lower, upper)
        self.instance = Instance(
            CompiledRows(program, tuple(map(np.shape, args)), constants), q, x0, args
        )

    def value(self, x: Any, var: Any) -> Array:
        """A variable's value at x: a scalar, or a vector in the order of its indices.

        It can be traced, and x may have leading batch axes. An entry that is no unknown keeps the
        value that it has in the model, or is NaN if it has none.
        """
        if getattr(var, "ctype", None) is not Var:
            raise TypeError(f"var must be a Pyomo Var, or one of its entries, not {var!r}.")
        size = len(self._variables)
        if np.shape(x)[-1:] != (size,):
            raise ValueError(f"x must be a solution's x, with {size} entries on its last axis.")
        entries = _entries(var)
        if not any(id(e) in self._places or id(e) in self._constants or e.fixed for e in entries):
            raise ValueError(f"{var.name} is not used in the model that was converted.")
        places = _array(var, [self._places.get(id(entry), -1) for entry in entries]).astype(int)
        others = _array(var, [self._constants.get(id(e), (e, e.value))[1] for e in entries])
        found = jnp.asarray(x)[..., places]
        return jnp.where(places >= 0, found, others.astype(found.dtype))

    def load(self, sol: Solution) -> None:
        """Write a solution into the model's variables. If it has not converged, this raises."""
        if not isinstance(sol, Solution):
            raise TypeError(
                f"load needs the Solution that solve returns, not {type(sol).__name__}."
            )
        if np.shape(sol.x) != (len(self._variables),):
            raise ValueError(
                f"load needs one solution of this problem, whose x has {len(self._variables)} "
                f"entries, not the shape {np.shape(sol.x)}. From a batch, take sols[i]."
            )
        if not sol.converged:
            raise RuntimeError(self._explain(sol))
        for variable, number in self._assignments(sol.x):
            variable.set_value(number, skip_validation=True)

    def _assignments(self, x: Any) -> list[tuple[Any, float]]:
        pairs = (
            *zip(self._variables, np.asarray(x).tolist(), strict=True),
            *self._constants.values(),
        )
        return [(v, number) for v, number in pairs if v is not None and not v.fixed]

    def _explain(self, sol: Solution) -> str:
        return re.sub(r"\bx\[(\d+)\]", lambda match: self._name(int(match[1])), sol.message)

    def _name(self, row: int) -> str:
        component, variable = self._components[row], self._variables[row]
        return component.name + ("" if variable is None else f" with {variable.name}")


def _listed(parameters: Any) -> list[Any]:
    listed = [parameters] if hasattr(parameters, "ctype") else list(parameters)
    seen: set[int] = set()
    for parameter in listed:
        if getattr(parameter, "ctype", None) is not Param:
            name = getattr(parameter, "name", repr(parameter))
            raise TypeError(f"parameters must hold Pyomo Params, and {name} is not one.")
        if not parameter.parent_component().mutable:
            raise ValueError(f"The parameter {parameter.name} must be declared with mutable=True.")
        for entry in _entries(parameter):
            if id(entry) in seen:
                raise ValueError(f"The parameter {entry.name} is listed twice.")
            seen.add(id(entry))
    return listed


def _entries(component: Any) -> list[Any]:
    return list(component.values()) if component.is_indexed() else [component]


def _array(component: Any, numbers: list[Any]) -> np.ndarray:
    return np.array(numbers if component.is_indexed() else numbers[0], float)


def _with_slacks(system: SquareSystem, fx: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """Each added unknown starts at the value of the expression that it stands for."""
    x0, places, rows = x0.copy(), list(system.slacks), list(system.slacks.values())
    x0[places] += np.nan_to_num(fx[rows], posinf=0, neginf=0)
    return x0


def _order_of_rows(
    system: SquareSystem, program: Program, generic_constants: np.ndarray, parameter_count: int
) -> np.ndarray:
    """From generic values alone, since another order would compile again."""
    size = len(system.rows)
    columns = np.where(np.arange(size) < system.pair_count, np.arange(size), -1)
    columns[list(system.partners)] = list(system.partners.values())
    numbers = generic_number(np.arange(parameter_count + size))
    jacobian = program.rough_jacobian(generic_constants, *np.split(numbers, [parameter_count]))
    return np.argsort(match_equations(jacobian, columns))
