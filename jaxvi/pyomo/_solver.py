"""The plug-in behind `SolverFactory("jaxvi")`."""

import logging
import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from pyomo.core import SymbolMap
from pyomo.opt import (
    OptSolver,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

import jaxvi
from jaxvi import Status
from jaxvi.pyomo._problem import Problem

_logger = logging.getLogger("jaxvi.pyomo")

# PATH's names, and the arguments of `solve` that they become.
_OPTIONS = {"convergence_tolerance": "tol", "major_iteration_limit": "max_steps"}
# Pyomo's arguments that concern a solver's files, or ask for what jaxvi always does.
_IGNORED_ARGUMENTS = frozenset(
    """file_determinism io_options keepfiles logfile report_timing solnfile solver_io suffixes
    symbolic_solver_labels warmstart""".split()  # noqa: SIM905
)
_TERMINATION = {
    Status.CONVERGED: TerminationCondition.optimal,
    Status.MAX_STEPS: TerminationCondition.maxIterations,
    Status.INVALID_PROBLEM: TerminationCondition.invalidProblem,
}


class _Outcome(NamedTuple):
    termination: TerminationCondition
    message: str
    x: np.ndarray


@SolverFactory.register("jaxvi", doc="Semismooth* Newton solver for complementarity problems")
class Solver(OptSolver):
    """Takes, and ignores, the arguments that locate another solver's executable."""

    def __init__(self, options: dict[str, Any] | None = None, **_: Any) -> None:
        super().__init__(type="jaxvi")
        self.options.update(options or {})

    def _get_version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in jaxvi.__version__.split(".") if part.isdigit())

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        **others: Any,
    ) -> SolverResults:
        """Solve in float64, from the model's values. A failure leaves those as they are."""
        began = time.perf_counter()
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        settings = _read_options(given, others)
        problem = Problem(model, [])
        with jax.enable_x64(True):
            sol = jax.device_get(jaxvi.solve(*problem.instance, verbose=bool(tee), **settings))
        termination = _TERMINATION.get(Status(int(sol.status)), TerminationCondition.noSolution)
        outcome, steps = (
            _Outcome(termination, problem._explain(sol), sol.x),
            [int(sol.stats.newton_steps)],
        )
        if tee:
            jax.effects_barrier()
            print(outcome.message)

        results = _results(model, problem, outcome)
        results.solver.iterations, results.solver.time = sum(steps), time.perf_counter() - began
        if outcome.termination != TerminationCondition.optimal:
            _logger.warning("jaxvi did not solve the model %r. %s", model.name, outcome.message)
        elif load_solutions and hasattr(model, "solutions"):
            model.solutions.load_from(results)
            results.solution.clear()
        elif load_solutions:  # a block
            for variable, number in problem._assignments(outcome.x):
                variable.set_value(number, skip_validation=True)
        return results


def _read_options(options: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    unknown = [key for key in options if key.lower() not in _OPTIONS]
    unknown += [key for key, value in arguments.items() if value and key not in _IGNORED_ARGUMENTS]
    if unknown:
        warnings.warn(
            f"jaxvi ignores {', '.join(unknown)}. Its options are {' and '.join(_OPTIONS)}.",
            stacklevel=3,
        )
    settings: dict[str, Any] = {}
    for key, value in options.items():
        if name := _OPTIONS.get(key.lower()):
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = np.nan
            if not 0 <= number < np.inf:
                raise ValueError(f"{key} must be a number that is not negative, not {value!r}.")
            settings[name] = number if name == "tol" else int(min(number, 1e9))
    return settings


def _results(model: Any, problem: Problem, outcome: _Outcome) -> SolverResults:
    results, is_solved = SolverResults(), outcome.termination == TerminationCondition.optimal
    results.problem.name = model.name
    results.problem.number_of_variables = results.problem.number_of_constraints = len(outcome.x)
    results.problem.number_of_objectives = 0
    results.solver.name = "jaxvi"
    results.solver.status = SolverStatus.ok if is_solved else SolverStatus.warning
    results.solver.termination_condition = outcome.termination
    results.solver.message = results.solver.termination_message = outcome.message
    if is_solved:
        solution, results._smap = results.solution.add(), SymbolMap()
        solution.status = SolutionStatus.optimal
        for variable, number in problem._assignments(outcome.x):
            results._smap.addSymbol(variable, variable.name)
            solution.variable[variable.name] = {"Value": number}
    return results
