"""The Cournot market with costs of change (the paper's section 6.1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxvi.problems._instance import Instance, require_size
from jaxvi.terms.intervals import L1


class Market(NamedTuple):
    """Firm i pays bx + w·δ/(1+δ)·5^(−1/δ)·x^(1+1/δ) − kx², and sells at spending/Σx.

    Attributes:
        unit_cost: b.
        elasticity: δ.
        congestion: w.
        discount: k.
    """

    unit_cost: Array
    elasticity: Array
    congestion: Array
    discount: Array
    spending: Array

    def losses(self, x: Array) -> Array:
        """Each firm's production cost less its revenue, without its cost of change."""
        power = 1 / self.elasticity
        rising = self.congestion * x * (x / 5) ** power / (1 + power)
        return self.unit_cost * x + rising - self.discount * x**2 - self.spending * x / x.sum()


def _marginal_losses(x: Array, market: Market) -> Array:
    total = x.sum()
    rising = market.congestion * (x / 5) ** (1 / market.elasticity)
    marginal_revenue = market.spending / total * (1 - x / total)
    return market.unit_cost + rising - 2 * market.discount * x - marginal_revenue


def cournot(firms: int = 5, *, concave: bool = False) -> Instance:
    """The market of the paper's Table 1. `args` is one `Market`, and q the costs of change.

    The paper omits its data; these values are a reconstruction that gives the whole table.
    More than five firms repeat the five, in a market that grows with them.

    >>> print(jaxvi.solve(*jaxvi.problems.cournot()).x.round(1))
    [49.4 51.1 54.2 48.1 43.1]

    Args:
        firms: How many.
        concave: Whether the first firm has the concave cost (6.51), 15x − x²/50.
    """
    require_size("firms", firms, least=2)

    def each(*values: float) -> Array:
        return jnp.resize(jnp.array(values, float), (firms,))

    special = (jnp.arange(firms) == 0) & concave
    market = Market(
        unit_cost=jnp.where(special, 15, each(9, 7, 3, 4, 2)),
        elasticity=each(1.2, 1.1, 1, 0.9, 0.8),
        congestion=jnp.where(special, 0, each(1)),
        discount=jnp.where(special, 1 / 50, each(0)),
        spending=jnp.array(1000 * firms, float),
    )
    q = L1(each(0.5, 1, 2, 0, 0), each(47.81, 51.14, 51.32, 48.55, 43.48), each(0.001), each(1000))
    return Instance(Partial(_marginal_losses), q, each(75), (market,))
