"""Square systems f(x) = 0, each with its standard start.

The first fifteen are from Moré, Garbow and Hillstrom, "Testing unconstrained optimization
software" (1981). The rest have rows and unknowns in unrelated units.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

SYSTEMS: dict[str, tuple[Callable[[Array], Array], np.ndarray]] = {}

_SIZE = 10
_GRID = np.arange(1, _SIZE + 1) / (_SIZE + 1)


def starts_around(x0: np.ndarray, random_count: int = 7) -> list[np.ndarray]:
    far = x0 if x0.any() else np.ones_like(x0)
    factors = 10 ** np.random.default_rng(0).uniform(-1, 1, (random_count, len(x0)))
    return [x0, 10 * far, 100 * far, *(np.where(x0 == 0, 1, x0) * factors)]


def _starting_at(*x0: float) -> Callable[[Callable[[Array], Array]], None]:
    return lambda f: SYSTEMS.update({f.__name__: (f, np.array(x0, float))})


@_starting_at(-1.2, 1)
def rosenbrock(x: Array) -> Array:
    return jnp.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


@_starting_at(3, -1, 0, 1)
def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@_starting_at(0, 1)
def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


@_starting_at(-3, -1, -3, -1)
def wood(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [
            -200 * a * (b - a**2) - (1 - a),
            200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * (d - c**2) - (1 - c),
            180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


@_starting_at(-1, 0, 0)
def helical_valley(x: Array) -> Array:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


@_starting_at(*np.zeros(6))
def watson(x: Array) -> Array:
    powers = (np.arange(1, 30)[:, None] / 29) ** np.arange(6)
    slopes = np.c_[np.zeros(29), powers[:, :-1] * np.arange(1, 6)]
    value, last = powers @ x, x[1] - x[0] ** 2 - 1
    gradient = (slopes @ x - value**2 - 1) @ (slopes - 2 * value[:, None] * powers)
    return gradient.at[0].add(x[0] * (1 - 2 * last)).at[1].add(last)


@_starting_at(*np.arange(1, 6) / 6)
def chebyquad(x: Array) -> Array:
    y = 2 * x - 1
    polynomials = [jnp.ones_like(y), y]
    while len(polynomials) <= len(x):
        polynomials.append(2 * y * polynomials[-1] - polynomials[-2])
    integrals = [0 if k % 2 else -1 / (k * k - 1) for k in range(1, len(x) + 1)]
    return jnp.stack(polynomials[1:]).mean(1) - np.array(integrals)


@_starting_at(*np.full(_SIZE, 0.5))
def brown_almost_linear(x: Array) -> Array:
    return jnp.append((x + x.sum() - (len(x) + 1))[:-1], x.prod() - 1)


@_starting_at(*_GRID * (_GRID - 1))
def boundary_value(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return 2 * x - padded[2:] - padded[:-2] + _GRID[0] ** 2 * (x + _GRID + 1) ** 3 / 2


@_starting_at(*_GRID * (_GRID - 1))
def integral_equation(x: Array) -> Array:
    kernel = np.minimum.outer(_GRID, _GRID) * (1 - np.maximum.outer(_GRID, _GRID))
    return x + _GRID[0] / 2 * kernel @ (x + _GRID + 1) ** 3


@_starting_at(*np.full(_SIZE, 1 / _SIZE))
def trigonometric(x: Array) -> Array:
    versines = 1 - jnp.cos(x)
    return versines.sum() + np.arange(1, len(x) + 1) * versines - jnp.sin(x)


@_starting_at(*1 - np.arange(1, _SIZE + 1) / _SIZE)
def variably_dimensioned(x: Array) -> Array:
    index = np.arange(1, len(x) + 1)
    total = index @ (x - 1)
    return x - 1 + index * total * (1 + 2 * total**2)


@_starting_at(*-np.ones(_SIZE))
def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@_starting_at(*-np.ones(_SIZE))
def broyden_banded(x: Array) -> Array:
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@_starting_at(0.5, -2)
def freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@_starting_at(6 * np.exp(-46 / 2.5), 2.5)
def diode(x: Array) -> Array:
    """A diode's saturation current and ideality factor, from two measurements."""
    return x[0] * jnp.exp(np.array([40, 46]) / x[1]) - np.array([0.3, 6])


@_starting_at(1e-6, 4e-12, 1 - 1e-6)
def stiff_step(u: Array) -> Array:
    """An implicit Euler step of Robertson's kinetics."""
    a, b, c = 0.04 * u[0], 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
    return u - np.array([1e-6, 4e-12, 1 - 1e-6]) - 1e9 * jnp.stack([b - a, a - b - c, c])


@_starting_at(1e-3, 1e-3, 1e-3, 1e-3)
def weak_acid(c: Array) -> Array:
    """The concentrations of H⁺, OH⁻, A⁻ and HA in acetic acid."""
    h, oh, a, ha = c
    return jnp.stack([h * oh - 1e-14, h * a - 1.8e-5 * ha, a + ha - 0.1, h - oh - a])
