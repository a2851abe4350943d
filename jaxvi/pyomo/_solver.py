"""The plug-in behind `SolverFactory("jaxvi")`."""

import logging
import math
import time
import warnings
from typing import Any

import jax
from pyomo.core import Suffix, SymbolMap
from pyomo.opt import (
    OptSolver,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

import jaxvi
from jaxvi import Solution, Status
from jaxvi.pyomo import _messages
from jaxvi.pyomo._problem import Problem, convert
from jaxvi.pyomo._report import evaluate

_logger = logging.getLogger("jaxvi.pyomo")

# PATH's names and Pyomo's, and the arguments of `_solve` that they become.
_OPTIONS = {
    "convergence_tolerance": "tol",
    "major_iteration_limit": "max_steps",
    "timelimit": "seconds",
}
# Pyomo's arguments that concern a solver's files, or ask for what jaxvi always does.
_IGNORED_ARGUMENTS = frozenset(
    """file_determinism io_options keepfiles logfile report_timing solnfile solver_io
    symbolic_solver_labels warmstart""".split()  # noqa: SIM905
)
_TERMINATION = {
    Status.CONVERGED: TerminationCondition.optimal,
    Status.MAX_STEPS: TerminationCondition.maxIterations,
}
_FIRST_STEP_LIMIT = 25  # under a time limit. Most solves need no more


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
        timelimit: float | None = None,
        suffixes: Any = (),
        options: dict[str, Any] | None = None,
        options_string: str = "",
        **others: Any,
    ) -> SolverResults:
        """Solve in float64, from the model's values. A failure leaves those as they are."""
        began = time.perf_counter()
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        settings = _read_options(given | ({"timelimit": timelimit} if timelimit else {}), others)
        deadline = began + (settings.pop("seconds", 0) or math.inf)
        results = SolverResults()
        try:
            problem = convert(model)
            with jax.enable_x64(True):
                sol, is_late = _solve(problem, deadline, verbose=bool(tee), **settings)
        except ValueError:
            if not (message := _messages.on_nan_data(model)):
                raise
            termination = TerminationCondition.invalidProblem
        else:
            termination = _TERMINATION.get(Status(int(sol.status)), TerminationCondition.noSolution)
            termination = TerminationCondition.maxTimeLimit if is_late else termination
            message = _messages.explain(problem, sol, is_late)
            wants_marginals = bool({"dual", "rc"} & {*_import_suffixes(model), *(suffixes or ())})
            _add_point(results, problem, sol, wants_marginals)
        if tee:
            jax.effects_barrier()
            print(message)

        is_solved = termination == TerminationCondition.optimal
        results.problem.name, results.problem.number_of_objectives = model.name, 0
        results.solver.name, results.solver.time = "jaxvi", time.perf_counter() - began
        results.solver.status = SolverStatus.ok if is_solved else SolverStatus.warning
        results.solver.termination_condition = termination
        results.solver.message = results.solver.termination_message = message
        if not is_solved:
            _logger.warning("jaxvi did not solve the model %r. %s", model.name, message)
        elif load_solutions:
            _load(model, results)
        return results


def _read_options(options: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in options.items() if value is not None}
    unknown = [key for key in options if key.lower() not in _OPTIONS]
    unknown += [key for key, value in arguments.items() if value and key not in _IGNORED_ARGUMENTS]
    if unknown:
        warnings.warn(
            f"jaxvi ignores {', '.join(unknown)}. Its options are {', '.join(_OPTIONS)}.",
            stacklevel=3,
        )
    settings: dict[str, Any] = {}
    for key, value in options.items():
        if name := _OPTIONS.get(key.lower()):
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = math.nan
            if not 0 <= number < math.inf:
                raise ValueError(f"{key} must be a number that is not negative, not {value!r}.")
            settings[name] = int(min(number, 1e9)) if name == "max_steps" else number
    return settings


def _solve(
    problem: Problem, deadline: float, max_steps: int = jaxvi.Auto.default_max_steps, **options: Any
) -> tuple[Solution, bool]:
    """Also says whether time ran out.

    A compiled loop cannot be interrupted, and going on from its last point would take other steps.
    So under a time limit the solve is repeated with growing step limits, as far as time allows.
    """
    remaining, step_time = deadline - time.perf_counter(), math.inf
    limit = (
        max_steps if deadline == math.inf else min(max_steps, _FIRST_STEP_LIMIT * (remaining > 0))
    )
    while True:
        began = time.perf_counter()
        sol = jax.device_get(jaxvi.solve(*problem.instance, max_steps=limit, **options))
        now = time.perf_counter()
        is_cut_short = sol.status == Status.MAX_STEPS and limit < max_steps
        if not is_cut_short or now >= deadline:
            return sol, bool(is_cut_short)
        step_time = min(step_time, (now - began) / limit)  # the first includes compilation
        limit = min(max(int((deadline - now) / step_time), limit + 1), 4 * limit, max_steps)


def _import_suffixes(model: Any) -> dict[str, Any]:
    own = model.component_objects(Suffix, active=True, descend_into=False)
    return {suffix.local_name: suffix for suffix in own if suffix.import_enabled()}


def _add_point(results: SolverResults, problem: Problem, sol: Solution, marginals: bool) -> None:
    results.problem.number_of_variables = results.problem.number_of_constraints = len(sol.x)
    results.solver.iterations = int(sol.stats.newton_steps)
    solution, results._smap = results.solution.add(), SymbolMap()
    solution.status = SolutionStatus.optimal if sol.converged else SolutionStatus.other

    def entry(table: dict[str, Any], component: Any) -> dict[str, float]:
        return table.setdefault(results._smap.getSymbol(component, lambda c: c.name), {})

    for variable, number in problem._assignments(sol.x):
        entry(solution.variable, variable)["Value"] = number
    if not marginals:
        return
    pairings = problem._draft.pairings(problem._order)
    nodes = [node for p in pairings for node in (p.level, p.function)]
    unknowns = dict(zip(problem._unknowns, sol.x.tolist(), strict=True))
    others = filter(problem._reader.graph.is_unknown, problem._reader.variables)
    values = evaluate(problem._reader, nodes, dict.fromkeys(others, math.nan) | unknowns)
    for p, (level, marginal) in zip(pairings, values.reshape(-1, 2).tolist(), strict=True):
        if p.component is not p.variable:
            entry(solution.constraint, p.component).setdefault("Dual", level)
        if p.variable is not None:
            # Pyomo reads no suffix of a fixed variable from among the variables.
            is_listed = p.variable.name in solution.variable
            table = solution.variable if is_listed else solution.constraint
            entry(table, p.variable).setdefault("Rc", marginal)


def _load(model: Any, results: SolverResults) -> None:
    if hasattr(model, "solutions"):
        model.solutions.load_from(results)
    else:  # a block
        solution, suffixes = results.solution(0), _import_suffixes(model)
        for name, entry in (*solution.variable.items(), *solution.constraint.items()):
            component = results._smap.getObject(name)
            if "Value" in entry:
                component.set_value(entry["Value"], skip_validation=True)
            for key in suffixes.keys() & set(map(str.lower, entry)):
                suffixes[key][component] = entry[key.capitalize()]
    results.solution.clear()
