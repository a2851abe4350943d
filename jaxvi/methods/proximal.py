"""The proximal-point method with Newton steps inside."""

import dataclasses
import math

from jaxvi.methods.auto.context import Phase
from jaxvi.methods.auto.policy import Start, Transition
from jaxvi.methods.auto.settings import Settings
from jaxvi.methods.auto.step import PhasedMethod


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProximalNewton(PhasedMethod):
    """The proximal-point method: `Auto`'s phase of that name, alone.

    It solves 0 ∈ f(x) + ρ·γ(x − c) + ∂q(x) roughly by Newton steps, then moves c to x and shrinks
    ρ. For monotone f each subproblem is strongly monotone, so no Newton matrix is singular.

    Args:
        gamma: A fixed γ; None equilibrates ∇f at each point.
        damping: The first ρ.
    """

    damping: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("damping", below=math.inf)

    def transitions(self) -> tuple[Transition, ...]:
        return (Transition(Phase.PROXIMAL_POINT, Start.CURRENT_POINT, after=Phase.START),)

    def settings(self) -> Settings:
        return Settings.for_proximal_point_alone(self.damping)
