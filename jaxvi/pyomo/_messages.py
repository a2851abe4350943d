"""Why the plug-in's solve has ended, in Pyomo's terms and with the model's own names."""

import math
from typing import Any

from pyomo.core import Param, Var, value

from jaxvi import Reason, Solution
from jaxvi.pyomo._conditions import Equation, names
from jaxvi.pyomo._problem import Problem

_NO_SOLUTION = (
    "The model may have no solution: check the direction of each inequality, or start the "
    "variables from other values."
)
_REDUNDANT = "Look for equations that repeat or contradict each other, and for a missing numeraire."
_CAUSES = {
    Reason.MAX_STEPS: (
        "Reached the step limit. Raise the option major_iteration_limit; tee=True shows whether "
        "the residual was still falling."
    ),
    Reason.LINEAR_SOLVE_FAILED: f"The Jacobian is singular. {_REDUNDANT}",
    Reason.ILL_CONDITIONED: f"The Jacobian is nearly singular. {_REDUNDANT}",
    Reason.PRECISION_LIMIT: (
        "Rounding error stopped the solve. Loosen convergence_tolerance if you set it; if not, "
        "rescale the model so that no large terms cancel."
    ),
    Reason.PLATEAU: "An expression only tends to 0. Bound its variables, or start them elsewhere.",
    Reason.DIVERGED: f"The variables grew without bound. {_NO_SOLUTION}",
    Reason.NONFINITE: (
        "An expression is not finite. Start and bound the variables where every quotient, power "
        "and logarithm is defined."
    ),
    Reason.NONFINITE_DERIVATIVE: "An expression has no finite slope, like a square root at 0.",
}
_NEXT_STEP = (
    " To see the last point, call model.solutions.load_from(results) and jaxvi.pyomo.report(model)."
)


def explain(problem: Problem, sol: Solution, is_late: bool) -> str:
    if sol.converged:
        return sol.message.replace(
            "x is not isolated: f is", "the solution is not isolated: the model is"
        )
    cause = _CAUSES.get(
        Reason(int(sol.info.reason)), f"The residual stopped falling. {_NO_SOLUTION}"
    )
    cause = "Reached the timelimit." if is_late else cause
    _, heading, worst = sol.message.partition(" Worst entries")
    return cause + heading + problem._with_names(worst) + _on_ignored_bounds(problem) + _NEXT_STEP


def on_nan_data(model: Any) -> str:
    """Empty if they hold none."""
    data = {p.name: p.sparse_values() for p in model.component_objects(Param)}
    data |= {v.name: [v] for v in model.component_data_objects(Var)}
    found = [name for name, entries in data.items() if any(map(_is_nan, entries))]
    return f"The model's data hold NaN, in {', '.join(found[:8])}." if found else ""


def _is_nan(entry: Any) -> bool:
    number = value(entry, exception=False) if hasattr(entry, "ctype") else entry
    return isinstance(number, float) and math.isnan(number)


def _on_ignored_bounds(problem: Problem) -> str:
    equations = (item for item in problem._draft.items if isinstance(item, Equation))
    if not (found := [equation.component for equation in equations if equation.ignores_bounds]):
        return ""
    return (
        f" In {names(found)}, == must hold and the bounds beside it are ignored, as in Pyomo. For "
        "GAMS's meaning, write complements(inequality(lower, x, upper), lhs - rhs), without ==."
    )
