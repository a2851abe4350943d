"""What the termination test says of a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._arrays import i32
from jaxvi._solution import Criterion
from jaxvi.methods.base import first_that_holds

UNDECIDED = len(Criterion)  # in place of a `Criterion`, where only the thorough test can tell


class Verdict(NamedTuple):
    failed_criterion: Array  # `Criterion.NONE` for a solution
    error: Array  # relative to each entry, or to its floor; inf if there is no estimate
    isolated: Array

    @classmethod
    def failing(cls, criterion: Array | int, like: Array) -> "Verdict":
        return cls(i32(criterion), jnp.full((), jnp.inf, like.dtype), jnp.array(True))

    @property
    def rank(self) -> Array:
        """Which to report: a pass; a plateau; or the last criterion reached."""
        return first_that_holds(
            (self.failed_criterion == i32(Criterion.NONE), len(Criterion) + 1),
            (self.failed_criterion == i32(Criterion.PLATEAU), len(Criterion)),
            otherwise=self.failed_criterion,
        )
