"""Sparse LU of the free block, on the host."""

import dataclasses
import functools
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

from jaxvi.linear.base import Jacobian, LinearSolver, NewtonSystem, Unknowns
from jaxvi.linear.coloring import Coloring, detect_pattern, pattern_from, require_asdex
from jaxvi.terms.product import BlockSlope

_LONGEST_FILLED_BLOCK = 16


@dataclasses.dataclass(frozen=True)
class Sparse(LinearSolver):
    """Sparse LU (SuperLU, on the host) of a Jacobian found by coloured JVPs.

    Needs the `sparse` extra.

    Args:
        pattern: Where ∇f can be nonzero, for the flattened x: a SciPy sparse matrix, a JAX
            `BCOO` or a boolean matrix. With None it is detected from f's program.
    """

    pattern: Any = dataclasses.field(default=None, compare=False)
    _digest: bytes = dataclasses.field(default=b"", init=False, repr=False)

    def __post_init__(self) -> None:
        require_asdex()
        if self.pattern is not None:
            pattern = _read_pattern(self.pattern)
            indices = np.concatenate([pattern.shape, pattern.row, pattern.col])
            object.__setattr__(self, "pattern", pattern)
            object.__setattr__(self, "_digest", hashlib.sha256(indices.tobytes()).digest())

    def prepare(self, unknowns: Unknowns) -> LinearSolver:
        size, primal = unknowns.vector.size, unknowns.primal_size
        if self.pattern is None:
            pattern = detect_pattern(unknowns.f, unknowns, "f")
        elif self.pattern.shape != (primal, primal):
            raise ValueError(
                f"linear_solver: Sparse's pattern has shape {self.pattern.shape}, but x has "
                f"{primal} entries."
            )
        else:
            pattern = pattern_from(self.pattern.row, self.pattern.col, (size, size))
            if size > primal:
                pattern += detect_pattern(unknowns.constraint_part, unknowns, "a constraint")
        opaque = None
        if unknowns.opaque_prox is not None:
            opaque = Coloring(detect_pattern(unknowns.opaque_prox, unknowns, "Prox"))
        return _PreparedSparse(Coloring(pattern.tocoo()), opaque)


def _read_pattern(given: Any) -> scipy.sparse.coo_array:
    if scipy.sparse.issparse(given):
        stored = given.tocoo()
        return pattern_from(stored.row, stored.col, stored.shape)
    if hasattr(given, "indices") and hasattr(given, "nse"):
        indices = np.asarray(given.indices)
        rows, columns = indices[(indices < given.shape).all(1)].T  # BCOO pads out of range
        return pattern_from(rows, columns, given.shape)
    if np.ndim(given) != 2:
        raise ValueError(f"Sparse's pattern must be a matrix, not of shape {np.shape(given)}.")
    rows, columns = np.nonzero(given)
    return pattern_from(rows, columns, np.shape(given))


class _Entries(NamedTuple):
    values: Array
    rows: np.ndarray
    columns: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class _PreparedSparse(LinearSolver):
    coloring: Coloring
    opaque_coloring: Coloring | None

    def solve(self, system: NewtonSystem, rhs: Array, accuracy: Array | float) -> Array:
        plan, original = self.coloring, system.jacobian.transpose_of
        if original is None:
            jacobian = _Entries(plan.entries(system.jacobian), plan.rows, plan.columns)
        else:
            jacobian = _Entries(plan.entries(original), plan.columns, plan.rows)
        weights, vectors = _rank_one_entries(system.slope, rhs)
        matrices = jacobian, self._plain_entries(system.slope, rhs), vectors
        return jax.pure_callback(
            functools.partial(_solve_on_host, [matrix[1:] for matrix in matrices]),
            jax.ShapeDtypeStruct(rhs.shape, rhs.dtype),
            [matrix.values for matrix in matrices],
            weights,
            system.gamma,
            system.shift,
            system.slope.free(),
            rhs,
            vmap_method="sequential",
        )

    def _plain_entries(self, slope: BlockSlope, like: Array) -> _Entries:
        """P without its rank-one parts."""
        index, plan = np.arange(like.size), self.opaque_coloring
        if plan is None:
            return _Entries(slope.diagonal(), index, index)
        # The pattern covers the opaque blocks alone, and no product crosses between blocks.
        opaque = np.repeat([bool(b.operator) for b in slope.blocks], np.diff(slope.layout.offsets))
        symmetric = Jacobian(slope.apply, like, transpose_of=Jacobian(slope.apply, like))
        values = [jnp.where(opaque, 0, slope.diagonal()), plan.entries(symmetric)]
        return _Entries(
            jnp.concatenate(values), np.r_[index, plan.rows], np.r_[index, plan.columns]
        )


def _rank_one_entries(slope: BlockSlope, like: Array) -> tuple[Array, _Entries]:
    """P's rank-one parts as U diag(weights) Uᵀ, with a column of U for each part."""
    weights, values = [like[:0]], [like[:0]]
    rows, columns, width = [np.arange(0)], [np.arange(0)], 0
    for offset, block in zip(slope.layout.offsets, slope.blocks, strict=False):
        for weight, vector in block.rank_one:
            index = np.arange(vector.size)
            weights.append(weight.ravel())
            values.append(vector.ravel())
            rows.append(offset + index)
            columns.append(width + index // vector.shape[-1])
            width += weight.size
    vectors = _Entries(jnp.concatenate(values), np.concatenate(rows), np.concatenate(columns))
    return jnp.concatenate(weights), vectors


def _solve_on_host(indices: list[Any], values: list[Any], *arrays: Any) -> np.ndarray:
    """Factorise the free block. Failure gives NaN, since raising would lose the whole batch."""
    weights, gamma, shift, free, rhs = map(np.asarray, arrays)
    size, dtype, diagonal = len(rhs), rhs.dtype, scipy.sparse.diags_array
    shapes = (size, size), (size, size), (size, len(weights))
    jacobian, plain, vectors = (
        scipy.sparse.csr_array((np.asarray(entries, float), where), shape)
        for entries, where, shape in zip(values, indices, shapes, strict=True)
    )
    with np.errstate(all="ignore"):
        identity = scipy.sparse.eye_array(size, format="csr")
        scaled = diagonal(1 / gamma.astype(float)) @ (jacobian + diagonal(shift.astype(float)))
        # A rank-one part fills its whole block, so a long one borders the matrix instead.
        short = np.bincount(vectors.indices, minlength=len(weights)) <= _LONGEST_FILLED_BLOCK
        plain += vectors[:, short] @ diagonal(weights[short]) @ vectors[:, short].T
        vectors, weights = vectors[:, ~short], weights[~short]
        matrix = (identity - plain) + plain @ scaled
        left, right = vectors @ diagonal(weights), vectors.T @ (scaled - identity)
        corner = -scipy.sparse.eye_array(len(weights))
        matrix = scipy.sparse.block_array([[matrix, left], [right, corner]], format="csr")
        unknown = np.concatenate([free, weights != 0])
        rhs = np.concatenate([rhs, np.zeros(len(weights))])
        solution = np.where(unknown, 0, rhs)
        remainder = (rhs - matrix @ solution)[unknown]
        solution[unknown] = _lu_solve(matrix[unknown][:, unknown].tocsc(), remainder)
        return solution[:size].astype(dtype)


def _lu_solve(matrix: scipy.sparse.csc_array, rhs: np.ndarray) -> np.ndarray:
    failed = np.full_like(rhs, np.nan)
    if not len(rhs) or not np.isfinite(matrix.data).all():
        return failed
    # Minimum degree on A + Aᵀ fills least, but only while pivots stay on the diagonal, and it
    # is quadratic in the length of a long column.
    column_peaks = abs(matrix).max(0).toarray().ravel()
    longest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices, minlength=1).max())
    symmetric_order = longest < 200 and (abs(matrix.diagonal()) >= 0.1 * column_peaks).all()
    try:
        factors = scipy.sparse.linalg.splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A" if symmetric_order else "COLAMD",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": bool(symmetric_order)},
        )
    except RuntimeError:  # exactly singular
        return failed
    return factors.solve(rhs)
