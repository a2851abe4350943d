"""Complementarity models written in Pyomo. Importing this registers `SolverFactory("jaxvi")`."""

try:
    import pyomo.environ  # noqa: F401
except ImportError as error:
    raise ImportError('jaxvi.pyomo needs Pyomo: pip install "jaxvi[pyomo]"') from error

from jaxvi.pyomo import _solver  # noqa: F401
from jaxvi.pyomo._problem import convert
from jaxvi.pyomo._report import report

__all__ = ["convert", "report"]
