"""The tuning constants of `Auto` and `ProximalNewton`, each with its reason.

Lengths and residuals are in the norm that γ gives, unless they are of a largest entry.
`bench/robustness.py` shows what a change does.
"""

import dataclasses
import enum
from typing import ClassVar, NamedTuple

from jax import Array


class Relaxation(enum.IntEnum):
    """Which full Newton steps the `watchdog` takes although they fail the line search."""

    NONE = 0
    MODERATE_STEPS = 1  # from a regular matrix, within one active set, and not far longer than x
    ALL_STEPS = 2  # as in the undamped method, unless they end on a plateau


class NewtonLimits(NamedTuple):
    """When a Newton phase gives up, and `policy.TRANSITIONS` goes on to the next attempt.

    `NewtonState._exit` applies them. It multiplies both counts of steps by 2 from about 3,000
    unknowns, by 3 from 30,000, and so on. Each row of the table names its own limits.
    """

    stalled_steps: Array | int  # since the residual or the merit last fell by `newton_progress`
    failed_trials: Array | int  # in one line search
    outward_steps: Array | int  # in a row that raised x's largest entry, each about as long
    relaxation: Array | int = Relaxation.NONE
    watched_steps: Array | int = 0  # in place of `stalled_steps`, once a step has been relaxed
    smooths: Array | int = 0  # 1 for a Newton matrix from the smoothed prox


@dataclasses.dataclass(frozen=True)
class Settings:
    """The class variables go into the table of transitions, which is built on import."""

    # Scaling

    #: Sweeps of equilibration. A varying ∇f is scaled in every step, so it gets one. A constant one
    #: is scaled once, and a KKT matrix needs many, since its blocks have unrelated units.
    nonlinear_sweeps: int = 1
    affine_sweeps: int = 2
    kkt_sweeps: int = 10
    #: A multiplier's γ gives way to its Schur complement below this ratio, where it would hide g.
    schur_ratio: float = 1e-3

    # All phases

    #: A quantity within this many ε of its terms is rounding error.
    rounding_multiple: float = 64
    #: A measure must fall by this factor to count as progress.
    progress: float = 0.7
    #: A phase has diverged if it fails with x's largest entry this many times its early size.
    divergence_ratio: float = 1e4
    #: A linear solve that leaves this fraction of its right-hand side has failed.
    failed_linear_residual: float = 0.5

    # Newton phase

    #: It gives up early, since the interior-point method takes some 10 to 20 steps from anywhere.
    #: These also hold for `Auto(fallback=False)`.
    newton_limits: ClassVar = NewtonLimits(2, 3, 8, Relaxation.MODERATE_STEPS, watched_steps=2)
    #: Crossover gives up sooner, since the interior-point method resumes without loss.
    crossover_limits: ClassVar = NewtonLimits(stalled_steps=1, failed_trials=3, outward_steps=4)
    #: A smoothed matrix gives up speed to avoid the kinks at which a line search jams.
    smoothed_limits: ClassVar = NewtonLimits(5, 6, 8, Relaxation.MODERATE_STEPS, 5, smooths=1)
    #: Once the other phases have failed, slow progress is worth waiting for.
    persistent_limits: ClassVar = NewtonLimits(12, 10, 48, Relaxation.ALL_STEPS, watched_steps=60)
    #: Stricter than `progress`: a Newton step that does not halve the residual is far from a root.
    newton_progress: float = 0.5
    #: A step counts as no shorter than the last above this ratio. Near a root it is far smaller.
    outward_ratio: float = 0.9
    #: Large enough to stop x from sliding along a set of solutions, and too small to slow a step.
    max_regularisation: float = 1e-9
    #: A row gets less of it if its terms are below this fraction of γ times x's largest entry.
    small_row_ratio: float = 1e-2
    #: On a cone or a ball, regularisation is this fraction of the relative residual, up to a cap.
    curved_regularisation: float = 1e-2
    max_curved_regularisation: float = 1e-3
    #: If regularisation leaves this fraction of the residual, it is cut by `regularisation_decay`.
    max_regularisation_residual: float = 1e-2
    regularisation_decay: float = 1e-3
    #: Steps that do not count as stalled although the merit is at rounding level. Entries far
    #: smaller than the rest may still be converging.
    max_rounding_level_steps: int = 6
    #: Steps that do not count as stalled because they stopped short of a bound on which f is not
    #: finite. A solution may lie a hundred powers of ten nearer to it than the start does.
    max_boundary_backoffs: int = 40
    #: The fraction of the way to such a bound that a step leaves: at first, and after two steps.
    boundary_margin: float = 0.1
    late_boundary_margin: float = 1e-3

    # Line search

    #: The usual sufficient decrease.
    armijo: float = 1e-4
    #: Enough to find a step that is too long by any factor, and then to halve it 10 times.
    max_trials: int = 40
    #: A trial whose merit is this many times the reference shows a step that is too long, and not
    #: a poor direction. It does not count as a failed trial.
    blowup_factor: float = 100
    #: An entry of f is on a plateau if it and its derivative both fall to this fraction in a step.
    plateau_ratio: float = 0.02
    #: Of more than `many_entries` rows, this fraction may pass a maximum in any long step.
    allowed_sign_flips: float = 0.05
    many_entries: int = 128
    #: A step this many times as long as x, held back only by regularisation, comes from a singular
    #: matrix.
    singular_step_ratio: float = 100

    # Interior-point phase

    #: The usual fraction to the boundary, τ.
    fraction_to_boundary: float = 0.995
    #: Keeps x from drifting along an unbounded set of solutions.
    barrier_regularisation: float = 1e-11
    #: μ₀ is at least this many times the mean squared residual, so that the first steps are long.
    initial_mu_margin: float = 10
    #: The most that large multipliers may raise μ₀, so that a warm start stays cheap.
    max_initial_mu_boost: float = 3e5
    #: If the linearisation is not exact, μ stays above this fraction of the squared residual.
    mu_residual_floor: float = 0.1
    #: If a prox is smoothed: the least centring parameter σ, and the weight of the residual in the
    #: neighbourhood of the central path. Iterates that stray from the path of a kink, such as a
    #: norm's, do not find it again as they do a cone's, so there both are stricter.
    smoothed_sigma_min: float = 0.04
    kinked_sigma_min: float = 0.25
    kinked_neighbourhood_weight: float = 10
    #: The corrector is repeated while the step is shorter than `long_step`. A fourth seldom helps.
    max_correctors: int = 3
    long_step: float = 0.9
    #: Halving so often reaches 1e-4 of the step, and a shorter one would not change μ.
    max_interior_point_trials: int = 14
    #: A step is short below `short_step`, or if f is not monotone and μ falls by less than
    #: `slow_mu_ratio`. Such an f may have no central path, so `max_short_steps` in a row end it.
    short_step: float = 0.1
    slow_mu_ratio: float = 0.9
    max_short_steps: int = 2
    #: As many as a whole run usually takes.
    interior_point_stalled_steps: int = 20
    #: Short steps while this fraction of the first residual remains show that μ₀ was too small.
    #: The phase then restarts with `mu_increase` times its μ, at most so often in a whole solve.
    large_residual_fraction: float = 1e-2
    mu_increase: float = 1e4
    max_mu_increases: int = 3
    #: How far μ must fall before the first crossover, and between crossovers, so that few fail.
    first_crossover_ratio: float = 1e-2
    next_crossover_ratio: float = 1e-3
    #: Crossover also needs √μ below this fraction of x, and μ falling by `fast_mu_ratio` a step,
    #: which shows that the active set has been identified.
    crossover_distance: float = 1e-2
    fast_mu_ratio: float = 0.1
    #: Without strict complementarity μ never falls fast, so being this near is enough.
    degenerate_crossover_distance: float = 1e-5

    # Proximal-point phase

    #: As large as the equilibrated ∇f, since this phase follows the failure of the others.
    initial_prox_weight: float = 1.0
    #: It is slow but reliable, so it may stall for longer than the other phases.
    proximal_stalled_steps: int = 30
    #: A step that must be far shorter shows that the weight is too small.
    proximal_failed_trials: int = 4
    #: A subproblem that takes more Newton steps than this has too small a weight. It is dropped,
    #: and the weight multiplied by `prox_weight_increase`.
    max_inner_steps: int = 10
    prox_weight_increase: float = 5
    #: (most inner steps, factor on the weight): the easier the subproblem, the more it falls.
    prox_weight_decrease: tuple[tuple[int, float], ...] = ((3, 0.2), (6, 0.55))
    #: The weight is at least this many times f's negative curvature, so the subproblem is monotone.
    convexification: float = 1.5
    #: Steps along negative curvature that do not count as stalled, since they must raise the
    #: residual to leave a local minimum of it.
    max_nonmonotone_steps: int = 20

    # Lemke's method

    #: Up to here a whole run costs no more than a few Newton steps, so it comes first.
    lemke_first_size: ClassVar = 64
    #: Past this a run costs more than the phases that it would spare.
    lemke_max_size: ClassVar = 200
    #: A run takes a few pivots for each entry, unless it is one of the exponential cases.
    pivots_per_entry: int = 25

    # Proximal gradient phase

    #: Past this size, one dense factorisation costs as much as `max_gradient_steps` products.
    gradient_min_size: int = 1000
    max_gradient_steps: int = 100
    #: It stops once the active set has stood for this many steps: Newton's method does the rest.
    stable_active_set_steps: int = 2
    #: The first step is 1/4, which is safe for most equilibrated matrices. Later ones are spectral.
    initial_gradient_curvature: float = 4
    #: Its point is kept only if the residual falls by this factor, or a warm start could be lost.
    gradient_reduction: float = 1e-2

    # Restarts

    #: A point replaces the start as the restart point once its residual is below `nearly_solved`
    #: times x, by largest entries, and `restart_point_reduction` times the start's. A point that is
    #: merely better may lie in a local minimum of the residual, so its progress is dropped.
    nearly_solved: float = 1e-5
    restart_point_reduction: float = 1e-2
    #: Starts are more often too large than too small, where f saturates or grows fast.
    x0_factor: float = 0.1
    #: A perturbed start is x0 times this factor, with each entry moved by up to a power of ten.
    perturbed_x0_factor: float = 0.3
    perturbation_seed: int = 7  # any will do; it is fixed so that solves repeat
    #: After so many attempts that end within rounding error, the tolerance is out of reach.
    max_attempts_at_precision: int = 3

    @classmethod
    def for_proximal_point_alone(cls, initial_prox_weight: float) -> "Settings":
        """With no other phase to turn to, it scales more carefully and waits longer."""
        return cls(
            initial_prox_weight=initial_prox_weight,
            nonlinear_sweeps=3,
            affine_sweeps=3,
            kkt_sweeps=3,
            proximal_stalled_steps=80,
        )
