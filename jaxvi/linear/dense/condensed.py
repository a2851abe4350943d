"""The Newton system of a constrained problem, with the inequalities' multipliers eliminated.

Here f is the KKT map. The rows of the inequalities g ≤ 0 read a·Δλ − b·∇g Δx = r, with pivots a in
[0, 1]. Substituting Δλ leaves a system in x and the equalities' multipliers, in which the leading
block H of ∇f has become the Schur complement

    H + ∇gᵀ diag(b/a) ∇g.

An active inequality has a pivot near 0, and its term would round H away. So pivots are raised to
at least √ε, and iterative refinement against the whole system removes the error of that. Where it
does not, as nearly dependent constraints can cause, the caller factorises the whole system.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import epsilon, finite_or_zero, i32, largest, sum_of, where
from jaxvi._backend.precision import dot
from jaxvi._jaxpr.columns import columns_of
from jaxvi.linear import thresholds
from jaxvi.linear.base import NewtonSystem
from jaxvi.linear.dense.lu import solver_for
from jaxvi.linear.jacobian import Jacobian, JacobianFormat, Operator, weighted_row_sums
from jaxvi.linear.refinement import Refinement, refine

_MAX_CONTRACTION = 0.1  # of the residual in one pass, or refinement has failed


class KKTMatrix(NamedTuple):
    """∇f = [[H, Cᵀ], [−C, 0]], where C is the Jacobian of the constraints: inequalities first."""

    hessian: Array  # H: (n, n)
    normals: Array  # Cᵀ: (n, constraints)

    @classmethod
    def of(cls, f: Operator, z: Array, primal_size: int) -> "KKTMatrix":
        """The first n columns determine H and C."""
        primal = jnp.arange(primal_size, dtype=jnp.int32)
        columns = finite_or_zero(columns_of(lambda v: jax.jvp(f, (z,), (v,))[1], z, primal))
        return cls(columns[:, :primal_size].T, -columns[:, primal_size:])

    def apply(self, v: Array) -> Array:
        x, multipliers = v[: len(self.hessian)], v[len(self.hessian) :]
        primal = dot(self.hessian, x) + dot(self.normals, multipliers)
        return jnp.concatenate([primal, -dot(x, self.normals)])

    def row_sums(self, column_weights: Array, measure: Operator) -> Array:
        on_x, on_multipliers = jnp.split(column_weights, [len(self.hessian)])
        primal = weighted_row_sums(self.hessian, on_x, measure)
        primal += weighted_row_sums(self.normals, on_multipliers, measure)
        return jnp.concatenate([primal, weighted_row_sums(self.normals.T, -on_x, measure)])

    def with_row_weights(self, weights: Array) -> "KKTMatrix":
        """Only a row that no constraint enters has a weight other than 1."""
        return self._replace(hessian=weights[: len(self.hessian), None] * self.hessian)

    def whole(self) -> Array:
        zeros = jnp.zeros((self.normals.shape[1],) * 2, self.normals.dtype)
        return jnp.block([[self.hessian, self.normals], [-self.normals.T, zeros]])


@dataclasses.dataclass(frozen=True)
class KKTFormat(JacobianFormat):
    primal_size: int

    def linearize(self, f: Operator, x: Array) -> Jacobian:
        kkt = KKTMatrix.of(f, x, self.primal_size)
        matrix = kkt.whole() if x.size <= thresholds.MAX_CHEAP_JACOBIAN_SIZE else None
        return Jacobian(kkt.apply, x, matrix, entries=kkt)


class CondensedFactors(NamedTuple):
    system: NewtonSystem
    solve_regularised: Operator

    @classmethod
    def of(cls, system: NewtonSystem, inequality_count: int) -> "CondensedFactors":
        kkt = system.jacobian.entries
        assert isinstance(kkt, KKTMatrix)
        size, primal_size = system.gamma.size, len(kkt.hessian)
        eliminated = slice(primal_size, primal_size + inequality_count)
        normals, equality_count = kkt.normals, size - eliminated.stop
        a, b = (part[eliminated] for part in system.diagonal_form())
        least_pivot = epsilon(a) ** 0.5
        active_count = sum_of(i32(a < least_pivot)) + equality_count
        # More than n active constraints fix Δx without H. Δλ then needs the true pivots.
        pivots = where(active_count > primal_size, a, jnp.maximum(a, least_pivot))

        def condense(v: Array) -> Array:
            return jnp.concatenate([v[:primal_size], v[eliminated.stop :]])

        def expand(kept: Array, multipliers: Array) -> Array:
            return jnp.concatenate([kept[:primal_size], multipliers, kept[primal_size:]])

        def kept_rows(v: Array, image: Array) -> Array:
            """Of the Newton matrix, times a v without λ whose product with ∇f is `image`."""
            zeros = jnp.zeros_like(a)
            return condense(system.combine(expand(v, zeros), expand(image, zeros)))

        def padded(v: Array) -> Array:
            return jnp.pad(v, (0, equality_count))

        hessian = kkt.hessian + (normals * padded(b / pivots)[None]) @ normals.T
        jacobian = KKTMatrix(hessian, normals[:, inequality_count:]).whole()
        identity = jnp.eye(size - inequality_count, dtype=a.dtype)
        solve_kept = solver_for(jax.vmap(kept_rows, 1, 1)(identity, jacobian))

        def solve_regularised(rhs: Array) -> Array:
            image = padded(dot(normals, padded(rhs[eliminated] / pivots)))
            kept = solve_kept(condense(rhs) - kept_rows(jnp.zeros_like(image), image))
            change = dot(kept[:primal_size], normals)[:inequality_count]  # ∇g Δx
            return expand(kept, (rhs[eliminated] + b * change) / pivots)

        return cls(system, solve_regularised)

    def solve(self, rhs: Array) -> tuple[Array, Array]:
        """A solution x, and whether its backward error is small in the units that γ gives:

        ‖rhs − M x‖ ≤ ε^¾ (‖x‖ + ‖rhs‖)
        """

        units = jnp.sqrt(self.system.gamma)

        def assess(old: Refinement, new: Refinement) -> Refinement:
            left, before, of_x, of_rhs = largest(
                *(jnp.abs(units * v) for v in (new.residual, old.residual, new.x, rhs))
            )
            is_accurate = left <= epsilon(rhs) ** 0.75 * (of_x + of_rhs)
            contracts = left < _MAX_CONTRACTION * before
            return new._replace(is_accurate=is_accurate, goes_on=contracts & ~is_accurate)

        end = refine(self.solve_regularised, self.system.apply, rhs, assess)
        return end.x, end.is_accurate
