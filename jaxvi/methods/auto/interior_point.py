"""The interior-point phase: Mehrotra's primal-dual predictor and corrector.

On the central path, every complementary pair has the same product μ. A monotone problem has such
a path, and it ends at a solution if there is one. Piecewise quadratic terms keep their pairs
strictly positive (`barrier`). The other terms have their prox smoothed, which gives the same path.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import (
    epsilon,
    finite_or_zero,
    i32,
    is_float,
    norm,
    norm_inf,
    safe_divisor,
    sums_and_largest,
    tree_where,
    where,
)
from jaxvi._flat_problem import Point, Problem
from jaxvi.linear.base import Solve, static_regularisation
from jaxvi.methods.auto.barrier import Barriers, Pairs
from jaxvi.methods.auto.context import PhaseResult, Signal, StallDetector, StepContext, Subproblem
from jaxvi.methods.auto.line_search import LineSearchResult, SearchPlan, Trial, TrialResult
from jaxvi.methods.auto.settings import Settings
from jaxvi.methods.base import RUNNING, first_that_holds

_Targets = list[Array | float]  # of the products s·z, for each barrier


class _Direction(NamedTuple):
    x: Array  # (n,)
    pairs: list[Pairs]
    alpha_max: Array  # the step length at which the first slack or dual reaches 0; at most 2


class Corrector(NamedTuple):
    """What goes with the direction of x in a `SearchPlan`."""

    pairs: list[Pairs]  # their direction
    sigma_mu: Array  # the target for μ
    residual: Array  # its norm where the step begins


class InteriorPointState(NamedTuple):
    barriers: Barriers
    point: Point
    pairs: list[Pairs]
    mu: Array
    stall: StallDetector
    crossover_mu: Array  # crossover waits until μ is below this
    residual_fraction: Array  # ∏(1 − α): what an affine f would keep of the first residual
    short_steps: Array  # in a row
    is_monotone: Array  # as far as the steps have shown
    mu_increases: Array  # how often the phase has begun again with a larger μ₀

    @classmethod
    def init(
        cls, problem: Problem, point: Point, gamma: Array, mu: Array, settings: Settings
    ) -> "InteriorPointState":
        """At the x and μ₀ that `initial_point` gave."""
        barriers = Barriers.of(problem.q, point.x)
        x, distance = (barriers.split(problem.q.layout, v) for v in (point.x, jnp.sqrt(mu / gamma)))
        return cls(
            barriers=barriers,
            point=point,
            pairs=barriers.map(lambda b, x, distance: b.centred(x, mu, distance), x, distance),
            mu=mu,
            stall=StallDetector.init(mu),
            crossover_mu=settings.first_crossover_ratio * mu,
            residual_fraction=jnp.ones_like(mu),
            short_steps=i32(0),
            is_monotone=jnp.array(True),
            mu_increases=i32(0),
        )

    @classmethod
    def unused(cls, problem: Problem, start: Point, settings: Settings) -> "InteriorPointState":
        """Placeholders of the right types."""
        types = jax.eval_shape(lambda: cls.init(problem, start, start.x, start.x[0], settings))
        return jax.tree.map(lambda like: jnp.full(like.shape, is_float(like), like.dtype), types)

    def pose(self, context: StepContext, targets: _Targets | None = None) -> Subproblem:
        """The one in which each product s·z goes to its target; for the predictor, to 0."""
        layout, gamma = context.problem.q.layout, context.gamma
        x = self.barriers.split(layout, context.point.x)
        targets = self._zero_targets if targets is None else targets
        parts = self.barriers.map(lambda b, *own: b.linearise(*own), self.pairs, x, targets)
        gradient = self.barriers.add_up(layout, [gradient for gradient, _ in parts])
        hessian = self.barriers.add_up(layout, [hessian for _, hessian in parts])
        if context.problem.q.has_smooth_part:
            smooth = context.problem.q.smooth_part(context.point.x)
            gradient, hessian = gradient + smooth[0], hessian + smooth[1]
        regularisation = context.settings.barrier_regularisation * gamma
        return Subproblem(
            g=context.point.fx + gradient,
            shift=hessian + jnp.maximum(regularisation, static_regularisation(gamma)),
            gamma=gamma + hessian,
            sqrt_mu=jnp.sqrt(self.mu),
            smooths_matrix=jnp.array(False),
        )

    def plan(self, context: StepContext, plan: SearchPlan, solve: Solve) -> SearchPlan:
        """Choose σ from the predictor, and correct it. A step stops just short of the boundary."""
        settings, residual = context.settings, self._residual(context)
        affine = self._direction(context, plan.direction, self._zero_targets)
        sigma_mu = self._centring(context, affine, residual) * self.mu
        direction = self._correct(context, affine, sigma_mu, solve)
        return plan._replace(
            direction=direction.x,
            max_step=jnp.minimum(1, settings.fraction_to_boundary * direction.alpha_max),
            max_trials=i32(settings.max_interior_point_trials),
            max_failed_trials=i32(settings.max_interior_point_trials),
            boundary_margin=jnp.zeros_like(residual),
            corrector=Corrector(direction.pairs, sigma_mu, residual),
        )

    def unused_corrector(self) -> Corrector:
        return Corrector(self.pairs, self.mu, self.mu)

    def neighbourhood_test(
        self, context: StepContext, plan: SearchPlan, trial: Trial
    ) -> TrialResult:
        """Whether the iterate stays near the central path, as with an exact linearisation:

        r_new ≤ r_old + √μ_new
        """
        old_residual = plan.corrector.residual
        if self._is_exact(context.problem):
            return TrialResult.of((1 - trial.alpha) * old_residual, trial.is_finite)
        new = self._moved(plan.corrector, trial.alpha, trial.point)
        residual = new._residual(context)
        is_near = residual - jnp.sqrt(new.mu) <= old_residual
        return TrialResult.of(residual, is_near & ~trial.on_plateau & ~trial.past_maximum)

    def update(
        self, context: StepContext, plan: SearchPlan, search: LineSearchResult
    ) -> tuple[PhaseResult, "InteriorPointState"]:
        settings, alpha, residual = context.settings, search.alpha, plan.corrector.residual
        new = tree_where(search.found, self._moved(plan.corrector, alpha, search.point), self)
        old, reached = (
            _with_smooth_part(context.problem, p) for p in (context.point, search.point)
        )
        is_monotone = self.is_monotone & (
            context._replace(point=old).secant_curvature(reached) >= 0
        )
        is_slow = ~is_monotone & (new.mu > settings.slow_mu_ratio * self.mu)
        new = new._replace(
            stall=self.stall.update(residual, new.mu, settings.progress),
            residual_fraction=(1 - alpha) * self.residual_fraction,
            short_steps=where((alpha < settings.short_step) | is_slow, self.short_steps + 1, 0),
            is_monotone=is_monotone,
        )
        exit = new._exit(context, plan, search, last_mu=self.mu)
        next_crossover_mu = settings.next_crossover_ratio * new.mu
        crosses_over = exit == i32(Signal.NEAR_SOLUTION)
        new = new._replace(crossover_mu=where(crosses_over, next_crossover_mu, self.crossover_mu))
        return PhaseResult(search.point, alpha, search.trials, exit), new

    def _moved(self, corrector: Corrector, alpha: Array, point: Point) -> "InteriorPointState":
        pairs = self.barriers.moved(self.pairs, corrector.pairs, alpha)
        sqrt_mu = jnp.sqrt(self.mu) + alpha * (jnp.sqrt(corrector.sigma_mu) - jnp.sqrt(self.mu))
        mu = where(self.barriers.pair_count > 0, self.barriers.mu(pairs), sqrt_mu**2)
        return self._replace(point=point, pairs=pairs, mu=mu)

    def _exit(
        self, context: StepContext, plan: SearchPlan, search: LineSearchResult, last_mu: Array
    ) -> Array:
        settings, distance = context.settings, context.relative_to_x(jnp.sqrt(self.mu))

        # Curvature too can shorten a step, so one short step proves this only for an affine f.
        short_steps = 1 if _is_linear(context.problem) else settings.max_short_steps
        mu_too_small = self.is_monotone & (self.short_steps >= short_steps)
        mu_too_small &= self.residual_fraction > settings.large_residual_fraction
        mu_too_small &= self.mu_increases < settings.max_mu_increases

        stalled = self.stall.stalled_steps >= settings.interior_point_stalled_steps
        stalled |= ~self.is_monotone & (self.short_steps >= settings.max_short_steps)
        stalled |= distance < epsilon(distance)
        failure = plan.linear.exit(
            context,
            norm_inf(search.point.x),
            search_failed=~search.found,
            stalled=stalled,
            met_nonfinite=~jnp.isfinite(search.merit) | (search.met_nonfinite & ~search.found),
        )

        is_near = distance < settings.crossover_distance
        is_near &= self.mu < settings.fast_mu_ratio * last_mu
        is_near |= distance < settings.degenerate_crossover_distance
        return first_that_holds(
            (mu_too_small, Signal.MU_TOO_SMALL),
            (failure != RUNNING, failure),
            (is_near & (self.mu < self.crossover_mu), Signal.NEAR_SOLUTION),
        )

    def _centring(self, context: StepContext, affine: _Direction, residual: Array) -> Array:
        """Mehrotra's σ = (μ_affine / μ)³, raised so that μ does not outrun the residual."""
        settings = context.settings
        pairs = self.barriers.moved(self.pairs, affine.pairs, jnp.minimum(1, affine.alpha_max))
        sigma = jnp.minimum(self.barriers.mu(pairs) / self.mu, 1) ** 3
        if not self._is_exact(context.problem):
            sigma = jnp.clip(settings.mu_residual_floor * residual**2 / self.mu, sigma, 1)
        if _has_smoothed_kinks(context.problem):
            return jnp.maximum(sigma, settings.kinked_sigma_min)
        return jnp.maximum(sigma, settings.smoothed_sigma_min) if self._is_smoothed else sigma

    def _correct(
        self, context: StepContext, affine: _Direction, sigma_mu: Array, solve: Solve
    ) -> _Direction:
        """Aim at s·z = σμ − Δs·Δz, with Δs and Δz from the last direction.

        That is repeated while it lengthens a short step, if another solve is cheap.
        """
        linear, rtol, settings = context.problem.linear, context.loop.forcing_term, context.settings

        def corrected(last: _Direction) -> _Direction:
            targets: _Targets = [sigma_mu - d.slack * d.dual for d in last.pairs]
            subproblem = self.pose(context, targets)
            prox = subproblem.prox_step(context)
            rhs = prox.residual
            if self._is_smoothed:  # to first order, a smoothed prox moves with √μ

                def residual_at(sqrt_mu: Array) -> Array:
                    return subproblem._replace(sqrt_mu=sqrt_mu).prox_step(context).residual

                d_sqrt_mu = jnp.sqrt(sigma_mu) - subproblem.sqrt_mu
                rhs += jax.jvp(residual_at, (subproblem.sqrt_mu,), (d_sqrt_mu,))[1]
            if linear.is_direct:
                return self._direction(context, solve(rhs, rtol), targets)
            # An iterative solver has less to do if it goes on from the predictor.
            remaining = rhs - subproblem.newton_system(context, prox).apply(last.x)
            change = solve(remaining, rtol * norm(rhs) / safe_divisor(norm(remaining)))
            return self._direction(context, last.x + change, targets)

        if not linear.is_direct or self._is_smoothed:
            return corrected(affine)

        def correct_again(carry: tuple[_Direction, Array]) -> tuple[_Direction, Array]:
            last, tries_left = carry
            new = corrected(last)
            better = (tries_left == settings.max_correctors) | (new.alpha_max > last.alpha_max)
            goes_on = better & (new.alpha_max < settings.long_step)
            return tree_where(better, new, last), where(goes_on, tries_left - 1, 0)

        first = affine, where(context.loop.active, i32(settings.max_correctors), 0)
        return lax.while_loop(lambda carry: carry[1] > 0, correct_again, first)[0]

    def _direction(self, context: StepContext, d_x: Array, targets: _Targets) -> _Direction:
        barriers, layout = self.barriers, context.problem.q.layout
        x, d = barriers.split(layout, context.point.x), barriers.split(layout, d_x)
        d_pairs = barriers.map(lambda b, *own: b.back_substitute(*own), self.pairs, x, targets, d)
        rates = map(Pairs.inverse_max_step, self.pairs, d_pairs)
        fastest = functools.reduce(jnp.maximum, rates, jnp.full_like(self.mu, 0.5))
        return _Direction(d_x, d_pairs, alpha_max=1 / fastest)

    def _residual(self, context: StepContext) -> Array:
        """The norm of the natural residual, with the duals in place of the barriers' terms."""
        layout, gamma = context.problem.q.layout, context.gamma
        parts = self.barriers.map(lambda b, pairs: b.subgradient(pairs), self.pairs)
        g = _with_smooth_part(context.problem, self.point).fx + self.barriers.add_up(layout, parts)
        subproblem = Subproblem(g, shift=0 * gamma, gamma=gamma, sqrt_mu=jnp.sqrt(self.mu))
        residual = subproblem.prox_step(context._replace(point=self.point)).residual
        kinked = _has_smoothed_kinks(context.problem)
        weight = context.settings.kinked_neighbourhood_weight if kinked else 1
        return weight * context.scaled_norm(residual)

    @property
    def _zero_targets(self) -> _Targets:
        return [0.0] * len(self.pairs)

    @property
    def _is_smoothed(self) -> bool:
        return not all(self.barriers.by_block)

    def _is_exact(self, problem: Problem) -> bool:
        """Whether the linearisation is exact, apart from the products s·z."""
        return _is_linear(problem) and not self._is_smoothed


def initial_point(
    problem: Problem,
    near: Point,
    *,
    gamma: Array,
    distance: Array,
    start_size: Array,
    min_mu: Array,
    settings: Settings,
) -> tuple[Array, Array]:
    """An x near the given point whose projection on dom q is interior, and μ₀.

    μ₀ is at least the largest squared entry of the scaled residual, and the squared `distance` to a
    solution. x is the prox step smoothed with μ₀, with f set to 0 in the entries that are not
    active.
    """
    prox, margin = problem.prox_step(near, gamma), settings.initial_mu_margin
    squares = gamma * prox.residual**2
    mean_square, mean_gamma, max_square, x_max = sums_and_largest(
        [squares / gamma.size, gamma / gamma.size], [squares, jnp.abs(near.x)]
    )
    mu = jnp.maximum(max_square, margin * mean_square)
    if problem.is_constrained and problem.is_affine:
        # A residual says little of how far the multipliers must go: they jump by their own size.
        jump = norm_inf((gamma * near.x**2)[problem.primal_size :])
        mu = jnp.clip(jump, margin * mu, settings.max_initial_mu_boost * mu)
    mu = jnp.maximum(mu, finite_or_zero(distance**2))
    if not problem.is_affine:  # a linearisation cannot ask to go much farther than x is large
        max_mu = mean_gamma * where(x_max > 0, x_max, start_size) ** 2
        mu = where(max_mu > 0, jnp.minimum(mu, max_mu), mu)
    mu = safe_divisor(jnp.maximum(mu, min_mu))
    active_part = Point(
        near.x, where(prox.jacobian.free(), near.fx - _with_smooth_part(problem, near).fx, near.fx)
    )
    return near.x + problem.prox_step(active_part, gamma, jnp.sqrt(mu / gamma)).residual, mu


def _with_smooth_part(problem: Problem, point: Point) -> Point:
    """This phase linearises the smooth part of ∂q along with f."""
    if not problem.q.has_smooth_part:
        return point
    return Point(point.x, point.fx + problem.q.smooth_part(point.x)[0])


def _is_linear(problem: Problem) -> bool:
    return problem.is_affine and not problem.q.has_smooth_part


def _has_smoothed_kinks(problem: Problem) -> bool:
    return any(term.has_smoothed_kinks for term in problem.q.terms)
