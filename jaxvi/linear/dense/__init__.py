"""Dense LU of the free block."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import all_of, epsilon, finite_or_zero, norm
from jaxvi._backend.control_flow import cond_any
from jaxvi._jaxpr.columns import columns_of
from jaxvi._solution.info import SolverKind
from jaxvi.linear import thresholds
from jaxvi.linear.base import LinearSolver, NewtonSystem, Solve, SymbolicProblem
from jaxvi.linear.dense.condensed import CondensedFactors, KKTFormat
from jaxvi.linear.dense.free_block import free_block_solver, solve_free_block
from jaxvi.linear.dense.lu import solver_for
from jaxvi.linear.jacobian import EntryPairs, Jacobian, JacobianFormat, Operator
from jaxvi.linear.krylov.gmres import gmres

_MAX_GMRES_PRODUCTS = 60  # for a well-conditioned system, before it is factorised after all


class _SmallMatrix(JacobianFormat):
    """The whole matrix if it is small. Of a large one, only the free block is ever formed."""

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        is_small = x.size <= thresholds.MAX_WHOLE_JACOBIAN_SIZE
        return Jacobian.dense(f, x) if is_small else super().linearize(f, x)

    def linearize_constant(self, f: Operator, x: Array) -> Jacobian:
        is_small = x.size <= thresholds.MAX_CHEAP_JACOBIAN_SIZE
        return Jacobian.dense(f, x) if is_small else super().linearize(f, x)

    def entry_pairs(self, jacobian: Jacobian) -> EntryPairs:
        if jacobian.matrix is not None:
            return EntryPairs.of_matrix(jacobian.matrix)
        return EntryPairs.of_matrix(finite_or_zero(columns_of(jacobian.apply, jacobian.point)).T)


@dataclasses.dataclass(frozen=True)
class Dense(LinearSolver):
    """LU factorisation, for up to 16,384 unknowns.

    For a larger problem it differentiates and factorises only the free block: the coordinates
    that are not on a bound or a kink.
    """

    kind = SolverKind.DENSE

    @property
    def format(self) -> JacobianFormat:
        return _SmallMatrix()

    def prepare(self, symbolic: SymbolicProblem) -> LinearSolver:
        size = symbolic.vector.size
        if size > thresholds.MAX_DENSE_SIZE:
            gibibytes = size**2 * symbolic.vector.dtype.itemsize / 2**30
            raise ValueError(
                f"linear_solver: Dense takes at most {thresholds.MAX_DENSE_SIZE:,} unknowns, and "
                f"the matrix for {size:,} would fill {gibibytes:,.1f} GiB. Use jaxvi.Sparse() or "
                "jaxvi.Krylov()."
            )
        if thresholds.is_worth_condensing(size, symbolic.eliminable_count):
            return Condensed(symbolic.primal_size, symbolic.eliminable_count)
        return self

    def factorise(self, system: NewtonSystem) -> Solve:
        if system.jacobian.matrix is None:
            return free_block_solver(system)
        return system.solver_by(solver_for)

    def solve(self, system: NewtonSystem, rhs: Array, rtol: Array | float) -> Array:
        if system.jacobian.matrix is not None:
            return super().solve(system, rhs, rtol)
        return solve_free_block(system, rhs)

    def solve_well_conditioned(self, system: NewtonSystem, rhs: Array, rtol: float) -> Array:
        if system.jacobian.matrix is not None:
            return self.solve(system, rhs, rtol)
        atol = max(rtol, 16 * epsilon(rhs)) * norm(rhs)
        guess = gmres(system.apply, rhs, atol, _MAX_GMRES_PRODUCTS)
        good = norm(rhs - system.apply(guess)) <= 2 * atol
        return cond_any(~good, lambda: self.solve(system, rhs, rtol), guess)


@dataclasses.dataclass(frozen=True)
class Condensed(Dense):
    """Solves for a step by eliminating the inequalities' multipliers.

    `factorise`, which serves the termination test and derivatives, keeps the multipliers.
    """

    primal_size: int
    inequality_count: int

    @property
    def format(self) -> JacobianFormat:
        return KKTFormat(self.primal_size)

    def solve(self, system: NewtonSystem, rhs: Array, rtol: Array | float) -> Array:
        return self.factorise_for_steps(system)(rhs, rtol)

    def factorise_for_steps(self, system: NewtonSystem) -> Solve:
        factors = CondensedFactors.of(system, self.inequality_count)

        def solve(rhs: Array, rtol: Array | float) -> Array:
            x, is_accurate = factors.solve(rhs)
            has_failed = ~is_accurate & all_of(jnp.isfinite(rhs))
            return cond_any(has_failed, lambda: Dense().solve(system, rhs, rtol), x)

        return solve
