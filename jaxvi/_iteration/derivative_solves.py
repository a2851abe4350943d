"""Solves for derivatives, which nothing downstream will correct: they are right, or NaN."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import all_of, epsilon, finite_or_zero, norm_inf, tree_where, where
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Problem
from jaxvi._iteration.accuracy.floors import is_coupled, size_needed
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.accuracy.weak_directions import find_weak_part
from jaxvi.linear.base import NewtonSystem, Solve
from jaxvi.linear.jacobian import Operator
from jaxvi.linear.refinement import Refinement, refine

_MAX_CONTRACTION = 0.8  # a correction that shrinks by less is rounding error, or a weak direction
_MAX_PASSES = 40  # enough to gain four digits at that rate
_MARGIN = 4  # on the last correction, since one sample can understate the error


def solve_refined(problem: Problem, system: NewtonSystem, product: Operator, rhs: Array) -> Array:
    """Solve the system without its shift, refining against the `product` with ∇f.

    That undoes the shift, and mends or exposes a pattern with missing entries. The answer stands
    if its estimated error is within `Accuracy.max_error`.
    """
    end, is_accurate = _refine(problem, system, product, rhs)
    # These rows are nearly the identity's, so each can be solved for its own entry.
    prox_jacobian = system.prox_jacobian
    change = finite_or_zero(system.jacobian.apply(end.x)) / system.gamma
    own = rhs + prox_jacobian.apply(end.x - change)
    return where(is_accurate, where(prox_jacobian.nearly_active(), own, end.x), jnp.nan)


def solve_transposed(
    problem: Problem, system: NewtonSystem, product: Operator, rhs: Array
) -> Array:
    """`solve_refined` with the transposed matrix. `product` is that with ∇fᵀ.

    With s = P w / γ, the equation Mᵀw = b says w = b + γs − ∇fᵀs. Multiplying that by P / γ
    leaves a Newton system for s.
    """
    assert system.units is not None
    jacobian = system.jacobian.transpose()
    if jacobian.matrix is not None:
        # s is 0 in the active entries. Without their columns, no rounding error can reach it there.
        free = system.prox_jacobian.free()
        jacobian = jacobian._replace(matrix=where(free[None], jacobian.matrix, 0))
    transposed = system._replace(jacobian=jacobian, units=1 / (system.gamma * system.units))
    end, is_accurate = _refine(
        problem, transposed, product, system.prox_jacobian.apply(rhs / system.gamma)
    )
    s = where(is_accurate, end.x, _min_norm_solution(transposed, end))
    # P(b − ∇fᵀs)/γ is (I − P)s but for the solve's residual, which is better left out.
    both = (rhs - transposed.jacobian.apply(s)) / system.gamma + s
    return system.gamma * (s + (both - system.prox_jacobian.apply(both)))


def _refine(
    problem: Problem, system: NewtonSystem, product: Operator, rhs: Array
) -> tuple[Refinement, Array]:
    eps, solve, units = epsilon(rhs), problem.linear.factorise(system), system.units
    assert units is not None
    unshifted = system._replace(shift=jnp.zeros_like(system.shift))

    def scaled_norm(v: Array) -> Array:
        return norm_inf(v / units)

    def sizes(v: Array) -> Array:
        """Summed over each row where that is cheap, since some entry may be small by chance."""
        by_rows = system.jacobian.row_sums(v) if system.jacobian.is_explicit else 0
        return system.gamma * jnp.abs(v) + by_rows

    def assess(old: Refinement, new: Refinement) -> Refinement:
        """The last correction is kept, whether it was applied or not."""
        x, residual, correction = new[:3]
        ratio = scaled_norm(correction) / scaled_norm(old.correction)
        helps = (old.passes == 0) | (ratio < _MAX_CONTRACTION)
        is_small = scaled_norm(correction) <= eps**0.75 * scaled_norm(x)
        is_small &= all_of(sizes(correction) <= Accuracy.negligible * sizes(x))  # in every block
        is_small &= scaled_norm(residual) <= eps**0.5 * (scaled_norm(rhs) + scaled_norm(x))
        is_small = helps & (is_small | all_of(residual == 0))
        x, residual = tree_where(helps, (x, residual), (old.x, old.residual))
        goes_on = helps & ~is_small & (old.passes < _MAX_PASSES)
        # If the matrix amplifies so much, a correction may be small by chance.
        is_small &= eps * scaled_norm(x) <= Accuracy.negligible * scaled_norm(rhs)
        return new._replace(x=x, residual=residual, is_accurate=is_small, goes_on=goes_on)

    def apply(v: Array) -> Array:
        return unshifted.combine(v, finite_or_zero(product(v)))

    end = refine(lambda b: solve(b, eps**0.4), apply, rhs, assess, ~all_of(rhs == 0))
    is_accurate = cond_any(
        ~end.is_accurate,
        lambda: _is_accurate(problem, system, solve, product, rhs, end),
        end.is_accurate,
    )
    return end, is_accurate


def _is_accurate(
    problem: Problem,
    system: NewtonSystem,
    solve: Solve,
    product: Operator,
    rhs: Array,
    end: Refinement,
) -> Array:
    """For corrections that have not died away. The last is then a sample of the error.

    Along a weak direction it shows only a fraction of that. Along a flat one it is no error, since
    any solution will do, if the residual shows that there is one.
    """
    eps, correction, x, units = epsilon(rhs), end.correction, jnp.abs(end.x), system.units
    assert units is not None
    least = eps**0.75 * (x + jnp.abs(correction) + eps**0.5 * norm_inf(x / units) * units)
    # Where the matrix amplifies, x itself holds the weak direction, even if the correction is 0.
    vectors = correction + Accuracy.max_error * end.x, correction
    weak = find_weak_part(system, solve, product, vectors, least, ~end.is_accurate)
    residual = norm_inf(end.residual / units)
    has_solution = residual <= eps**0.5 * norm_inf(rhs / units)
    slopes = weak.slopes(least)
    error = jnp.abs(where(weak.found & has_solution, weak.remainder, correction))
    of_noise = x * weak.scatter / jnp.abs(weak.response) / _MARGIN
    error = where(slopes < jnp.inf, jnp.maximum(jnp.abs(correction) / slopes, of_noise), error)
    error = where(_MARGIN * error <= Accuracy.max_error * x, 0, _MARGIN * error)
    terms = system.jacobian.row_sums(x) + system.gamma * jnp.abs(rhs)
    needed = size_needed(system.jacobian, error, x, terms)
    is_solved = has_solution | (residual <= 100 * eps * norm_inf(x / units))
    return is_solved & is_coupled(problem, system.jacobian, where(is_solved, needed, 0), x)


def _min_norm_solution(system: NewtonSystem, end: Refinement) -> Array | float:
    """The transposed solution when rows repeat each other, as those of redundant contacts do.

    Forward mode then gives the least change of x, and this is its transpose. The part along the
    null vector is dropped, since it cancels for every change of the data that leaves a solution.
    Only a matrix in float64 can show that it is singular, and not merely ill-conditioned.
    """
    null, units = end.correction, lax.rsqrt(system.gamma)
    if system.jacobian.matrix is None or epsilon(null) > 1e-10:
        return jnp.nan
    assert system.units is not None
    scaled_norm = norm_inf(null / units)
    before, last = (norm_inf(v / system.units) for v in (end.previous_correction, null))
    repeats = jnp.abs(last / before - 1) < 0.05
    repeats &= norm_inf(system.apply(null) / units) < epsilon(null) ** 0.5 * scaled_norm
    repeats &= norm_inf(system.jacobian.row_sums(null) / system.gamma / units) > scaled_norm / 100
    component = jnp.sum(null * end.x / units**2) / jnp.sum((null / units) ** 2)
    return where(repeats, end.x - component * null, jnp.nan)
