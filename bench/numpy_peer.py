"""The paper's Algorithm 4 in NumPy and LAPACK, with a hand-written Jacobian."""

from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve


class Family:
    """One instance of `jaxvi.problems.random_family`."""

    def __init__(self, instance: Any) -> None:
        self.gram, self.skew, factor = map(np.asarray, instance.args)
        self.factor = 4 * float(factor)
        self.xi, self.eta = np.asarray(instance.q.xi), np.asarray(instance.q.eta)

    def f(self, x: np.ndarray) -> np.ndarray:
        image = self.gram @ x
        return self.factor * (x @ image) * image + self.skew @ x

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        image = self.gram @ x
        matrix = np.outer(2 * self.factor * image, image)
        matrix += self.factor * (x @ image) * self.gram
        matrix += self.skew
        return matrix

    def prox_step(
        self, x: np.ndarray, fx: np.ndarray, gamma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """u_γ(x), and the prox's derivative."""
        knots, z, rows = self.xi + self.eta / gamma, x - fx / gamma, np.arange(len(x))
        passed = (knots < z[:, None]).sum(1)
        a, b = np.maximum(passed - 1, 0), np.minimum(passed, knots.shape[1] - 1)
        width = knots[rows, b] - knots[rows, a]
        slope = (self.xi[rows, b] - self.xi[rows, a]) / np.where(width > 0, width, 1)
        return self.xi[rows, a] + slope * (z - knots[rows, a]) - x, slope

    def residual(self, x: Any) -> float:
        x = np.asarray(x)
        return float(np.linalg.norm(self.prox_step(x, self.f(x), 1.0)[0]))


def _solve(matrix: np.ndarray, diagonal: Any, rhs: np.ndarray) -> np.ndarray:
    matrix[np.diag_indices(len(rhs))] += diagonal
    # LAPACK takes the transpose as it lies in memory, without a copy.
    factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    return lu_solve(factors, rhs, trans=1, check_finite=False)


def algorithm_4(family: Family, tol: float = 1e-8, max_steps: int = 2000) -> tuple[np.ndarray, int]:
    norm, x = np.linalg.norm, np.zeros(len(family.gram))
    fx = family.f(x)
    for steps in range(max_steps):
        if norm(family.prox_step(x, fx, 1.0)[0]) <= tol:
            return x, steps
        jacobian = family.jacobian(x)
        gamma = norm(jacobian, 1) / np.sqrt(len(x))
        u, _ = family.prox_step(x, fx, gamma)
        target, defect = x + u + fx / gamma, u
        for _ in range(30):
            x = x + _solve(jacobian, gamma, gamma * defect)
            fx, jacobian = family.f(x), family.jacobian(x)
            defect = target - x - fx / gamma
            if norm(defect) <= max(1e-6 * norm(u), 1e-15 * norm(target)):
                break
        middle, slope = family.prox_step(x, fx, gamma)
        jacobian *= (slope / gamma)[:, None]
        direction = _solve(jacobian, 1 - slope, middle)
        bound = 0.9 * norm(u) + 0.1 * norm(middle)
        for size in 0.5 ** np.arange(40):
            trial = x + size * direction
            f_trial = family.f(trial)
            if norm(family.prox_step(trial, f_trial, gamma)[0]) <= (1 - 0.1 * size) * bound:
                x, fx = trial, f_trial
                break
    return x, max_steps
