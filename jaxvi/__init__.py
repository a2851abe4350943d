"""Equilibrium problems in JAX: find x with 0 ∈ f(x) + ∂q(x).

"The paper", and equation numbers, refer to Gfrerer, Outrata and Valdman, "On the application of the
semismooth* Newton method to variational inequalities of the second kind".
"""

from jaxvi import problems, results
from jaxvi._call.quasi import quasi
from jaxvi._modelling.coulomb import coulomb
from jaxvi._modelling.fit import fit
from jaxvi._modelling.follow import follow
from jaxvi._modelling.games import nash
from jaxvi._modelling.minimize import minimize
from jaxvi._modelling.nash_check import check_nash
from jaxvi._modelling.solve_all import solve_all
from jaxvi._public_names import pickle_under_public_names
from jaxvi._solution import Reason, Solution, Status, StepKind
from jaxvi._solve import solve, solve_batch
from jaxvi.linear.dense import Dense
from jaxvi.linear.krylov import Krylov
from jaxvi.linear.sparse import Sparse
from jaxvi.methods.auto import Auto
from jaxvi.methods.hybrid import HybridNewton, NewtonDouglasRachford
from jaxvi.methods.newton import LineSearchNewton, Newton
from jaxvi.methods.proximal import ProximalNewton
from jaxvi.methods.splitting import DouglasRachford, ForwardBackward, ProjectionProximal
from jaxvi.terms.cone import SecondOrderCone
from jaxvi.terms.entropy import Entropy
from jaxvi.terms.intervals import L1, Box, NonNegative, Zero
from jaxvi.terms.norms import Ball, GroupL2
from jaxvi.terms.polygonal import Polygonal
from jaxvi.terms.prox import Prox
from jaxvi.terms.semidefinite import PositiveSemidefinite
from jaxvi.terms.simplex import Simplex

__version__ = "0.2.0"

__all__ = [
    "Auto",
    "Ball",
    "Box",
    "Dense",
    "DouglasRachford",
    "Entropy",
    "ForwardBackward",
    "GroupL2",
    "HybridNewton",
    "Krylov",
    "L1",
    "LineSearchNewton",
    "Newton",
    "NewtonDouglasRachford",
    "NonNegative",
    "Polygonal",
    "PositiveSemidefinite",
    "ProjectionProximal",
    "Prox",
    "ProximalNewton",
    "Reason",
    "SecondOrderCone",
    "Simplex",
    "Solution",
    "Sparse",
    "Status",
    "StepKind",
    "Zero",
    "check_nash",
    "coulomb",
    "fit",
    "follow",
    "minimize",
    "nash",
    "problems",
    "quasi",
    "results",
    "solve",
    "solve_all",
    "solve_batch",
]

pickle_under_public_names(__name__, problems.__name__, results.__name__)
