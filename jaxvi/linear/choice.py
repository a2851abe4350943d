"""The solver for `linear_solver=None`."""

import jax

from jaxvi.linear.base import LinearSolver, Unknowns
from jaxvi.linear.dense import MAX_SIZE, Dense
from jaxvi.linear.krylov import Krylov

_ALWAYS_DENSE = 3000


def default_solver(unknowns: Unknowns) -> LinearSolver:
    """Dense if the problem is small or its data already fill a matrix, and Krylov if not."""
    size = unknowns.vector.size
    data = sum(leaf.size for leaf in jax.tree.leaves(unknowns.parameters))
    dense = size <= _ALWAYS_DENSE or (size <= MAX_SIZE and 4 * data >= size**2)
    return Dense() if dense else Krylov()
