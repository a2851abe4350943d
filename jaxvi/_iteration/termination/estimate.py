"""How far the residual r and random errors e in f move x: d = M⁻¹r and δ = |M⁻¹e|.

M is the Newton matrix, and `criteria` has the model of error. Drawing e is Kenney and Laub's
statistical condition estimate (1994).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import epsilon, i32, probe_vectors, sums, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.accuracy.scales import Scales
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.accuracy.weak_directions import solve_tolerance
from jaxvi._iteration.termination.noise import Noise
from jaxvi.linear.base import NewtonSystem, Solve


class Linearisation(NamedTuple):
    """M, factorised, and the errors e that it is applied to."""

    system: NewtonSystem
    solve: Solve
    free: Array  # the entries that no bound or kink holds
    can_level_off: Array  # the free rows, less those that `noise` has found to be constant
    errors: Array  # e
    terms: Array  # φ, with any larger terms that f rounds x into
    solver_error: Array | float  # what an iterative solver leaves in every entry, or 0
    resolved_sizes: Array  # s, or the least that such a solver resolves
    small_step: Array  # as a fraction of that

    @classmethod
    def at(
        cls, problem: Problem, scales: Scales, noise: Noise, tolerance: Array, used_floor: Array
    ) -> "Linearisation":
        x, s, eps = scales.point.x, scales.sizes, epsilon(tolerance)
        gamma = scales.pivot_sizes(problem)
        # A bound that only rounding error holds counts as free, since x may belong far from it.
        released = scales.balanced_f - tolerance * problem.q.interior_direction(x)
        prox_jacobian = problem.prox_step(Point(x, released), gamma).jacobian
        units = where(prox_jacobian.nearly_active() | (scales.terms == 0), s, scales.terms / gamma)
        shift = Accuracy.shift * eps * gamma
        system = NewtonSystem(scales.jacobian, prox_jacobian, gamma, shift, units)
        # A flat row holds for many x, which shows only if it has an error as other rows do.
        is_flat = noise.may_be_flat & (scales.terms <= Accuracy.flat_slope(x) * s)
        terms = where(is_flat & ((x != 0) | problem.is_affine), gamma * s, scales.terms)
        errors = jnp.maximum(eps * terms, noise.level)
        has_terms = (scales.terms > 0) | (noise.may_be_flat & ~noise.is_coarse)
        # A large multiplier would hide a weak direction, which moves it by a part of its unit.
        s = where(problem.is_primal, s, jnp.minimum(s, units))
        peak = 0.0 if problem.linear.is_direct else scales.peak
        # If a floor has spared some row its backward error, d must show what that would have.
        strict = Accuracy.floored_step(x)
        small_step = where(used_floor & problem.linear.is_direct, strict, eps**0.5)
        solve, free = problem.linear.factorise(system), prox_jacobian.free()
        return cls(
            system=system,
            # M has the identity's row for a held entry. Pivoting would leave rounding error there.
            solve=lambda rhs, rtol: where(free, solve(rhs, rtol), rhs),
            free=free,
            can_level_off=free & has_terms & (not problem.is_affine),
            errors=errors,
            terms=where(noise.is_coarse, errors / eps, scales.terms),
            solver_error=eps * peak,
            resolved_sizes=jnp.maximum(s, Accuracy.negligible * peak),
            small_step=small_step.astype(x.dtype),
        )


class Estimate(NamedTuple):
    correction: Array  # d
    rounding: Array  # δ: the largest over the draws
    amplified: Array  # the δ that an x of size δ would have; left at 0 if δ is tiny
    draw: Array  # the longest M⁻¹e
    squared_length: Array  # of that, relative to x
    seed: Array  # of that
    is_far_off: Array  # the first draw has shown that d is too large, so no other was taken

    @property
    def may_be_weak(self) -> Array:
        """A weak direction would have made a draw far longer than this."""
        return self.squared_length > Accuracy.negligible**2

    def allowed_correction(self, linear: Linearisation) -> Array:
        """A larger d is neither small nor due to rounding error, so another step can do better."""
        small = linear.small_step * linear.resolved_sizes
        return small + Accuracy.sample_margin * self.rounding


def estimate_error(
    problem: Problem, scales: Scales, linear: Linearisation, wanted: Array, is_final: Array
) -> Estimate:
    """Most points need two solves: one for r with a draw added, and one for another draw.

    Unless both are tiny, the other draws follow, then a solve for `amplified`, and one for r alone.
    A point that is not final is spared those if d is far more than even a flat direction explains.
    """
    u, s, project = scales.prox.residual, linear.resolved_sizes, linear.system.prox_jacobian.apply
    amplify, correct = Accuracy.samples + 1, Accuracy.samples + 2  # the last two turns
    # A flat direction explains τ/ε times the allowed d, and one draw can understate δ.
    margin = Accuracy.sample_margin * Accuracy.backward_tolerance(u) / epsilon(u)
    # The shift is shared by a block, and so must the errors be, or it would hide a weak direction.
    shared_errors = jnp.maximum(linear.errors, epsilon(u) * problem.q.block_average(scales.terms))

    def turn(carry: tuple[Estimate, Array, Array]) -> tuple[Estimate, Array, Array]:
        old, count, last = carry
        has_residual = (count == 0) | (count == correct)
        of_x = where(problem.is_primal, old.rounding, 0)
        errors = cond_any(
            count == amplify, lambda: epsilon(u) * scales.jacobian.row_sums(of_x), shared_errors
        )
        errors *= probe_vectors(u.shape, u.dtype, where(count == amplify, old.seed, count))
        of_f = where(has_residual, scales.residual, 0) + where(count == correct, 0, errors)
        of_prox = where(has_residual, u, 0)
        rhs = of_prox + project(of_f / linear.system.gamma - of_prox)
        change = linear.solve(rhs, where(wanted, solve_tolerance(u), jnp.inf).astype(u.dtype))

        draw = where(has_residual | (count == amplify), 0, change)
        most = margin * old._replace(rounding=jnp.abs(draw)).allowed_correction(linear)
        squared_length, is_large, exceeds = sums(
            (draw / (s + jnp.abs(draw))) ** 2,
            ~(jnp.abs(change) <= linear.small_step * s),
            problem.is_primal & (jnp.abs(old.correction) > most),
        )
        is_longest = squared_length > old.squared_length
        new = Estimate(
            correction=where(has_residual, change, old.correction),
            rounding=jnp.maximum(old.rounding, jnp.abs(draw)),
            amplified=where(count == amplify, change, old.amplified),
            draw=where(is_longest, draw, old.draw),
            squared_length=jnp.maximum(squared_length, old.squared_length),
            seed=where(is_longest, count, old.seed),
            is_far_off=exceeds & (count == 1) & ~is_final,
        )
        return new, count + 1, where(new.is_far_off, count, where(is_large, correct, last))

    zeros = jnp.zeros_like(u)
    empty = Estimate(zeros, zeros, zeros, zeros, jnp.zeros((), u.dtype), i32(0), jnp.array(False))
    first = empty, i32(0), i32(1)
    return lax.while_loop(lambda carry: wanted & (carry[1] <= carry[2]), turn, first)[0]
