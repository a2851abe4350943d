"""PETSc and Siconos, behind a pipe. See `system_peers.py`."""

import os
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import workloads

Function = Callable[[np.ndarray], np.ndarray]

# The libraries print, so replies leave by a copy of the standard output.
_replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)


def _send(name: str, value: Any) -> None:
    pickle.dump((name, value), _replies)
    _replies.flush()


def _ask(name: str) -> Function:
    def call(x: np.ndarray) -> np.ndarray:
        _send(name, np.asarray(x).tolist())
        return np.array(pickle.load(sys.stdin.buffer))

    return call


class Petsc:
    """A SNES solver for one size and set of bounds, which many solves can reuse."""

    def __init__(self, lower: Any, upper: Any, kind: str, tol: float, matrix: Any = None) -> None:
        from petsc4py import PETSc

        size = len(lower)
        self.matrix = matrix or PETSc.Mat().createDense([size, size]).setUp()
        self.matrix.assemble()
        self.x, value = self.matrix.createVecs()
        self.snes = PETSc.SNES().create()
        self.snes.setType(kind)
        self.snes.setFunction(self._function, value)
        self.snes.setJacobian(self._jacobian, self.matrix)
        bounds = (np.clip(bound, PETSc.NINFINITY, PETSc.INFINITY) for bound in (lower, upper))
        self.snes.setVariableBounds(*(PETSc.Vec().createWithArray(bound) for bound in bounds))
        self.snes.setTolerances(atol=tol, rtol=0, stol=0, max_it=1000)
        self.snes.setMaxFunctionEvaluations(100_000)
        self.snes.getKSP().setType("preonly")
        self.snes.getKSP().getPC().setType("lu")

    def _function(self, snes: Any, x: Any, value: Any) -> None:
        value.array[:] = self.f(x.array_r)

    def _jacobian(self, snes: Any, x: Any, matrix: Any, _: Any) -> None:
        if self.jacobian is not None:
            matrix.getDenseArray()[:] = self.jacobian(x.array_r)
            matrix.assemble()

    def solve(self, f: Function, jacobian: Function | None, x0: Any) -> np.ndarray:
        from petsc4py import PETSc

        self.f, self.jacobian, self.x.array[:] = f, jacobian, x0
        try:
            self.snes.solve(None, self.x)
        except PETSc.Error:
            return np.full(len(x0), np.nan)
        return self.x.array.copy()


def _siconos_options(solver: int) -> Any:
    import siconos.numerics as sn

    options = sn.SolverOptions(solver)
    options.dparam[sn.SICONOS_DPARAM_TOL] = 1e-10
    options.iparam[sn.SICONOS_IPARAM_MAX_ITER] = 1000
    return options


def _siconos_box(f: Function, jacobian: Function, lower: Any, upper: Any, x0: Any) -> np.ndarray:
    import siconos.numerics as sn

    def fill_value(size: int, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = f(x)

    def fill_jacobian(size: int, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = jacobian(x)

    problem = sn.VI(len(x0), fill_value)
    problem.set_compute_nabla_F(fill_jacobian)
    bounds = np.clip([lower, upper], -1e20, 1e20)  # it takes no infinite bound
    problem.set_box_constraints(*bounds)
    x, options = np.array(x0), _siconos_options(sn.SICONOS_VI_BOX_QI)
    sn.variationalInequality_box_newton_QiLSA(problem, x, np.zeros_like(x), options)
    return x


def _box_solver(peer: str, lower: Any, upper: Any) -> Callable[..., np.ndarray]:
    if peer == "PETSc":
        return Petsc(lower, upper, "vinewtonssls", 1e-9).solve
    return lambda f, jacobian, x0: _siconos_box(f, jacobian, lower, upper, x0)


def _time(run: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return min(times), np.asarray(result).tolist()


def published(peer: str, lower: Any, upper: Any, starts: Any) -> Any:
    return [
        _box_solver(peer, lower, upper)(_ask("f"), _ask("jacobian"), x0).tolist() for x0 in starts
    ]


def cournot(peer: str, count: int) -> tuple[float, Any]:
    solve, costs = (
        _box_solver(peer, np.zeros(5), np.full(5, np.inf)),
        workloads.cournot_costs(count),
    )

    def one(cost: np.ndarray) -> np.ndarray:
        return solve(
            lambda x: workloads.cournot(x, cost),
            lambda x: workloads.cournot_jacobian(x, cost),
            np.full(5, 10.0),
        )

    return _time(lambda: [one(cost) for cost in costs])


def lcp(peer: str, count: int) -> tuple[float, Any]:
    matrices, offsets = workloads.lcp_data(count)
    size = offsets.shape[1]

    def lemke(matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        import siconos.numerics as sn

        x, options = np.zeros(size), _siconos_options(sn.SICONOS_LCP_LEMKE)
        sn.linearComplementarity_driver(sn.LCP(matrix, offset), x, np.zeros(size), options)
        return x

    solve = _box_solver(peer, np.zeros(size), np.full(size, np.inf))

    def newton(matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return solve(lambda x: matrix @ x + offset, lambda x: matrix, np.zeros(size))

    return _time(lambda: list(map(newton if peer == "PETSc" else lemke, matrices, offsets)))


def contact(values: Any, rows: Any, columns: Any, free: Any, mu: Any) -> tuple[bool, Any, int]:
    import siconos.numerics as sn

    matrix = np.zeros((len(free), len(free)))
    np.add.at(matrix, (rows, columns), values)
    problem = sn.FrictionContactProblem(3, matrix, np.array(free), np.array(mu))
    options, impulse = _siconos_options(sn.SICONOS_FRICTION_3D_NSGS), np.zeros(len(free))
    options.dparam[sn.SICONOS_DPARAM_TOL] = 1e-8
    options.iparam[sn.SICONOS_IPARAM_MAX_ITER] = 10_000
    failed = sn.fc3d_driver(problem, impulse, np.zeros(len(free)), options)
    return not failed, impulse.tolist(), int(options.iparam[sn.SICONOS_IPARAM_ITER_DONE])


def obstacle(m: int, lower: Any, upper: Any, x0: Any, factorization: str) -> tuple[float, Any]:
    import scipy.sparse
    from petsc4py import PETSc

    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m))
    laplacian = scipy.sparse.kronsum(line, line, format="csr")
    csr = laplacian.indptr, laplacian.indices, laplacian.data
    solver = Petsc(
        lower, upper, "vinewtonrsls", 1e-9, PETSc.Mat().createAIJ(laplacian.shape, csr=csr)
    )
    if factorization != "lu":
        solver.snes.getKSP().setType("cg")
        solver.snes.getKSP().getPC().setType(factorization)
    return _time(
        lambda: solver.solve(lambda x: laplacian @ x - 1 / (m + 1) ** 2, None, x0),
        3 if m <= 256 else 1,
    )


if __name__ == "__main__":
    task, arguments = pickle.load(sys.stdin.buffer)
    _send(
        "result",
        {t.__name__: t for t in (published, cournot, lcp, contact, obstacle)}[task](*arguments),
    )
