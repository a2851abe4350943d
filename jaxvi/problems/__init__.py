"""Ready-made models. Each is an `Instance`, so `jaxvi.solve(*instance)` solves it."""

from jaxvi.problems._cournot import Market, cournot
from jaxvi.problems._diagnostics import diagnostics
from jaxvi.problems._grids import friction, obstacle
from jaxvi.problems._instance import Instance
from jaxvi.problems._random_family import random_family

__all__ = ["Instance", "Market", "cournot", "diagnostics", "friction", "obstacle", "random_family"]
