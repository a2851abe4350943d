"""The subproblem of a proximal bundle method, for a function that is only piecewise smooth.

Each plane gᵢ·d − αᵢ comes from a gradient at a point nearby, and lies αᵢ ≥ 0 below the function at
d = 0. The step minimises their maximum, plus ‖d‖²/2τ, within bounds.
"""

from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    change: np.ndarray  # d
    decrease: float  # of the model
    # Of a convex combination of the planes: no d lowers the model by more than error + slope·‖d‖.
    slope: float
    error: float


def proximal_step(
    gradients: np.ndarray, errors: np.ndarray, lower: np.ndarray, upper: np.ndarray, length: float
) -> Step:
    """`length` is τ. The bounds are on d, and allow 0.

    The model's value t is replaced by (t + m)²/2m, where m far exceeds any fall of t. That only
    changes τ by the factor 1 + t/m, and gives Lawson and Hanson's least-distance problem for NNLS.
    """
    import scipy.optimize  # slow to import, and most programs never need it

    size, identity = len(lower), np.eye(len(lower))
    m = 100 * np.min(errors + length * np.sum(gradients**2, 1))  # over the most that t can fall
    if m == 0:
        return Step(np.zeros(size), 0, 0, 0)
    unit, has_lower, has_upper = np.sqrt(length * m), np.isfinite(lower), np.isfinite(upper)
    normals = np.vstack([gradients, -identity[has_lower], identity[has_upper]])
    gaps = np.concatenate([errors, -lower[has_lower], upper[has_upper]])
    is_plane = np.arange(len(gaps)) < len(errors)
    # In z = (d/unit, 1 + t/m): the least ‖z‖ with rows·z ≥ limits.
    rows, limits = np.c_[-unit * normals, m * is_plane], m * is_plane - gaps
    system = np.c_[rows, limits].T
    norms = np.linalg.norm(system, axis=0)
    target = np.eye(size + 2)[-1]
    weights = scipy.optimize.nnls(system / norms, target, maxiter=50 * len(gaps))[0] / norms
    residual = system @ weights - target
    change = np.clip(-unit * residual[:size] / residual[-1], lower, upper)
    weights /= weights[is_plane].sum()
    decrease = float(np.min(errors - gradients @ change))
    return Step(change, decrease, float(np.linalg.norm(weights @ normals)), float(weights @ gaps))
