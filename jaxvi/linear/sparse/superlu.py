"""SciPy's sparse LU, without its leak."""

import threading
import weakref
from concurrent.futures import Future
from typing import Any

import numpy as np
import scipy.sparse.linalg
from scipy.sparse import csc_array


class SuperLU:
    """`splu(matrix, **options)`, which raises `RuntimeError` if the matrix is exactly singular.

    SciPy frees the factors' memory only on the thread that made them, and XLA calls back from any
    of its threads. So a thread of their own makes them, waits until this object dies, and frees
    them.
    """

    def __init__(self, matrix: csc_array, **options: Any) -> None:
        self._factors: list[scipy.sparse.linalg.SuperLU] = []
        made: Future[None] = Future()
        in_use = threading.Lock()
        in_use.acquire()
        arguments = self._factors, [matrix], options, made, in_use
        owner = threading.Thread(target=_own_factors, args=arguments, daemon=True)
        owner.start()
        weakref.finalize(self, _release, in_use, owner)  # which also runs at exit
        made.result()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._factors[0].solve(rhs)


def _release(in_use: Any, owner: threading.Thread) -> None:
    in_use.release()
    if owner is not threading.current_thread():
        owner.join()


def _own_factors(
    factors: list[Any], matrix: list[csc_array], options: Any, made: Future[None], in_use: Any
) -> None:
    try:
        factors.append(scipy.sparse.linalg.splu(matrix.pop(), **options))
    except Exception as error:
        made.set_exception(error)
        return
    made.set_result(None)
    in_use.acquire()
    factors.clear()
