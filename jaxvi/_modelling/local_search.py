"""A local minimum of a piecewise smooth function, within bounds and constraints.

    1. SciPy's SLSQP goes as far as it can, which on a smooth piece is all the way.
    2. A proximal bundle method goes on along kinks, until gradients near the point show that no
       direction leads down.
    3. Each parameter is moved up and down. That finds what gradients cannot: a saddle, a concave
       kink, a flat stretch. If it finds a lower point, the search begins again from there.

Constraints enter the last two by an exact penalty. All three work in the units of `_Scales`.
"""

import contextlib
import enum
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvi._modelling.bundle import Step, proximal_step

_UNBOUNDED = 1e12  # times the first size of a parameter
_FIRST_STEP = 0.2  # of SLSQP, whose first Hessian is the identity, in units of `_Scales`
_LEAST_SIZE = 1e-3  # of the objective, relative to its first, in case it tends to 0
_MAX_PENALTY = 1e6  # a violation that this does not remove counts as infeasibility
_CURVATURE = 1e-3  # a plane from the distance r gets an error of at least this times r²
_POLL_LENGTH = 1e-3  # long enough for the fall from a saddle, its square, to show in float64
_LONGEST_POLL = 1e6  # ends the poll along a direction that is flat without bound
# The bundle method. Each fraction is of the fall that its model predicts.
_SERIOUS_FRACTION = 0.1  # a step that gains this much is taken
_GOOD_FRACTION = 0.7  # after one that gains this much, the next may be longer
_ADAPTATION = 4  # the factor by which a step's length or the penalty changes
_VIOLATION_RATIO = 0.9  # the penalty rises unless the model cuts the violation by this factor


class Ending(enum.Enum):
    STATIONARY = "Converged to a local minimum."
    MAX_ITERATIONS = "Reached max_iterations. Raise it, or go on from these parameters."
    UNBOUNDED = "The problem appears unbounded: the objective keeps falling. Give bounds."
    INFEASIBLE = (
        "The problem appears infeasible: the constraints are violated, and no move from here "
        "lessens that. If they can be met, try several starts."
    )
    STALLED = (
        "Stalled: the gradients show a way down, but no step along it was lower. The follower's "
        "solution may jump there, or be too inexact: leave tol=None, and use float64."
    )
    BLOCKED = (
        "Stalled: the way down leads to where the follower fails, or has no derivative. Give "
        "bounds or constraints that keep the parameters away from there."
    )
    NO_START = "The follower fails at the start."
    NO_GRADIENT = (
        "The objective, a constraint or a derivative is not finite at the start. The follower's "
        "solution may not be unique there."
    )


class Trial(NamedTuple):
    point: np.ndarray  # (n,)
    values: np.ndarray  # the objective, then the constraints
    gradients: np.ndarray  # (values, n)
    solution: Any
    is_solved: bool
    epsilon: float

    @property
    def is_usable(self) -> bool:
        return self.is_solved and all(np.isfinite(v).all() for v in (self.values, self.gradients))


class _Scales(NamedTuple):
    """Sizes near a point, which follow the units of each parameter and of each value.

    A parameter's is the width of its bounds, if that is finite and not far above its own size; or
    else its size. A value's is its size, plus its change as each parameter goes to 0.
    """

    point: np.ndarray
    values: np.ndarray

    @classmethod
    def at(cls, here: Trial, start: Trial, widths: np.ndarray) -> "_Scales":
        sizes = np.maximum(abs(here.point), abs(start.point))
        otherwise = np.where(sizes > 0, sizes, sizes.max() or 1)
        point = np.where(sizes > 0, np.minimum(widths, 1000 * sizes), widths)
        point = np.where(np.isfinite(widths) & (widths > 0), point, otherwise)
        now, first = (abs(t.values) + abs(t.gradients) @ abs(t.point) for t in (here, start))
        values = now + _LEAST_SIZE * (first + abs(here.gradients) @ point)
        return cls(point, np.where(values > 0, values, 1))

    def of(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return trial.values / self.values, trial.gradients * self.point / self.values[:, None]


class _UnusableError(Exception):
    """SLSQP has settled on a trial at which the follower failed."""


class LocalSearch:
    def __init__(
        self,
        evaluate: Callable[[np.ndarray, Trial | None], Trial],
        lower: np.ndarray,
        upper: np.ndarray,
        max_iterations: int,
        advance: Callable[[int], Any],
    ) -> None:
        """`evaluate(point, near)` solves from the trial `near`. `advance` is told of each step."""
        self._evaluate, self._lower, self._upper = evaluate, lower, upper
        self._max_iterations, self._advance, self.iterations = max_iterations, advance, 0
        self._trials: list[Trial] = []  # the usable ones, without their solutions

    def run(self, start: np.ndarray) -> Ending:
        """The point that it ends at is `best`."""
        self.best = self._evaluate(start, None)
        if self.best.is_solved and not self.best.is_usable:  # as on a degenerate kink
            nudge = self.best.epsilon**0.5 * np.where(start == 0, 1, abs(start))
            nudged = self._trial(start + np.where(start < self._upper, nudge, -nudge))
            self.best = nudged if nudged.is_usable else self.best
        if not self.best.is_usable:
            return Ending.NO_GRADIENT if self.best.is_solved else Ending.NO_START
        self._start = self.best
        self._rescale()
        self._first_scales = self._scales
        while self.iterations < self._max_iterations:
            self._follow_smooth_piece()
            self._rescale()
            if (ending := self._follow_kinks()) not in (None, Ending.STATIONARY):
                return ending
            if ending is not None and not self._poll():
                ending = Ending.BLOCKED if self._saw_lower_point else ending
                return ending if self.is_feasible else Ending.INFEASIBLE
            self._rescale()
        return Ending.MAX_ITERATIONS

    @property
    def is_feasible(self) -> bool:
        return self.best.is_usable and self._violation(self.best) <= self.best.epsilon**0.6

    @property
    def tolerance(self) -> float:
        """A smaller fall of the objective does not count."""
        return self._accuracy * self._scales.values[0]

    @property
    def _accuracy(self) -> float:
        return self.best.epsilon ** (2 / 3)

    def _follow_smooth_piece(self) -> None:
        import scipy.optimize  # slow to import, and most programs never need it

        scales, origin, trials = (
            self._scales,
            self.best.point,
            {np.zeros(len(self.best.point)).tobytes(): self.best},
        )
        gradient = scales.of(self.best)[1][0]
        weights = -np.ones(len(scales.values))  # SciPy's constraints are ≥ 0
        weights[0] = _FIRST_STEP / max(np.abs(gradient).max(), self._accuracy)
        self._penalty = 1e3  # only to tell which of its trials is best

        def scaled(z: np.ndarray, order: int) -> np.ndarray:
            if (trial := trials.get(z.tobytes())) is None:
                trial = trials[z.tobytes()] = self._trial(origin + scales.point * z)
                self._move_if_lower(trial)
            if trial.is_usable and not self._is_unbounded:
                return (weights * scales.of(trial)[order].T).T
            if order or self._is_unbounded:
                raise _UnusableError
            return np.r_[np.inf, np.zeros(len(weights) - 1)]  # which shortens the step

        constraint = {
            "type": "ineq",
            "fun": lambda z: scaled(z, 0)[1:],
            "jac": lambda z: scaled(z, 1)[1:],
        }
        with contextlib.suppress(_UnusableError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            scipy.optimize.minimize(
                lambda z: scaled(z, 0)[0],
                np.zeros_like(origin),
                jac=lambda z: scaled(z, 1)[0],
                method="SLSQP",
                bounds=scipy.optimize.Bounds(*self._room()),
                constraints=[constraint] * (len(weights) > 1),
                callback=lambda _: self._count_step(),
                options={
                    "maxiter": (self._max_iterations - self.iterations + 1) // 2,
                    "ftol": min(weights[0], 1) * self._accuracy / 100,
                },
            )

    def _follow_kinks(self) -> Ending | None:
        """None if it has gone so far that the scales no longer fit."""
        origin, radius = self.best.point, self.best.epsilon**0.25
        self._penalty, length, is_blocked = 1.0, 100 * radius, False
        patience = attempts = 100 + 10 * len(origin)
        while attempts and not self._is_unbounded:
            attempts -= 1
            try:
                step = proximal_step(*self._planes(), *self._room(), length)
            except RuntimeError:  # NNLS has cycled
                break
            values, gradients = self._scales.of(self.best)
            violation = np.max(values[1:] + gradients[1:] @ step.change, initial=0)
            allowed = self._accuracy + _VIOLATION_RATIO * self._violation(self.best)
            if violation > allowed and self._penalty < _MAX_PENALTY:
                self._penalty *= _ADAPTATION
                continue
            accuracy = self._accuracy * (1 + self._penalty * self._violation(self.best))
            if step.error + radius * step.slope <= accuracy:
                return Ending.STATIONARY
            if self.iterations >= self._max_iterations:
                return Ending.MAX_ITERATIONS
            trial = self._trial(self.best.point + self._scales.point * step.change)
            decrease = self._merit(self.best) - self._merit(trial)
            is_blocked |= not trial.is_usable
            if decrease > _SERIOUS_FRACTION * max(step.decrease, accuracy):
                self.best, attempts, is_blocked = trial, patience, False
                self._count_step()
                # A serious step, in the terms of bundle methods. The others are null steps.
                length *= _ADAPTATION if decrease > _GOOD_FRACTION * step.decrease else 1
                if np.abs((trial.point - origin) / self._scales.point).max() > 0.5:
                    return None
            elif not trial.is_usable or self._still_promises(step, accuracy):
                length /= _ADAPTATION
            elif step.decrease < accuracy and step.error < radius * step.slope:
                length *= _ADAPTATION  # too short to show anything
            elif step.error > radius * step.slope:
                length /= 2
        if self._is_unbounded:
            return Ending.UNBOUNDED
        return Ending.BLOCKED if is_blocked else Ending.STALLED

    def _poll(self) -> bool:
        """Whether it has moved to a lower point."""
        self._saw_lower_point = False
        axes = np.eye(len(self.best.point))
        diagonals = np.random.default_rng(0).normal(size=(2 * (len(axes) > 1), len(axes)))
        directions = np.vstack([axes, -axes, diagonals, -diagonals]) * self._scales.point
        return any(map(self._moves_along, directions))

    def _moves_along(self, direction: np.ndarray) -> bool:
        """The step grows while it changes nothing, and bisection then finds where that ends."""
        centre, merit, violation = (
            self.best.point,
            self._merit(self.best),
            self._violation(self.best),
        )
        accuracy = 10 * self._accuracy * (1 + self._penalty * violation)
        flat, higher, length, last = 0.0, np.inf, _POLL_LENGTH, centre
        while higher - flat > 1.5 * _POLL_LENGTH * max(flat, 1) and length < _LONGEST_POLL:
            point = np.clip(centre + length * direction, self._lower, self._upper)
            if np.array_equal(point, last):
                break
            trial = self._trial(point)
            rise = self._penalised(trial) - merit if trial.is_solved else np.inf
            if rise < -accuracy and self._violation(trial) <= violation + self._accuracy:
                self._saw_lower_point = True  # so this is no minimum, even if that has no gradient
                if trial.is_usable:
                    self.best = trial
                    self._count_step()
                    return True
            if abs(rise) <= accuracy:
                flat, last = length, point
            else:
                higher = length
            length = min(4 * flat, (flat + higher) / 2)
        return False

    def _planes(self) -> tuple[np.ndarray, np.ndarray]:
        """Gradients and errors of the merit's pieces: the objective, plus at most one penalty."""
        size = len(self.best.point)
        trials = [self.best, *self._trials[-(50 + 10 * size) :]]
        values, gradients = (
            np.array(parts) for parts in zip(*map(self._scales.of, trials), strict=True)
        )
        for part in values, gradients:
            part[:, 1:] = part[:, :1] + self._penalty * part[:, 1:]
        offsets = (self.best.point - np.array([t.point for t in trials])) / self._scales.point
        errors = abs(self._merit(self.best) - values - np.einsum("tvn,tn->tv", gradients, offsets))
        errors = np.maximum(errors, _CURVATURE * np.sum(offsets**2, 1, keepdims=True)).ravel()
        return gradients.reshape(-1, size), errors

    def _still_promises(self, step: Step, accuracy: float) -> bool:
        """Whether the newest planes leave the model much as it was, so the step would recur."""
        gradients, errors = self._planes()
        return np.min(errors - gradients @ step.change) > step.decrease / 2 > accuracy

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        """Between the best point and the bounds. Rounding may have put it just outside."""
        below, above = (
            (b - self.best.point) / self._scales.point for b in (self._lower, self._upper)
        )
        return np.minimum(below, 0), np.maximum(above, 0)

    def _trial(self, point: np.ndarray) -> Trial:
        trial = self._evaluate(np.clip(point, self._lower, self._upper), self.best)
        if trial.is_usable:
            self._trials.append(trial._replace(solution=None))
        return trial

    def _violation(self, trial: Trial) -> float:
        return np.max(trial.values[1:] / self._scales.values[1:], initial=0)

    def _merit(self, trial: Trial) -> float:
        return self._penalised(trial) if trial.is_usable else np.inf

    def _penalised(self, trial: Trial) -> float:
        return trial.values[0] / self._scales.values[0] + self._penalty * self._violation(trial)

    def _move_if_lower(self, trial: Trial) -> None:
        self.best = min(self.best, trial, key=self._merit)

    def _count_step(self) -> None:
        if self.iterations < self._max_iterations:
            self.iterations += 1
            self._advance(1)

    def _rescale(self) -> None:
        self._scales = _Scales.at(self.best, self._start, self._upper - self._lower)

    @property
    def _is_unbounded(self) -> bool:
        first, has_no_bound = self._first_scales, np.isinf(self._upper - self._lower)
        is_far = np.any(has_no_bound & (abs(self.best.point) > _UNBOUNDED * first.point))
        return bool(is_far and self.best.values[0] < self._start.values[0] - first.values[0])
