"""FERAL's LDLᵀ, which pivots, orders by nested dissection and works on dense fronts."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix

_local = threading.local()


def work_with_minimum_degree(upper: csc_matrix) -> float:
    """The operations of an LDLᵀ in that order."""
    import feral

    counts = np.array(feral.analyze(_for_feral(upper), ordering="amd").col_counts, float)
    return float(counts @ counts)


class Multifrontal:
    """For matrices of one pattern.

    Only the thread that made FERAL's solver may use or free it, and XLA calls back from any of its
    threads. So it lives in a thread of its own, which ends when this object dies.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)

    def factorise(self, upper: csc_matrix) -> bool:
        """Whether that succeeded."""
        return self._thread.submit(_factorise, upper).result()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._thread.submit(lambda: _local.solver.solve(rhs)).result()


def _factorise(upper: csc_matrix) -> bool:
    import feral

    if not hasattr(_local, "solver"):
        _local.solver = feral.Solver(ordering="metis", parallel=False)
    try:
        return _local.solver.factor(_for_feral(upper))[0] == feral.FactorStatus.SUCCESS
    except feral.FeralError:
        return False


def _for_feral(upper: csc_matrix) -> Any:
    import feral

    lower = upper.T.tocsc()
    indices = (index.astype(np.int64) for index in (lower.indptr, lower.indices))
    return feral.CscMatrix(lower.shape[0], *indices, lower.data)
