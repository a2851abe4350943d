"""Dense LU of the free block."""

import dataclasses

from jax import Array

from jaxvi._arrays import epsilon, norm, where
from jaxvi._backend.control_flow import when
from jaxvi._jaxpr.columns import columns_of
from jaxvi.linear.base import Jacobian, LinearSolver, NewtonSystem, Operator, Solve, Structure
from jaxvi.linear.dense.lagged_lu import Kept, recycle
from jaxvi.linear.dense.lu import solver_for
from jaxvi.linear.dense.reduced_system import BlockFactors, on_block
from jaxvi.linear.krylov.gmres import gmres

MAX_SIZE = 16_384  # the matrix alone is then 2 GiB in float64
_WHOLE_SIZE = 128  # up to here, picking out the free block costs more than it saves
_LARGE_SIZE = 256  # from here, a cheap inexact try comes before a full factorisation
_TAME_PRODUCTS = 60


@dataclasses.dataclass(frozen=True)
class Dense(LinearSolver):
    """LU factorisation, for up to 16,384 unknowns.

    Past 128 unknowns, or from 256 if f is affine, it differentiates and factorises only the
    free block: the coordinates that are not held on a bound or a kink.
    """

    def prepare(self, structure: Structure) -> LinearSolver:
        size = structure.vector.size
        if size > MAX_SIZE:
            gibibytes = size**2 * structure.vector.dtype.itemsize / 2**30
            raise ValueError(
                f"linear_solver: Dense takes at most {MAX_SIZE:,} unknowns, and the matrix for "
                f"{size:,} would fill {gibibytes:,.1f} GiB. Use jaxvi.Sparse() or jaxvi.Krylov()."
            )
        return self

    def describe(self) -> str:
        return "dense LU"

    def working_numbers(self, size: int) -> int:
        return super().working_numbers(size) + 6 * size**2

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        return Jacobian.whole(f, x) if x.size <= _WHOLE_SIZE else super().linearize(f, x)

    def linearize_once(self, f: Operator, x: Array) -> Jacobian:
        """The matrix then costs little, and spares the program many copies of f."""
        return Jacobian.whole(f, x) if x.size < _LARGE_SIZE else super().linearize(f, x)

    def factorise(self, system: NewtonSystem) -> Solve:
        if system.jacobian.matrix is None:
            factors = _factor_free_block(system)
            return lambda rhs, accuracy: factors.solve(system, rhs)
        if (units := system.units) is None:
            solve = solver_for(system.matrix())
            return lambda rhs, accuracy: solve(rhs)
        solve = solver_for(system.matrix() / units[:, None])
        return lambda rhs, accuracy: solve(rhs / units)

    def solve(self, system: NewtonSystem, rhs: Array, accuracy: Array | float) -> Array:
        if system.jacobian.matrix is not None:
            return super().solve(system, rhs, accuracy)
        free = system.slope.free()
        held = where(free, 0, rhs)
        remainder = where(free, rhs - system.apply(held), 0)

        def solve_block(chosen: Array) -> Array:
            return held.at[chosen].add(solver_for(_block(system, chosen))(remainder[chosen]))

        return on_block(solve_block, free.astype(rhs.dtype), 0)

    def solve_tame(self, system: NewtonSystem, rhs: Array, accuracy: float) -> Array:
        if rhs.size < _LARGE_SIZE:
            return self.solve(system, rhs, accuracy)
        goal = max(accuracy, 16 * epsilon(rhs)) * norm(rhs)
        guess = gmres(system.apply, rhs, goal, _TAME_PRODUCTS)
        good = norm(rhs - system.apply(guess)) <= 2 * goal
        return when(~good, lambda: self.solve(system, rhs, accuracy), guess)

    def memory(self, like: Array) -> Kept | None:
        return Kept.nothing(like) if like.size >= _LARGE_SIZE else None

    def factorise_next(
        self, system: NewtonSystem, rhs: Array, accuracy: Array, memory: Kept | None
    ) -> tuple[Array, Solve, Kept | None]:
        if memory is None or not system.slope.is_diagonal:
            return super().factorise_next(system, rhs, accuracy, memory)
        return recycle(system, rhs, accuracy, memory, _factor_free_block)


def _block(system: NewtonSystem, chosen: Array) -> Array:
    columns = columns_of(system.apply, system.gamma, chosen)
    return (columns if len(chosen) == system.gamma.size else columns[:, chosen]).T


def _factor_free_block(system: NewtonSystem) -> BlockFactors:
    return on_block(
        lambda chosen: BlockFactors.of(_block(system, chosen), chosen, system.gamma),
        system.slope.free().astype(system.gamma.dtype),
        0,
    )
