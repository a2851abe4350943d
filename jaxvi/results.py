"""The classes of what jaxvi's functions return, for type annotations and for pickles."""

from jaxvi._call.quasi import Quasi
from jaxvi._modelling.fit import Fit
from jaxvi._modelling.follow import Branch
from jaxvi._modelling.minimize import Minimum
from jaxvi._modelling.nash_check import NashCheck
from jaxvi._solution import History, Info, Multipliers, Stats
from jaxvi.problems._diagnostics import Diagnostics

__all__ = [
    "Branch",
    "Diagnostics",
    "Fit",
    "History",
    "Info",
    "Minimum",
    "Multipliers",
    "NashCheck",
    "Quasi",
    "Stats",
]
