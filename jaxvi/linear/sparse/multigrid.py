"""Algebraic multigrid for large elliptic problems, on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg
from scipy.sparse import csr_array

from jaxvi.linear import thresholds
from jaxvi.linear.sparse.superlu import SuperLU

_MAX_CYCLES = 60
_MAX_DRIFT = 0.3  # of ∇f, before its coarse grids are chosen anew


def is_near_m_matrix(jacobian: csr_array) -> bool:
    """Whether ∇f is near an M-matrix, for which Ruge and Stüben's coarsening is made."""
    diagonal, sums = jacobian.diagonal(), abs(jacobian) @ np.ones(jacobian.shape[0])
    positive = (sums + jacobian @ np.ones(jacobian.shape[0])) / 2
    fits = (diagonal > 0) & (sums <= 2.5 * diagonal) & (positive <= 1.2 * diagonal)
    return bool(np.mean(fits) > 0.9)


class Multigrid:
    """pyamg chooses the coarse grids from ∇f alone, which is the costly part, so they are kept.

    Each Newton system then only damps the finest interpolation where x is held, and forms its
    coarse matrices: Kornhuber's truncated multigrid.
    """

    def __init__(self) -> None:
        self._reference_values: np.ndarray | None = None
        self._transfers: list[csr_array] = []

    def factorise(
        self, jacobian: csr_array, scaled: csr_array, roots: np.ndarray, symmetric: bool
    ) -> Callable[[np.ndarray, float], np.ndarray | None]:
        """For `scaled` = diag(roots) ∇f diag(roots) + a diagonal. None if it fell short."""
        from pyamg import ruge_stuben_solver
        from pyamg.relaxation.relaxation import gauss_seidel

        old, new = self._reference_values, jacobian.data
        if old is None or np.linalg.norm(new - old) > _MAX_DRIFT * np.linalg.norm(new):
            limits = {"max_coarse": thresholds.MAX_COARSEST_SIZE, "max_levels": 20}
            levels = ruge_stuben_solver(jacobian, **limits).levels
            self._reference_values, self._transfers = new, [level.P for level in levels[:-1]]
        if not self._transfers:
            return lambda rhs, rtol: None
        finest = self._transfers[0].copy()
        damping = roots * jacobian.diagonal() / scaled.diagonal()
        finest.data *= np.repeat(np.nan_to_num(damping), np.diff(finest.indptr))
        matrices, transfers = [scaled], [finest, *self._transfers[1:]]
        restrictions = [transfer.T for transfer in transfers]
        for down, up in zip(restrictions, transfers, strict=True):
            matrices.append(down.tocsr() @ (matrices[-1] @ up))
        coarsest = matrices[-1]
        floor = 1e-12 * abs(coarsest.diagonal()) + (coarsest.diagonal() == 0)
        try:
            bottom = SuperLU((coarsest + scipy.sparse.diags_array(floor)).tocsc())
        except RuntimeError:  # exactly singular
            return lambda rhs, rtol: None

        def cycle(rhs: np.ndarray) -> np.ndarray:
            levels_down = []
            for matrix, down in zip(matrices, restrictions, strict=False):
                x = np.zeros_like(rhs)
                gauss_seidel(matrix, x, rhs, sweep="forward")
                levels_down.append((x, rhs))
                rhs = down @ (rhs - matrix @ x)
            below = bottom.solve(rhs)
            for (x, rhs), matrix, up in reversed(
                [*zip(levels_down, matrices, transfers, strict=False)]
            ):
                below = x + up @ below
                gauss_seidel(matrix, below, rhs, sweep="backward")
            return below

        def solve(rhs: np.ndarray, rtol: float) -> np.ndarray | None:
            method: Any = scipy.sparse.linalg.cg if symmetric else scipy.sparse.linalg.bicgstab
            preconditioner = scipy.sparse.linalg.LinearOperator(scaled.shape, cycle, dtype=float)
            length = abs(rhs).max()
            solution, failed = method(
                scaled, rhs / length, rtol=max(rtol, 1e-10), maxiter=_MAX_CYCLES, M=preconditioner
            )
            return None if failed else length * solution

        return solve
