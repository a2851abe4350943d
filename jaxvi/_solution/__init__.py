"""What a solve returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, i32, is_traced
from jaxvi._solution.info import Info
from jaxvi._solution.messages import NOT_ISOLATED, ON_HUGE_BOUND, explain, worst_entries
from jaxvi._solution.runtime_check import raise_unless_converged
from jaxvi._solution.status import Criterion, Reason, Status, StepKind
from jaxvi._solution.tables import arrays_by_path, as_frame, names_of, rows_of

__all__ = [
    "Criterion",
    "History",
    "Info",
    "Multipliers",
    "Reason",
    "Solution",
    "Stats",
    "Status",
    "StepKind",
]


class Stats(NamedTuple):
    """The work done: the paper's N, G and F.

    Attributes:
        newton_steps: Newton directions computed, accepted or not, and runs of Lemke's method.
        global_steps: Splitting steps, moves of a proximal centre, and restarts.
        f_evals: Evaluations of f for its value; those that differentiate it are apart.
    """

    newton_steps: Array
    global_steps: Array
    f_evals: Array

    @classmethod
    def of(cls, newton: Array | int = 0, splitting: Array | int = 0, f: Array | int = 0) -> Self:
        return cls(i32(newton), i32(splitting), i32(f))

    def plus(self, other: "Stats") -> "Stats":
        return Stats(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Multipliers(NamedTuple):
    """λ_g ≥ 0 and λ_h in 0 ∈ f + ∇gᵀλ_g + ∇hᵀλ_h + ∂q, shaped like the constraints' values."""

    inequalities: PyTree
    equalities: PyTree


class History(NamedTuple):
    """Entry k describes step k, and entry 0 the start. Unused entries are NaN and `NONE`."""

    residual: Array
    step_size: Array
    kind: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve`; a pytree. In a batch, each array gains a leading axis.

    Attributes:
        x: Like x0, in dom q, and exactly on active bounds and kinks. On failure, the best
            point seen; for `INFEASIBLE`, the start.
        converged: With a given `tol`, true only if `residual <= tol`.
        status: Compares with the members of `Status`.
        residual: The natural residual ‖x − prox_q(x − f(x))‖₂ at x, over the multipliers too.
        stats: `newton_steps`, `global_steps` and `f_evals`.
        multipliers: `inequalities` and `equalities`; None without constraints.
        history: `residual`, `step_size` and `kind`; None unless `history=True`.
        info: `reason`, `attempts`, `error`, `isolated`, `linear_solver` and `schedule`.
    """

    x: PyTree
    converged: Array
    status: Array
    residual: Array
    stats: Stats
    multipliers: Multipliers | None = None
    history: History | None = None
    _residuals: Array | None = None  # of each entry of x, then of the multipliers
    info: Info = None  # type: ignore[assignment]  # only a solution made by hand has none

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Early pickles lack `info` or its `error`. They get them, to match new ones as trees."""
        vars(self).update(state)
        if "info" not in state:
            vars(self)["info"] = Info.from_status(self.status, self.residual)
        elif self.info is not None and self.info.error is None:
            vars(self)["info"] = dataclasses.replace(self.info, error=self.residual * np.nan)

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

    def __len__(self) -> int:
        """The number of instances in a batch; for nested batches, along the first axis."""
        if not np.shape(self.status):
            raise TypeError("A single solution has no len(), and cannot be iterated over.")
        return np.shape(self.status)[0]

    def __bool__(self) -> bool:
        """Always true, even if it has failed or is an empty batch. Test `converged` instead."""
        return True

    def __iter__(self) -> Iterator["Solution"]:
        len(self)  # which raises for a single solution
        leaves, structure = jax.tree.flatten(self)
        return (jax.tree.unflatten(structure, r) for r in zip(*map(rows_of, leaves), strict=True))

    def to_dict(self) -> dict[str, np.ndarray]:
        """NumPy copies of the public arrays, by their paths, as `np.savez` takes them.

        >>> sol = jaxvi.solve(lambda x: {"price": x["price"] - 2}, jaxvi.Zero(), {"price": 0.0})
        >>> print(list(sol.to_dict())[:5])
        ['x.price', 'converged', 'status', 'residual', 'stats.newton_steps']
        """
        if is_traced(self):
            raise TypeError("to_dict and to_frame need values: use them outside jit and grad.")
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        info = {name: value for name, value in vars(self._info).items() if name[0] != "_"}
        return arrays_by_path({name: getattr(self, name) for name in names} | {"info": info})

    def to_frame(self) -> Any:
        """A pandas table with a row for each instance, and a column for each entry of `to_dict`.

        `status` and `info.reason` are given by name, and any history is left out.
        """
        arrays = dataclasses.replace(self, history=None).to_dict()
        arrays["status"] = names_of(Status, arrays["status"])
        arrays["info.reason"] = names_of(Reason, arrays["info.reason"])
        return as_frame(arrays, np.shape(self.status))

    @property
    def message(self) -> str:
        """What happened, and what to try. Only outside `jit`."""
        if is_traced(self.status):
            raise TypeError("message needs values: use it outside jit and vmap, or use check().")
        if np.ndim(self.status) == 0:
            return self._explain()
        status, reason = np.asarray(self.status), np.asarray(self._info.reason)
        # Under `grad` outside `jit`, x is traced although the status is not.
        on_host = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), self)
        lines = [f"{np.sum(status == Status.CONVERGED):,} of {status.size:,} converged."]
        if len(found := np.argwhere(np.asarray(self._info._on_huge_bound))):
            lines.append(f"In {len(found):,}, first at {found[0].tolist()}, {ON_HUGE_BOUND}")
        if len(found := np.argwhere(~np.asarray(self._info.isolated))):
            lines.append(f"In {len(found):,}, first at {found[0].tolist()}, {NOT_ISOLATED}")
        outcome = status * len(Reason) + reason  # one number for each pair of status and reason
        for code in np.unique(outcome[status != Status.CONVERGED]):
            found = np.argwhere(outcome == code)
            first = on_host[tuple(found[0])]
            name, index = Status(int(first.status)).name, ", ".join(map(str, found[0]))
            lines.append(f"{len(found):,} {name}, first at [{index}]. {first._explain()}")
        return "\n".join(lines)

    def check(self) -> Self:
        """Return this solution if every instance converged; if not, raise `RuntimeError`.

        Under `jit`, `vmap`, `scan` and `grad` it raises when the program runs.
        """
        if is_traced(self.converged):
            raise_unless_converged(self.converged, self._info, self.residual.dtype)
        elif not np.all(np.asarray(self.converged)):
            raise RuntimeError(self.message)
        return self

    @property
    def _info(self) -> Info:
        return Info.from_status(self.status, self.residual) if self.info is None else self.info

    def _explain(self) -> str:
        worst = ""
        if self._residuals is not None and not is_traced(self):
            multipliers = {} if self.multipliers is None else self.multipliers._asdict()
            infeasible = bool(self.status == Status.INFEASIBLE)
            worst = worst_entries(
                {"x": self.x} | multipliers, np.asarray(self._residuals), infeasible
            )
        return explain(self._info, self.residual.dtype, worst)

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
