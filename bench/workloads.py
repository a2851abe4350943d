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
