"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, i32, is_traced


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NONFINITE = 4
    INVALID_PROBLEM = 5
    INFEASIBLE = 6


class StepKind(enum.IntEnum):
    """The entries of `History.kind`."""

    NONE = 0  # past the last step
    START = 1
    NEWTON = 2
    SMOOTHED = 3
    PROXIMAL = 4
    SPLITTING = 5
    RESTART = 6
    PIVOTING = 7


class Criterion(enum.IntEnum):
    """What a point can fail, in the order in which it is asked."""

    NONE = 0
    BACKWARD_ERROR = 1
    NEWTON_CORRECTION = 2
    PLATEAU = 3
    FINITE_DERIVATIVE = 4  # asked only of a solve that has failed, whatever its `tol`


class Stats(NamedTuple):
    """The work done: the paper's N, G and F."""

    newton_steps: Array  # Newton directions computed, accepted or not
    global_steps: Array  # splitting steps, moves of a proximal centre, and restarts
    f_evals: Array  # evaluations of f for its value; those that differentiate it are apart

    @classmethod
    def of(cls, newton: Array | int = 0, splitting: Array | int = 0, f: Array | int = 0) -> Self:
        return cls(i32(newton), i32(splitting), i32(f))

    def plus(self, other: "Stats") -> "Stats":
        return Stats(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Multipliers(NamedTuple):
    """λ ≥ 0 and μ in 0 ∈ f + ∇gᵀλ + ∇hᵀμ + ∂q, shaped like the constraints' values."""

    inequalities: PyTree
    equalities: PyTree


class History(NamedTuple):
    """Entry k describes step k, and entry 0 the start. Unused entries are NaN and `NONE`."""

    residual: Array
    step_size: Array
    kind: Array


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_STEPS: (
        "Reached the step limit. Raise max_steps, or go on from sol.x; history=True shows "
        "whether the residual was still falling."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress. If the residual is tiny, then tol is below rounding "
        "error, or rounding hides where the solution is, or f only fades there. If not, there may "
        "be no solution: check the sign of f and that the constraints can be met, or try another "
        "start. A Krylov solve that falls short also ends here: try Sparse() or a preconditioner."
    ),
    Status.DIVERGED: (
        "Diverged: the iterates grew without bound, so there may be no solution. Check the sign "
        "of f (f ≥ 0 on a lower bound), that no bound is missing, and that the constraints can "
        "be met."
    ),
    Status.NONFINITE: (
        "Met non-finite values that shorter steps did not avoid. Start where f is finite, and "
        "bound x to where f is defined."
    ),
    Status.INVALID_PROBLEM: (
        "Invalid problem: x0, args, tol or a value that f closes over holds NaN, or q is not "
        "valid (crossed bounds, a negative weight or radius, a polyline that is not monotone). "
        "Solve this instance alone, outside jit, for an error that names the cause."
    ),
    Status.INFEASIBLE: (
        "Infeasible: the evidence is that the constraints and bounds cannot be met together, so "
        "there is no solution. If they are not convex, another start may still find one."
    ),
}
_FAILED_CRITERIA = {
    Criterion.NONE: "",
    Criterion.BACKWARD_ERROR: " No point had a small backward error.",
    Criterion.NEWTON_CORRECTION: (
        " A point had a small backward error, but its Newton correction was too large: the "
        "problem is ill-conditioned or singular there."
    ),
    Criterion.PLATEAU: (
        " A point had a tiny residual, but failed the plateau test: f has saturated or "
        "underflowed there."
    ),
}
_NO_DERIVATIVE = (
    "The derivative of f, or of a constraint, is not finite around x, although its value is. The "
    "usual cause is a norm or a square root of 0, also one that jnp.where discards: jax.jacfwd(f) "
    "shows the rows. Keep the argument off 0 inside the root, as in sqrt(where(s > 0, s, 1))."
)
_NAMED_ENTRIES = 3
_FLOAT32_HINT = (
    " This ran in float32, which resolves about 7 digits: leave tol=None, or switch to float64 "
    'with jax.config.update("jax_enable_x64", True).'
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve`; a pytree. In a batch, each array gains a leading axis.

    Attributes:
        x: Like x0, in dom q, and exactly on active bounds and kinks. On failure, the best
            point seen.
        converged: With a given `tol`, true only if `residual <= tol`.
        status: Compares with the members of `Status`.
        residual: The natural residual ‖x − prox_q(x − f(x))‖₂ at x, over the multipliers too.
        stats: `newton_steps`, `global_steps` and `f_evals`.
        multipliers: `inequalities` and `equalities`; None without constraints.
        history: `residual`, `step_size` and `kind`; None unless `history=True`.
    """

    x: PyTree
    converged: Array
    status: Array
    residual: Array
    stats: Stats
    multipliers: Multipliers | None = None
    history: History | None = None
    _residuals: Array | None = None  # of each entry of x, then of the multipliers
    _failed: Array | None = None  # the `Criterion` that stopped the point which came nearest

    def __getitem__(self, index: Any) -> "Solution":
        """One instance of a batch; a smaller batch for a slice, a mask or a list of indices."""
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("Only a batch of solutions can be indexed.")
        index = np.asarray(index) if isinstance(index, list) else index
        if not is_traced(index):
            np.broadcast_to(False, shape)[index]  # raises out of range, where JAX would clip
        if isinstance(index, tuple) and any(part is Ellipsis for part in index):
            raise IndexError("Index the batch's axes from the left, without `...`.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    @property
    def message(self) -> str:
        """What happened, and what to try. Only outside `jit`."""
        if is_traced(self.status):
            raise TypeError("message and check() need values: use them outside jit and vmap.")
        status = np.asarray(self.status)
        if status.ndim == 0:
            return self._explain(Status(int(status)))
        lines = [f"{np.sum(status == Status.CONVERGED):,} of {status.size:,} converged."]
        for code in np.unique(status[status != Status.CONVERGED]):
            found, kind = np.argwhere(status == code), Status(code)
            first = ", ".join(map(str, found[0]))
            explanation = jax.tree.map(np.asarray, self)[tuple(found[0])]._explain(kind)
            lines.append(f"{len(found):,} {kind.name}, first at [{first}]. {explanation}")
        return "\n".join(lines)

    def check(self) -> Self:
        """Return this solution if every instance converged; if not, raise `RuntimeError`."""
        message = self.message
        if not np.all(self.converged):
            raise RuntimeError(message)
        return self

    def _explain(self, status: Status) -> str:
        precision_matters = status not in (Status.CONVERGED, Status.INVALID_PROBLEM)
        single = self.residual.dtype == np.float32
        worst = self._worst_entries(status) if precision_matters else ""
        hint = _FLOAT32_HINT if single and precision_matters else ""
        failed = Criterion.NONE if self._failed is None else Criterion(int(self._failed))
        if failed == Criterion.FINITE_DERIVATIVE:
            return _NO_DERIVATIVE + worst
        tested = status in (Status.MAX_STEPS, Status.STALLED, Status.DIVERGED)
        return _MESSAGES[status] + (_FAILED_CRITERIA[failed] if tested else "") + worst + hint

    def _worst_entries(self, status: Status) -> str:
        if self._residuals is None:  # stored by a release that kept none
            return ""
        named = {"x": self.x} | (self.multipliers._asdict() if self.multipliers else {})
        blocks = [
            (name + jax.tree_util.keystr(path), np.asarray(leaf))
            for name, tree in named.items()
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        residuals = np.asarray(self._residuals)
        blame = np.nan_to_num(np.abs(residuals), nan=np.inf)
        if status == Status.INFEASIBLE:  # the rows in conflict are those whose multipliers grew
            weights = np.concatenate([leaf.ravel() for _, leaf in blocks])
            weights[: sum(map(np.size, jax.tree.leaves(self.x)))] = 0
            blame = np.maximum(weights * residuals, 0)
        ends = np.cumsum([leaf.size for _, leaf in blocks])
        entries = []
        for flat in np.argsort(-blame, kind="stable")[: min(_NAMED_ENTRIES, np.sum(blame > 0))]:
            block = np.searchsorted(ends, flat, "right")
            name, leaf = blocks[block]
            index = list(map(int, np.unravel_index(flat - ends[block] + leaf.size, leaf.shape)))
            entries.append(f"{name}{index or ''} ({abs(residuals[flat]):.2g})")
        return f" Worst entries, with their residuals: {', '.join(entries)}." if entries else ""

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray | np.integer):
            return f"Solution(x={self.x!r}, status={self.status!r})"
        status, residual = np.asarray(self.status), np.asarray(self.residual)
        steps = np.asarray(self.stats.newton_steps)
        if status.ndim == 0:
            x = jax.tree.map(_Brief, self.x)
            return (
                f"Solution({Status(int(status)).name}, residual={residual:.1e}, "
                f"newton_steps={steps}, x={x})"
            )
        if status.size == 0:
            return "Solution(0 instances)"
        codes, counts = np.unique(status, return_counts=True)
        tally = ", ".join(f"{n:,} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
        return (
            f"Solution({status.size:,} instances: {tally}; worst residual {residual.max():.1e}; "
            f"newton_steps mean {steps.mean():.1f}, max {steps.max()})"
        )


@dataclasses.dataclass
class _Brief:
    """An array on one line: its values if they are few, else its shape and range."""

    array: Array

    def __repr__(self) -> str:
        values = np.asarray(self.array)
        if values.size > 12:
            return f"<shape {values.shape}, from {values.min():.6g} to {values.max():.6g}>"
        text = np.array2string(values, separator=", ", formatter={"all": "{:.6g}".format})
        return " ".join(text.split())
