"""What the loop carries from turn to turn, and what it ends with."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import PyTree
from jaxvi._flat_problem import Point
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._iteration.termination.verdict import Verdict
from jaxvi._solution import History, Stats
from jaxvi.methods.base import RUNNING, LoopInfo


class LastStep(NamedTuple):
    """What the test for `tol=None` needs, to polish the latest iterate."""

    previous_x: Array  # (n,)
    gamma: Array  # (n,)
    error: Array  # ‖u_γ‖ relative to ‖x‖


class Outcome(NamedTuple):
    """All that is needed of a `State` once it has finished."""

    best: Point
    reason: Array
    attempts: Array
    verdict: Verdict
    diagnosed_cause: Array
    stats: Stats
    history: History | None


class State(NamedTuple):
    point: Point
    residual_norm: Array
    forcing_term: Array
    method_state: PyTree
    start: Point
    divergence_scale: Array
    best: Point  # by the verdict's error, or until it has one by the residual. The answer
    best_residual_norm: Array
    improved: Array  # whether the last step set a new best
    last_step: LastStep | None
    iterations: Array
    attempts: Array
    stats: Stats
    reason: Array  # `RUNNING`, or why the method has stopped
    needs_recovery: Array  # whether a restart or a diagnosis is due
    diagnosed_cause: Array  # meaningful only once the solve has failed
    verdict: Verdict  # the most telling so far. Any error that it has is that of `best`
    needs_test: Array  # also whenever either of the next two holds
    is_second_test: Array  # of this iterate, polished in the other way
    is_undecided: Array  # the quick test has left it to the thorough one
    history: History | None

    @property
    def is_stepping(self) -> Array:
        return (self.reason == RUNNING) & ~self.needs_test

    @property
    def is_testing(self) -> Array:
        return self.needs_test & ~self.is_undecided

    @property
    def is_recovering(self) -> Array:
        """Not before the test has decided, since the method may have stopped at a solution."""
        return self.needs_recovery & ~self.needs_test

    @property
    def is_unfinished(self) -> Array:
        return (self.reason == RUNNING) | self.needs_test | self.needs_recovery

    @property
    def is_final(self) -> Array:
        """Whether the method has stopped, and its last step has left no large residual."""
        assert self.last_step is not None
        is_far = (self.last_step.error > Accuracy.max_error) & (self.iterations > 0)
        return (self.reason != RUNNING) & ~is_far

    @property
    def outcome(self) -> Outcome:
        return Outcome(*(getattr(self, name) for name in Outcome._fields))

    def loop_info(self, active: Array) -> LoopInfo:
        return LoopInfo(
            iteration=self.iterations + 1,
            residual_norm=self.residual_norm,
            forcing_term=self.forcing_term,
            start=self.start,
            divergence_scale=self.divergence_scale,
            active=jnp.array(True),
        ).only_if(active)


class FlatSolution(NamedTuple):
    x: Array  # (n,)
    status: Array
    reason: Array
    attempts: Array
    verdict: Verdict
    on_huge_bound: Array  # whether x rests on a bound that may have been meant as no bound
    residuals: Array  # (n,)
    residual_norm: Array
    stats: Stats
    history: History | None
