"""The batches that the speed benchmarks share. NumPy only, so that every peer can import it."""

from typing import Any

import numpy as np

ELASTICITIES = np.array([1.2, 1.1, 1.0, 0.9, 0.8])
DEMAND_ELASTICITY = 1.1


def cournot_costs(count: int) -> np.ndarray:
    return np.array([10.0, 8, 6, 4, 2]) * np.random.default_rng(0).uniform(0.5, 1.5, (count, 5))


def cournot(x: Any, cost: Any) -> Any:
    """The five-firm market of Murphy, Sherali and Soyster (1982)."""
    total = x.sum()
    price = (5000 / total) ** (1 / DEMAND_ELASTICITY)
    return cost + (x / 5) ** (1 / ELASTICITIES) - price * (1 - x / (DEMAND_ELASTICITY * total))


def cournot_jacobian(x: np.ndarray, cost: np.ndarray) -> np.ndarray:
    total, power = x.sum(), 1 / DEMAND_ELASTICITY
    fall = power * (5000 / total) ** power / total
    own = (x / 5) ** (1 / ELASTICITIES - 1) / (5 * ELASTICITIES) + fall
    return np.diag(own) + np.outer(fall * (1 - (1 + power) * x / total), np.ones(len(x)))


def lcp_data(count: int, n: int = 50) -> tuple[np.ndarray, np.ndarray]:
    """Monotone, but nearly skew-symmetric."""
    rng = np.random.default_rng(0)
    c = rng.uniform(-1, 1, (count, n, n))
    transposed = c.transpose(0, 2, 1)
    return 0.01 * c @ transposed / n + c - transposed, rng.normal(size=(count, n))


def lcp(x: Any, matrix: Any, offset: Any) -> Any:
    return matrix @ x + offset


def qp_data(count: int, n: int, equalities: int, inequalities: int) -> tuple[np.ndarray, ...]:
    """Q, c, A, b, G and h of dense programs: min xᵀQx/2 + cᵀx with Ax = b and Gx ≤ h."""
    rng = np.random.default_rng(0)
    root, a, g = (rng.normal(size=(count, rows, n)) for rows in (n, equalities, inequalities))
    feasible = 0.3 * rng.normal(size=(count, n))
    b, h = (np.einsum("kij,kj->ki", matrix, feasible) for matrix in (a, g))
    hessian = root @ root.transpose(0, 2, 1) / n + 0.1 * np.eye(n)
    return hessian, 3 * rng.normal(size=(count, n)), a, b, g, h + rng.uniform(size=h.shape)


def qp_gradient(x: Any, hessian: Any, linear: Any, *_: Any) -> Any:
    return hessian @ x + linear


QP_CONSTRAINTS = {
    "equalities": lambda x, hessian, linear, a, b, g, h: a @ x - b,
    "inequalities": lambda x, hessian, linear, a, b, g, h: g @ x - h,
}


def qp_residual(x: Any, lam: Any, mu: Any, *program: Any) -> float:
    """The largest violation of the KKT conditions."""
    hessian, linear, a, b, g, h = program
    parts = hessian @ x + linear + lam @ g + mu @ a, a @ x - b, np.minimum(lam, h - g @ x)
    return float(np.abs(np.concatenate(parts)).max())
