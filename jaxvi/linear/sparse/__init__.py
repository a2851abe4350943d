"""Sparse factorisations and multigrid, for a Jacobian found by coloured JVPs."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csr_array

from jaxvi._arrays import epsilon, finite_or_zero, norm, where
from jaxvi._backend.control_flow import when
from jaxvi._backend.host_callback import Host
from jaxvi._jaxpr.sparsity import NotSparseError, pattern_from
from jaxvi.linear.base import Jacobian, LinearSolver, NewtonSystem, Operator, Solve, Structure
from jaxvi.linear.coloring import Coloring
from jaxvi.linear.krylov.gmres import gmres
from jaxvi.linear.sparse.assembly import (
    MULTIGRID_SIZE,
    CoupledWorkspace,
    EntrywiseWorkspace,
    Indices,
)
from jaxvi.terms.separable_sum import BlockSlope

_SMALL_SIZE = 2048  # even a full pattern is affordable up to here
_MOST_PER_ROW = 200
_REPAIR_PRODUCTS = 40


@dataclasses.dataclass(frozen=True)
class Sparse(LinearSolver):
    """Sparse factorisation, on the host, of a Jacobian found by coloured JVPs.

    Args:
        pattern: Where ∇f can be nonzero, for the flattened x: a SciPy sparse matrix, a JAX
            `BCOO` or `BCSR`, or a boolean matrix. With None it is detected from f's program.
    """

    pattern: Any = dataclasses.field(default=None, compare=False)
    _digest: bytes = dataclasses.field(default=b"", init=False, repr=False)

    def __post_init__(self) -> None:
        if self.pattern is not None:
            pattern = _read_pattern(self.pattern).tocoo()
            indices = np.concatenate([pattern.shape, pattern.row, pattern.col])
            object.__setattr__(self, "pattern", pattern)
            object.__setattr__(self, "_digest", hashlib.sha256(indices.tobytes()).digest())

    def prepare(self, structure: Structure) -> LinearSolver:
        size, primal = structure.vector.size, structure.primal_size
        if self.pattern is None:
            coloring = Coloring(_detect(structure.f, structure, "f"))
            return OnHost(coloring, structure, trusted=True)
        if self.pattern.shape != (primal, primal):
            raise ValueError(
                f"linear_solver: Sparse's pattern has shape {self.pattern.shape}, but x has "
                f"{primal} entries."
            )
        pattern = pattern_from(self.pattern.row, self.pattern.col, (size, size))
        if size > primal:
            pattern += _detect(structure.constraint_part, structure, "a constraint")
        return OnHost(Coloring(pattern), structure, trusted=False)


def _detect(fn: Any, structure: Structure, name: str) -> csr_array:
    try:
        most = max(_SMALL_SIZE**2, _MOST_PER_ROW * structure.vector.size)
        return structure.pattern(fn, most)
    except NotSparseError as error:
        raise ValueError(
            f"linear_solver: the Jacobian of {name} is not sparse, or cannot be shown to be: "
            f"{error}. Give Sparse(pattern=...), or use Krylov(), which needs no pattern."
        ) from None


def _read_pattern(given: Any) -> csr_array:
    if scipy.sparse.issparse(given):
        stored = given.tocoo()
        return pattern_from(stored.row, stored.col, stored.shape)
    if hasattr(given, "nse"):
        indices = np.asarray((given.to_bcoo() if hasattr(given, "indptr") else given).indices)
        rows, columns = indices[(indices < given.shape).all(1)].T  # BCOO pads out of range
        return pattern_from(rows, columns, given.shape)
    if np.ndim(given) != 2:
        raise ValueError(f"Sparse's pattern must be a matrix, not of shape {np.shape(given)}.")
    rows, columns = np.nonzero(given)
    return pattern_from(rows, columns, np.shape(given))


class OnHost(LinearSolver):
    """`Sparse` for one problem. Unless its pattern is `trusted`, each solve is checked."""

    def __init__(
        self, coloring: Coloring, structure: Structure, *, trusted: bool, multigrid: bool = False
    ) -> None:
        self._coloring, self._trusted = coloring, trusted
        self._iterates = multigrid and structure.vector.size >= MULTIGRID_SIZE
        self.is_exact = self.works_in_library = not self._iterates
        self._hosts: dict[tuple[bool, bool], Host] = {}
        self._coupling = None
        if structure.coupling is not None:
            self._coupling = Coloring(_detect(structure.coupling, structure, "q's prox"))

    def describe(self) -> str:
        entries = (
            f"{self._coloring.pattern.nnz:,} entries from {self._coloring.product_count} products"
        )
        if self._iterates:
            return f"multigrid if elliptic, else sparse factorisation, on the host; {entries}"
        return f"sparse factorisation on the host; {entries}"

    def working_numbers(self, size: int) -> int:
        return super().working_numbers(size) + 4 * self._coloring.product_count * size

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        return self._coloring.linearize(f, x)

    def factorise(self, system: NewtonSystem) -> Solve:
        plan, slope = self._coloring, system.slope
        transposed = system.jacobian.transpose_of is not None
        jacobian = system.jacobian.transpose_of or system.jacobian
        arrays = [(jacobian.entries or plan.entries(jacobian)).products]
        if slope.is_diagonal:
            arrays += system.diagonal_form()
            new: Any = functools.partial(EntrywiseWorkspace, plan, transposed, self._iterates)
        else:
            plain, values = self._plain_entries(slope, system.gamma)
            parts, left, right = _rank_one_entries(slope, system.gamma)
            free = slope.free().astype(values.dtype)
            arrays += [values, left, right, system.gamma, system.shift, free]
            new = functools.partial(CoupledWorkspace, plan, transposed, plain, parts)
        host = self._hosts.setdefault((slope.is_diagonal, transposed), Host(new))
        solve = functools.partial(host.solve, arrays)
        return solve if self._trusted else functools.partial(_repaired, system, solve)

    def _plain_entries(self, slope: BlockSlope, like: Array) -> tuple[Indices, Array]:
        """P without its rank-one parts."""
        index, plan = np.arange(like.size), self._coupling
        if plan is None:
            return Indices(index, index), slope.diagonal()
        # The pattern covers the opaque blocks alone, and no product crosses between blocks.
        opaque = np.repeat([bool(b.operator) for b in slope.blocks], np.diff(slope.layout.offsets))
        symmetric = Jacobian(slope.apply, like, transpose_of=Jacobian(slope.apply, like))
        entries = plan.entries(symmetric).products.ravel()[plan.places]
        values = jnp.concatenate([where(opaque, 0, slope.diagonal()), entries])
        return Indices(np.r_[index, plan.rows], np.r_[index, plan.columns]), values


def _rank_one_entries(slope: BlockSlope, like: Array) -> tuple[Indices, Array, Array]:
    """P's rank-one parts as L Rᵀ, with a column of each for each part."""
    lefts, rights = [like[:0]], [like[:0]]
    rows, columns, width = [np.arange(0)], [np.arange(0)], 0
    for offset, block in zip(slope.layout.offsets, slope.blocks, strict=False):
        for left, right in block.rank_one:
            index = np.arange(right.size)
            lefts.append(left.ravel())
            rights.append(right.ravel())
            rows.append(offset + index)
            columns.append(width + index // right.shape[-1])
            width += right.size // right.shape[-1]
    indices = Indices(np.concatenate(rows), np.concatenate(columns))
    return indices, jnp.concatenate(lefts), jnp.concatenate(rights)


def _repaired(system: NewtonSystem, solve: Solve, rhs: Array, accuracy: Array | float) -> Array:
    """If the pattern misses entries, its factors still precondition the true system."""

    def precondition(v: Array) -> Array:
        return solve(v, accuracy)

    x = precondition(rhs)
    remainder = rhs - system.apply(x)
    goal = jnp.maximum(accuracy, 64 * epsilon(rhs)) * norm(rhs) + 8 * epsilon(rhs) * norm(x)

    def repair() -> Array:
        width = min(rhs.size, _REPAIR_PRODUCTS)
        change = gmres(lambda v: system.apply(precondition(v)), remainder, goal, width)
        return x + finite_or_zero(precondition(change))

    return when(norm(remainder) > goal, repair, x)
