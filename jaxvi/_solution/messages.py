"""What a solution says of itself: a message for each `Reason`, with advice."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxvi._arrays import PyTree
from jaxvi._solution.info import Info, SolverKind
from jaxvi._solution.status import Criterion, Reason

HUGE_BOUND = 1e20  # PATH reads such a bound as infinite
ON_HUGE_BOUND = (
    "x rests on a bound of ±1e20 or beyond. If that stands for no bound, write inf: there may then "
    "be no solution."
)
NOT_ISOLATED = (
    "x is not isolated: f is flat along some direction, to working precision. Other points solve "
    "the problem as well, so rely only on what they have in common."
)
_UNRESOLVED = (
    "Stalled at the limit of the dtype: the residual is only rounding error or noise, but that "
    "leaves x in doubt by over 1 %: see info.error. Use float64 if this was float32, "
    "or rescale the model so that no large terms cancel: a constraint in place of a stiff "
    "penalty, say, or differences as the unknowns."
)
_NO_SOLUTION = (
    "There may be no solution: check the sign of f (f ≥ 0 on a lower bound) and that the "
    "constraints can be met, or try another start."
)
_MESSAGES = {
    Reason.CONVERGED: "Converged.",
    Reason.MAX_STEPS: (
        "Reached the step limit. Raise max_steps, or go on by passing sol as x0; history=True "
        "shows whether the residual was still falling."
    ),
    Reason.NO_PROGRESS: f"Stalled: the residual stopped falling. {_NO_SOLUTION}",
    Reason.LINE_SEARCH_FAILED: (
        "Stalled: the line search found no step that reduces the residual. x may be near a local "
        f"minimum of the residual, or f may jump there or have a wrong derivative. {_NO_SOLUTION}"
    ),
    Reason.LINEAR_SOLVE_FAILED: (
        "The linear solve failed: the Newton matrix is singular. Look for an unknown that no "
        "equation depends on, and for equations or constraints that repeat or contradict each "
        "other, in which case there may be no solution; or start where ∇f is not singular."
    ),
    Reason.PRECISION_LIMIT: (
        "Stalled at the limit of the dtype: the residual is no more than rounding error in the "
        "largest entries. If you gave a tol, loosen it or leave tol=None. If not, rescale x and f "
        "so that their entries are of similar size."
    ),
    Reason.ILL_CONDITIONED: (
        "Stalled: a point had a small backward error, but its Newton correction was too large, so "
        "the problem is ill-conditioned or singular there. Look for equations or constraints that "
        "nearly repeat or contradict each other, in which case there may be no solution."
    ),
    Reason.PLATEAU: (
        "Reached a plateau: f tends to 0, has saturated or has underflowed, and no point there "
        "passed the plateau test. Start where f is sensitive to x, or bound x. If f only tends to "
        "0, there is no solution."
    ),
    Reason.DIVERGED: (
        "Diverged: the iterates grew without bound, so there may be no solution. Check the sign "
        "of f (f ≥ 0 on a lower bound), that no bound is missing, and that the constraints can "
        "be met."
    ),
    Reason.NONFINITE: (
        "Met non-finite values that shorter steps did not avoid. Start where f is finite, and "
        "bound x to where f is defined."
    ),
    Reason.NONFINITE_DERIVATIVE: (
        "The derivative of f, or of a constraint, is not finite around x, although its value is. "
        "The usual cause is a norm or a square root of 0, also one that jnp.where discards: "
        "jax.jacfwd(f) shows the rows. Keep the argument off 0 inside the root, as in "
        "sqrt(where(s > 0, s, 1))."
    ),
    Reason.INVALID_PROBLEM: (
        "Invalid problem: x0, args, tol or a value that f closes over holds NaN, or q is not "
        "valid (crossed bounds, a negative weight or radius, a polyline that is not monotone). "
        "Solve this instance alone, outside jit, for an error that names the cause."
    ),
    Reason.INFEASIBLE: (
        "Infeasible: the evidence is that the constraints and bounds cannot be met together, so "
        "there is no solution. If they are not convex, another start may still find one."
    ),
}
_KRYLOV_FAILED = (
    "The linear solve failed: the Krylov iteration did not converge. Try linear_solver=Sparse() or "
    "Dense(), or give Krylov a preconditioner. If those fail too, the Newton matrix is singular."
)
_FAILED_CRITERIA = {
    Criterion.NONE: "",
    Criterion.BACKWARD_ERROR: " No point had a small backward error.",
    Criterion.NEWTON_CORRECTION: (
        " A point had a small backward error, but its Newton correction was too large."
    ),
    Criterion.FORWARD_ERROR: " A point had a small backward error, but was in doubt by over 1 %.",
    Criterion.PLATEAU: " A point had a tiny residual, but failed the plateau test.",
}
_ONE_ATTEMPT = " This method makes one attempt; the default, Auto(), would go on with others."
_FLOAT32 = (
    " This ran in float32, which resolves about 7 digits: leave tol=None, or switch to float64 "
    'with jax.config.update("jax_enable_x64", True).'
)
_STALLS = Reason.NO_PROGRESS, Reason.LINE_SEARCH_FAILED, Reason.LINEAR_SOLVE_FAILED
_UNTESTED = Reason.INFEASIBLE, Reason.NONFINITE, Reason.NONFINITE_DERIVATIVE
_NAMED_ENTRIES = 3


def explain(info: Info, dtype: np.dtype, worst: str = "") -> str:
    """For one instance. `worst` is from `worst_entries`."""
    reason, criterion = Reason(int(info.reason)), Criterion(int(info._failed_criterion))
    text = _MESSAGES[reason]
    if reason == Reason.INVALID_PROBLEM:
        return text
    note = f" {ON_HUGE_BOUND}" if info._on_huge_bound else ""
    if reason == Reason.CONVERGED:
        return text + note + ("" if info.isolated else f" {NOT_ISOLATED}")
    if reason == Reason.PRECISION_LIMIT and criterion == Criterion.FORWARD_ERROR:
        text, criterion = _UNRESOLVED, Criterion.NONE
    if reason == Reason.LINEAR_SOLVE_FAILED and int(info._linear_solver) == SolverKind.KRYLOV:
        text = _KRYLOV_FAILED
    is_named = reason == Reason.ILL_CONDITIONED or reason.name == criterion.name
    if not is_named and reason not in _UNTESTED:
        text += _FAILED_CRITERIA[criterion]
    if reason in _STALLS and info.attempts == 1:
        text += _ONE_ATTEMPT
    precision_matters = dtype == np.float32 and reason != Reason.NONFINITE_DERIVATIVE
    return text + note + worst + (_FLOAT32 if precision_matters else "")


def worst_entries(unknowns: Mapping[str, PyTree], residuals: np.ndarray, infeasible: bool) -> str:
    """Names the entries with the largest residuals. `unknowns` has x, then any multipliers."""
    blocks = [
        (name + jax.tree_util.keystr(path), np.asarray(leaf))
        for name, tree in unknowns.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    score = np.nan_to_num(np.abs(residuals), nan=np.inf)
    if infeasible:  # the rows in conflict are those whose multipliers grew
        weights = np.concatenate([leaf.ravel() for _, leaf in blocks])
        weights[: sum(map(np.size, jax.tree.leaves(unknowns["x"])))] = 0
        score = np.maximum(weights * residuals, 0)
    ends = np.cumsum([leaf.size for _, leaf in blocks])
    entries = []
    for flat in np.argsort(-score, kind="stable")[: min(_NAMED_ENTRIES, np.sum(score > 0))]:
        block = np.searchsorted(ends, flat, "right")
        name, leaf = blocks[block]
        index = list(map(int, np.unravel_index(flat - ends[block] + leaf.size, leaf.shape)))
        entries.append(f"{name}{index or ''} ({abs(residuals[flat]):.2g})")
    return f" Worst entries, with their residuals: {', '.join(entries)}." if entries else ""
