"""The Newton system, and what a solver of it provides."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxvi._arrays import PyTree, epsilon, finite_or_zero
from jaxvi._jaxpr.sparsity import detect_pattern
from jaxvi._solution.info import SolverKind
from jaxvi.linear.jacobian import Jacobian, JacobianFormat, Operator
from jaxvi.terms.separable_sum import BlockProxJacobian

# Of the right-hand side and a relative residual, at which only an iterative solver stops.
Solve = Callable[[Array, Array | float], Array]


class NewtonSystem(NamedTuple):
    """The matrix I − P + P (∇f + diag(shift)) / γ: the paper's (4.32) with its rows scaled.

    P is the Jacobian of the prox with step sizes 1/γ, so P/γ is symmetric.
    """

    jacobian: Jacobian
    prox_jacobian: BlockProxJacobian
    gamma: Array  # (n,)
    shift: Array  # (n,): regularisation, and the Hessian of a barrier or a proximal term
    units: Array | None = None  # (n,): of its rows, in which a dense LU then chooses its pivots

    def apply(self, v: Array) -> Array:
        return self.combine(v, finite_or_zero(self.jacobian.apply(v)))

    def combine(self, v: Array, image: Array) -> Array:
        """The product with v, given ∇f v."""
        return (v - self.prox_jacobian.apply(v)) + self.prox_jacobian.apply(
            (image + self.shift * v) / self.gamma
        )

    def matrix(self) -> Array:
        assert self.jacobian.matrix is not None
        identity = jnp.eye(self.gamma.size, dtype=self.gamma.dtype)
        return jax.vmap(self.combine, 1, 1)(identity, self.jacobian.matrix)

    def solver_by(self, factorise: Callable[[Array], Operator]) -> Solve:
        """A solver from a factorisation of the dense matrix, with its rows in their `units`."""
        if (units := self.units) is None:
            solve = factorise(self.matrix())
            return lambda rhs, rtol: solve(rhs)
        solve = factorise(self.matrix() / units[:, None])
        return lambda rhs, rtol: solve(rhs / units)

    def diagonal_form(self) -> tuple[Array, Array]:
        """For a diagonal P, the a and b with which the matrix is diag(a) + diag(b) ∇f."""
        p = self.prox_jacobian.diagonal()
        return (1 - p) + p * (self.shift / self.gamma), p / self.gamma


def static_regularisation(gamma: Array) -> Array:
    """A shift just above rounding error, which lets a singular but consistent system through."""
    return max(4 * epsilon(gamma), 1e-13) * gamma


class SymbolicProblem(NamedTuple):
    """What a solver may ask about the problem, once, before any real number is known.

    The flat vector holds x's `primal_size` entries, then the multipliers. The functions take
    the flat vector and a list of arrays like `parameters`.
    """

    vector: jax.ShapeDtypeStruct
    primal_size: int
    parameters: list[jax.ShapeDtypeStruct]
    indices: Callable[[int], np.ndarray | None]  # an integer parameter's value, unless traced
    f: Callable[[Array, PyTree], Array]
    constraint_part: Callable[[Array, PyTree], Array]  # what the constraints add to f
    prox_pattern_fn: Callable[[Array, PyTree], Array] | None  # the blocks whose P is matrix-free
    is_separable: bool
    eliminable_count: int  # the inequalities, if ∇f has the form of a `KKTMatrix`; otherwise 0

    def pattern(self, fn: Callable[[Array, PyTree], Array], max_entries: int) -> csr_array:
        """Where the Jacobian of one of these functions can be nonzero."""
        return detect_pattern(fn, self.vector, self.parameters, self.indices, max_entries)


class LinearSolver:
    """Immutable settings for solving the Newton system."""

    kind = SolverKind.UNKNOWN
    is_direct = True  # False: it stops at the `rtol` that it is given

    @property
    def format(self) -> JacobianFormat:
        """In which its systems must hold ∇f."""
        return JacobianFormat()

    def prepare(self, symbolic: SymbolicProblem) -> "LinearSolver":
        """Check that the problem fits, and return the solver specialised to it."""
        return self

    def describe(self) -> str:
        """For `verbose=True`."""
        return str(self.kind)

    def factorise(self, system: NewtonSystem) -> Solve:
        """Do the work that right-hand sides can share. A failure shows as non-finite solutions."""
        raise NotImplementedError

    def solve(self, system: NewtonSystem, rhs: Array, rtol: Array | float) -> Array:
        """For a single right-hand side, which some solvers can do for less."""
        return self.factorise(system)(rhs, rtol)

    def solve_well_conditioned(self, system: NewtonSystem, rhs: Array, rtol: float) -> Array:
        """As `solve`, for a system that is probably well conditioned."""
        return self.solve(system, rhs, rtol)

    def factorise_for_steps(self, system: NewtonSystem) -> Solve:
        """As `factorise`, where the next step will make up for some lost digits."""
        return self.factorise(system)
