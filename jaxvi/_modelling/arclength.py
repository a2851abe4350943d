"""Tracing a piecewise smooth curve with a predictor and a corrector, on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvi._solution import Status

_STRAIGHT = 0.995  # the least cosine between one tangent and the next
_MAX_DEVIATION = 0.1  # of a corrected point from its prediction, as a share of the step
_PAST_KINK = 30.0  # the first step beyond a kink, in units of the error in its place
_MAX_SPANS_BACK = 10.0
_MAX_GROWTH = 1e8


class Corrected(NamedTuple):
    point: np.ndarray
    tangent: np.ndarray  # with a product of 1 with the plane's normal
    converged: np.ndarray


Correct = Callable[[np.ndarray, np.ndarray, bool], Corrected]


class _Curve:
    """The head of the curve. Lengths count t against its span, and z against its size so far."""

    def __init__(self, correct: Correct, start: np.ndarray, end: float) -> None:
        self._correct, self.point = correct, start
        self._span = abs(end - float(start[-1]))
        self.along_t = np.sign(end - start[-1]) * np.eye(1, len(start), len(start) - 1)[0]
        tangent = correct(start, self.along_t, False).tangent
        if not np.isfinite(tangent).all():  # it starts on a fold, and may leave either way
            tangent = correct(start, np.ones_like(start), False).tangent
        self.tangent, self.size = tangent, float(np.abs(start[:-1]).max())
        if self.size == 0 or not np.isfinite(self.size):
            self.size = (
                float(np.abs(tangent[:-1]).max() * self._span / (abs(tangent[-1]) or 1)) or 1
            )

    @property
    def _units(self) -> np.ndarray:
        return np.append(np.full(len(self.point) - 1, self.size), self._span)

    def length(self, v: np.ndarray) -> float:
        return float(np.linalg.norm(v / self._units))

    def step(self, origin: np.ndarray, tangent: np.ndarray, length: float, slack: float) -> bool:
        """Move there if the curve runs nearly straight on."""
        tangent = tangent / self.length(tangent)
        guess = origin + length * tangent
        new = self._correct(guess, tangent / self._units**2, True)
        near = self.length(new.point - guess) <= _MAX_DEVIATION * length + slack
        if not (new.converged and near and self.length(new.tangent) <= 1 / _STRAIGHT):
            return False
        self.point, self.tangent = new.point, new.tangent
        self.size = max(self.size, float(np.abs(new.point[:-1]).max()))
        return True

    def cross_kink(self, within: float) -> bool:
        """Take the tangent just beyond, in whichever direction the curve goes on."""
        ahead = self.tangent / self.length(self.tangent)
        beyond = self.point + 2 * within * ahead
        tangent = self._correct(beyond, ahead / self._units**2, False).tangent
        if not np.isfinite(tangent).all():  # a right angle
            aslant = np.sin(np.arange(1, len(ahead) + 1)) / self._units
            tangent = self._correct(beyond, aslant, False).tangent
        if not (np.isfinite(tangent).all() and tangent.any()):  # as where f is undefined
            return False
        return any(
            self.step(beyond, sign * tangent, _PAST_KINK * within, 3 * within) for sign in (1, -1)
        )

    def at(self, t: float, before: np.ndarray) -> Corrected:
        guess = before + (t - before[-1]) / (self.point[-1] - before[-1]) * (self.point - before)
        return self._correct(np.hstack([guess[:-1], t]), self.along_t, True)


def trace_curve(
    correct: Correct, start: np.ndarray, end: float, spacing: float, most: int
) -> tuple[np.ndarray, Status, str]:
    """The points (z, t) from `start` until t is `end`, and how that ended."""
    curve, points = _Curve(correct, start, end), [start]
    shortest = min(float(np.finfo(start.dtype).eps) ** 0.55, spacing / 100)
    length, first_size, heading = spacing / 4, curve.size, curve.tangent

    def ended(status: Status, reason: str) -> tuple[np.ndarray, Status, str]:
        return np.array(points, start.dtype), status, f"{reason} at t = {points[-1][-1]:g}."

    while len(points) < most:
        before, tangent = curve.point, curve.tangent
        if np.isfinite(tangent).all() and curve.step(before, tangent, length, 0):
            # Steps that only close in on a kink need not all be kept.
            if (
                len(points) > 1
                and length < spacing / 64
                and curve.length(points[-1] - points[-2]) < spacing / 64
            ):
                points.pop()
            length = min(1.5 * length, spacing)
        elif length > shortest:
            length /= 2
            continue
        elif np.isfinite(tangent).all() and curve.cross_kink(length):
            length = spacing / 4
        else:
            return ended(
                Status.STALLED, "The branch ends, or forks in a way that cannot be followed,"
            )
        progress = (curve.point[-1] - start[-1]) / (end - start[-1])
        if progress >= 1:
            last = curve.at(end, before)
            if not last.converged:
                return ended(Status.STALLED, "The last step failed")
            points.append(np.hstack([last.point[:-1], end]))
            return ended(Status.CONVERGED, "Reached the end of the span,")
        points.append(curve.point)
        if progress < -_MAX_SPANS_BACK:
            return ended(Status.DIVERGED, "The branch turned back and left the span; stopped")
        if curve.size > _MAX_GROWTH * first_size:
            return ended(Status.DIVERGED, "The branch runs off to infinity")
        if len(points) > 8 and _passes(curve, before, start, heading):
            return ended(Status.STALLED, "The branch is a closed loop, and came back to its start")
    return ended(Status.MAX_STEPS, "Reached max_points")


def _passes(curve: _Curve, before: np.ndarray, start: np.ndarray, heading: np.ndarray) -> bool:
    """Whether the last step went through the start, the way that the first one left it."""
    direct = curve.length(curve.point - before)
    by_start = curve.length(start - before) + curve.length(curve.point - start)
    turn = curve.length(
        curve.tangent / curve.length(curve.tangent) - heading / curve.length(heading)
    )
    return by_start <= 1.001 * direct and turn < 0.3
