"""Quadratic programs beside PIQP, and frictional contact beside Siconos. See `robustness.py`."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
import system_peers
from common import print_header, print_row

import jaxvi

Outcome = tuple[bool, float, int]  # whether it claims success, its error, and its steps


def _qp_by_jaxvi(sets: Any, p: Any) -> Outcome:
    sol = jaxvi.solve(
        lambda x, d: d["P"] @ x + d["c"],
        jaxvi.Box(p.lower, p.upper),
        np.zeros(len(p.c)),
        ({name: value for name, value in vars(p).items() if 0 not in np.shape(value)},),
        inequalities=(lambda x, d: d["G"] @ x - d["h"]) if len(p.h) else None,
        equalities=(lambda x, d: d["A"] @ x - d["b"]) if len(p.b) else None,
    )
    multipliers = [np.asarray([] if m is None else m) for m in sol.multipliers or (None, None)]
    error = sets.qp_error(p, np.asarray(sol.x), *multipliers)
    return bool(sol.converged), error, int(sol.stats.newton_steps)


def _qp_by_piqp(sets: Any, p: Any) -> Outcome:
    import piqp

    solver, (hessian, rows, limits) = (
        piqp.SparseSolver(),
        map(scipy.sparse.csc_matrix, (p.P, p.A, p.G)),
    )
    solver.setup(hessian, p.c, rows, p.b, limits, np.full(len(p.h), -np.inf), p.h, p.lower, p.upper)
    solved, result = solver.solve() == piqp.PIQP_SOLVED, solver.result
    return solved, sets.qp_error(p, result.x, result.z_u, result.y), result.info.iter


def _velocity(impulse: jax.Array, delassus: Any, free: jax.Array) -> jax.Array:
    return (delassus @ impulse.ravel() + free).reshape(impulse.shape)


def _contact_by_jaxvi(sets: Any, p: Any) -> Outcome:
    sol = jaxvi.solve(*jaxvi.coulomb(_velocity, p.mu), np.zeros((len(p.mu), 3)), (p.W, p.q))
    return (
        bool(sol.converged),
        sets.contact_error(p, np.asarray(sol.x)),
        int(sol.stats.newton_steps),
    )


def _contact_by_siconos(sets: Any, p: Any) -> Outcome:
    stored = p.W.tocoo()
    result = system_peers.run("contact", stored.data, stored.row, stored.col, p.q, p.mu)
    if result is None:
        return False, np.inf, 0
    solved, impulse, sweeps = result
    return solved, sets.contact_error(p, np.reshape(impulse, (-1, 3))), sweeps


def compare(sets: Any, kind: str, only_peers: bool = False) -> None:
    solvers: dict[str, Callable[[Any, Any], Outcome]] = {}
    if not only_peers:
        solvers["Auto"] = _qp_by_jaxvi if kind == "qp" else _contact_by_jaxvi
    if kind == "qp":
        solvers["PIQP"] = _qp_by_piqp
    elif system_peers.is_installed("Siconos"):
        solvers["Siconos Gauss–Seidel"] = _contact_by_siconos
    paths, limit = sorted((sets.DATA / kind).glob("*.npz")), sets.LIMITS[kind]
    print_header(kind, "solved", "false successes", "median steps", "missed")
    for name, solver in solvers.items():
        steps, false, missed = [], 0, []
        for path in paths:
            claimed, error, count = solver(sets, sets.load(path))
            false += claimed and not error <= 100 * limit
            if claimed and error <= limit:
                steps.append(count)
            else:
                missed.append(path.stem)
            jax.clear_caches()
        shown = ", ".join(missed) if len(missed) < 4 else len(missed)
        print_row([name, f"{len(steps)}/{len(paths)}", false, statistics.median(steps), shown])
