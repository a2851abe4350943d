"""The termination test for `tol=None`: backward error, Newton correction and plateau.

Notation, all componentwise:

    x_scale, f_scale    the sizes of x and of f's terms (`scales`)
    γ                   f_scale / x_scale
    r                   γ·(prox of q/γ at x − f/γ, minus x): the residual, in f's units
    d                   the Newton correction, M⁻¹ r/γ, with M the Newton matrix
    ε, τ                the machine epsilon, and the tolerance: 1e-12, or 1e-6 in float32
    a                   what the measured noise of f allows for (`noise`)

Nothing here depends on the start, or on the method that proposed x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    epsilon,
    finite_or_zero,
    i32,
    norm_inf,
    probe_vectors,
    safe_norm,
    tiny,
    where,
)
from jaxvi._backend.control_flow import cond_any
from jaxvi._flat_problem import Point, Problem
from jaxvi._iteration.termination.noise import noise_allowance, noise_sample
from jaxvi._iteration.termination.plateau import rows_on_a_plateau
from jaxvi._iteration.termination.scales import (
    RESOLUTION,
    Scales,
    relative_tolerance,
    scales_at,
    underflow_threshold,
)
from jaxvi._solution import Criterion
from jaxvi.linear.base import NewtonSystem, Solve, static_regularisation

_NOISE_SAMPLES = 8  # at most, to find how far noise moves the Newton correction


class _Candidate(NamedTuple):
    """A point, and what all three criteria need to know of it."""

    point: Point
    scales: Scales
    system: NewtonSystem
    scaled_residual: Array  # r/γ
    allowance: Array  # a

    @property
    def residual(self) -> Array:
        return self.system.gamma * self.scaled_residual


def first_failed_criterion(problem: Problem, point: Point, wanted: Array | bool = True) -> Array:
    """A `Criterion`, which is `NONE` for a solution. x must be exactly on its bounds and kinks.

    A lane of a batch whose answer is not `wanted` fails at once, and prolongs no loop.
    """
    candidate = _examine(problem, point, wanted)
    backward = wanted & _has_small_backward_error(problem, candidate)
    forward = cond_any(
        backward,
        lambda: _has_small_newton_correction(problem, candidate, backward),
        jnp.array(False),
    )
    off_plateaus = True if problem.is_affine else _is_off_plateaus(problem, candidate, forward)
    failed = where(off_plateaus, i32(Criterion.NONE), i32(Criterion.PLATEAU))
    failed = where(forward, failed, i32(Criterion.NEWTON_CORRECTION))
    return where(backward, failed, i32(Criterion.BACKWARD_ERROR))


def _examine(problem: Problem, point: Point, wanted: Array | bool) -> _Candidate:
    x, jacobian = point.x, problem.accurate_jacobian(point.x)
    scales = scales_at(problem, point, jacobian)
    f_scale = problem.q.block_average(scales.f)
    gamma = where(f_scale > 0, jnp.clip(f_scale / scales.x, tiny(x), 1 / tiny(x)), tiny(x) ** 0.5)
    prox = problem.prox_step(point, gamma)
    system = NewtonSystem(jacobian, prox.jacobian, gamma, static_regularisation(gamma))

    # Noise is measured only for a residual that does not pass without it.
    in_question = wanted & (jnp.abs(prox.residual) > relative_tolerance(x) * scales.x)
    excess = where(in_question, gamma * jnp.abs(prox.residual), 0)
    allowance = noise_allowance(problem, point, scales, excess)
    return _Candidate(point, scales, system, prox.residual, allowance)


def _has_small_backward_error(problem: Problem, candidate: _Candidate) -> Array:
    """x solves the linearised problem once x and f change by a fraction τ, or by f's noise.

        |r| ≤ τ·f_scale + a

    That is Oettli and Prager's componentwise backward error.
    """
    x, scales = candidate.point.x, candidate.scales
    noise = problem.q.block_average(candidate.allowance) / candidate.system.gamma
    small = jnp.abs(candidate.scaled_residual) <= relative_tolerance(x) * scales.x + noise
    return jnp.all(small & (scales.x >= underflow_threshold(x)))


def _has_small_newton_correction(problem: Problem, candidate: _Candidate, wanted: Array) -> Array:
    """x is near a solution, which in an ill-conditioned problem a small residual does not show.

        |d| ≤ √ε·x_scale + (the least move of x that f can detect)

    A larger d passes only if rounding error explains it. Even then it may be at most 1 % of an
    entry, unless f cannot resolve that entry so finely.
    """
    x, scales, system = candidate.point.x, candidate.scales, candidate.system
    solve = problem.linear.factorise(system)
    correction = solve(candidate.scaled_residual, where(wanted, RESOLUTION, jnp.inf))
    excess = jnp.abs(correction) - _least_detectable_move(candidate)
    small = jnp.all(excess <= epsilon(x) ** 0.5 * scales.x)
    # M is regularised by a shift. If that takes up much of the residual, M is singular without it.
    regularisation_share = norm_inf(static_regularisation(correction / scales.x)) / norm_inf(
        candidate.scaled_residual / scales.x
    )

    is_in_doubt = wanted & ((regularisation_share > 0.1) | ~small)

    def is_limited_by_rounding() -> Array:
        direction = finite_or_zero(correction / norm_inf(correction))
        constant = finite_or_zero(jnp.abs(problem.f(problem.q.project(jnp.zeros_like(x)))))
        excused = small | _is_rounding_error_along(direction, candidate)
        excused &= ~_hides_the_constant_term(constant, direction, candidate)
        # Multipliers are exempt, since those of redundant constraints are not unique.
        tolerance = _tolerance_before_sampling(candidate, regularisation_share)
        exempt = ~problem.is_primal | (excess <= tolerance * scales.x)
        in_question = where(is_in_doubt & excused & ~exempt, excess, 0)
        return excused & _is_explained_by_rounding(problem, candidate, solve, constant, in_question)

    return cond_any(is_in_doubt, is_limited_by_rounding, small)


def _least_detectable_move(candidate: _Candidate) -> Array:
    scales = candidate.scales
    noise = scales.in_x(candidate.allowance)
    rounding = scales.in_x(2 * epsilon(scales.f) * scales.f)
    return rounding + jnp.clip(RESOLUTION * scales.x, noise / 4, noise)


def _tolerance_before_sampling(candidate: _Candidate, regularisation_share: Array) -> Array:
    """The fraction of an entry that rounding error excuses without a sample to show it.

    In float64 that is 1 %. But if the shift takes up 3/4 of the residual, a move of 1 % along d
    changes f by about ε·f_scale at most. f cannot resolve it, as with redundant contacts.

    In float32 ordinary stiff problems are that singular, and yet f resolves them, since the errors
    in its rows cancel. So nothing is excused there unless f is very noisy.
    """
    x, f_scale = candidate.point.x, candidate.scales.f
    if x.dtype == jnp.float64:
        return where(regularisation_share > 0.75, jnp.inf, RESOLUTION)
    noisy = jnp.any(candidate.allowance > 16 * relative_tolerance(x) * f_scale)
    return where(noisy, RESOLUTION, epsilon(x) ** 0.5).astype(x.dtype)


def _is_rounding_error_along(direction: Array, candidate: _Candidate) -> Array:
    """Along w = d/‖d‖, the residual is no more than independent errors in its rows add up to.

    |wᵀr| ≤ ‖w ∘ (τ·f_scale/4 + a)‖₂
    """
    errors = relative_tolerance(direction) / 4 * candidate.scales.f + candidate.allowance
    return jnp.abs(jnp.sum(direction * candidate.residual)) <= safe_norm(direction * errors)


def _hides_the_constant_term(constant: Array, direction: Array, candidate: _Candidate) -> Array:
    """Whether x has merely grown until the errors that it brings hide the constant term of f.

    That is how an inconsistent singular system gets a small backward error. It has, if

        min(|wᵀr|, τ·t) + 2ε·t > ‖w‖₁·‖f(0)‖∞ / 100,    t = ‖w ∘ f_scale‖₂
    """
    has_constant = jnp.any((jnp.abs(direction) > RESOLUTION) & (constant > 0))
    size = safe_norm(direction * candidate.scales.f)
    residual = jnp.abs(jnp.sum(direction * candidate.residual))
    error = jnp.minimum(residual, relative_tolerance(size) * size) + 2 * epsilon(size) * size
    return has_constant & (error > RESOLUTION * norm_inf(constant) * jnp.sum(jnp.abs(direction)))


def _is_explained_by_rounding(
    problem: Problem, candidate: _Candidate, solve: Solve, constant: Array, correction: Array
) -> Array:
    """Whether rounding errors alone would cause such a correction, so that no step can do better.

        |d| ≤ max(4δ, min(16δ, x_scale / 100)),    δ = |M⁻¹e/γ|

    for one of a few samples e of the rounding error in f and in its constant term. What f cannot
    detect has been taken off |d|.
    """
    point, scales, system = candidate.point, candidate.scales, candidate.system
    x, most = point.x, relative_tolerance(point.x) * scales.f

    def sample(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        seed, unexplained = carry
        error = noise_sample(problem, point, scales, seed)
        error += epsilon(x) * constant * probe_vectors(x.shape, x.dtype, seed + _NOISE_SAMPLES)
        rhs = system.prox_jacobian.apply(jnp.clip(error, -most, most) / system.gamma)
        delta = jnp.abs(solve(rhs, where(jnp.any(unexplained), RESOLUTION, jnp.inf)))
        explained = correction <= jnp.clip(RESOLUTION * scales.x, 4 * delta, 16 * delta)
        return seed + 1, unexplained & ~explained

    _, unexplained = lax.while_loop(
        lambda carry: jnp.any(carry[1]) & (carry[0] < _NOISE_SAMPLES),
        sample,
        (i32(0), correction != 0),
    )
    return ~jnp.any(unexplained)


def _is_off_plateaus(problem: Problem, candidate: _Candidate, wanted: Array) -> Array:
    """Each row of f that is free, or vanishes, is sensitive to x. `plateau` chooses h.

        |f(x ± h) − f(x)| > 2 (|r| + ε·f_scale)

    The rows of constraints are exempt, since an active one may have a zero gradient.
    """
    (x, fx), scales, system = candidate.point, candidate.scales, candidate.system
    outwards = where(x == 0, scales.x, x)
    free = system.prox_jacobian.apply(outwards) / outwards > 0.9
    vanishes = (
        jnp.abs(fx)
        <= relative_tolerance(x) * problem.q.block_average(scales.f) + candidate.allowance
    )
    # A prox that is not entrywise works on x − f/γ, so x's rounding can hide some of f too.
    terms = scales.f + where(problem.q.is_separable(x), 0, system.gamma * jnp.abs(x))
    error = 2 * (jnp.abs(candidate.residual) + epsilon(x) * terms)
    suspect = wanted & problem.is_primal & (free | vanishes)
    return ~jnp.any(rows_on_a_plateau(problem, candidate.point, scales, suspect, error))
