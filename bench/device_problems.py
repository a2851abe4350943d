"""The batches of `device.py`, each with an equation for other solvers and a judge in NumPy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import workloads

import jaxvi


class Batch(NamedTuple):
    """z holds x, then any multipliers. Each array of `data` has a row for each instance."""

    title: str
    f: Callable[..., Any]
    x0: np.ndarray
    z0: np.ndarray
    data: tuple[np.ndarray, ...]  # the first is added to f
    split: Callable[[tuple[Any, ...]], tuple[Any, tuple[Any, ...]]]  # into q and args
    equation: Callable[..., Any]  # whose root is z
    # In NumPy, of one instance: the natural residual; and the Jacobian, with its free entries.
    residual: Callable[..., np.ndarray]
    linearised: Callable[..., tuple[np.ndarray, np.ndarray]] | None
    options: dict[str, Any] = {}

    def astype(self, dtype: type) -> "Batch":
        return self._replace(x0=dtype(self.x0), data=tuple(map(dtype, self.data)))

    def head(self, count: int) -> "Batch":
        return self._replace(data=tuple(array[:count] for array in self.data))

    def residuals(self, z: np.ndarray) -> np.ndarray:
        """Relative to the largest entry of z, or to 1."""
        with np.errstate(all="ignore"):
            each = np.array(list(map(self.residual, z, *self.data)))
            return abs(each).max(1) / np.maximum(abs(z).max(1), 1)

    def gradients(self, z: np.ndarray) -> np.ndarray:
        """Of Σx, in what is added to f."""
        assert self.linearised is not None
        gradients, is_x = np.zeros_like(z), np.arange(z.shape[1]) < self.x0.size
        for row, (matrix, free) in zip(gradients, map(self.linearised, z, *self.data), strict=True):
            row[free] = -np.linalg.solve(matrix[np.ix_(free, free)].T, is_x[free])
        return gradients[:, is_x]


def _fischer_burmeister(a: Any, b: Any) -> Any:
    return a + b - jnp.sqrt(a * a + b * b + 1e-300)


@functools.cache
def _complementarity_equation(f: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *data: _fischer_burmeister(x, f(x, *data))


def _complementarity(
    title: str, f: Callable[..., Any], jacobian: Callable[..., Any], x0: np.ndarray, *data: Any
) -> Batch:
    return Batch(
        title=title,
        f=f,
        x0=x0,
        z0=x0,
        data=data,
        split=lambda data: (jaxvi.NonNegative(), data),
        equation=_complementarity_equation(f),
        residual=lambda x, *data: np.minimum(x, f(x, *data)),
        linearised=lambda x, *data: (jacobian(x, *data), x > 0),
    )


def cournot(count: int) -> Batch:
    functions, costs = (
        (workloads.cournot, workloads.cournot_jacobian),
        workloads.cournot_costs(count),
    )
    return _complementarity("Cournot, n = 5", *functions, np.full(5, 10.0), costs)


def _affine(x: Any, offset: Any, matrix: Any) -> Any:
    return matrix @ x + offset


def lcp(count: int, n: int = 50) -> Batch:
    """Positive definite, so that float32 can differentiate it."""
    rng = np.random.default_rng(0)
    root, offsets = rng.normal(size=(count, n, n)), rng.normal(size=(count, n))
    data = offsets, root @ root.mT / n + np.eye(n) / 10
    return _complementarity(f"LCP, n = {n}", _affine, lambda x, _, m: m, np.zeros(n), *data)


def _chain(x: Any, load: Any) -> Any:
    """Its diagonal is so small that elimination must pivot."""
    xp = x.__array_namespace__()
    return xp.pad(x, 1)[2:] - xp.pad(x, 1)[:-2] + x / 20 + load


def chain(count: int, n: int = 200) -> Batch:
    matrix = np.eye(n, k=1) - np.eye(n, k=-1) + np.eye(n) / 20
    loads = np.random.default_rng(0).normal(size=(count, n))
    return _complementarity(f"tridiagonal, n = {n}", _chain, lambda *_: matrix, np.zeros(n), loads)


def _kkt(z: Any, c: Any, hessian: Any, a: Any, b: Any, g: Any, h: Any, pair: Any) -> Any:
    x, lam, mu = z[: len(c)], z[len(c) : len(c) + len(h)], z[len(c) + len(h) :]
    parts = hessian @ x + c + lam @ g + mu @ a, pair(lam, h - g @ x), b - a @ x
    return z.__array_namespace__().concatenate(parts)


def _kkt_matrix(z: np.ndarray, c: Any, hessian: Any, a: Any, b: Any, g: Any, h: Any) -> Any:
    normals, is_inequality = np.r_[g, a], np.r_[0 * c, 1 + 0 * h, 0 * b] > 0
    matrix = np.block([[hessian, normals.T], [-normals, np.zeros((len(normals),) * 2)]])
    return matrix, ~is_inequality | (z > 0)


_QP_EQUATION = functools.partial(_kkt, pair=_fischer_burmeister)


def quadratic_programs(
    count: int, n: int = 30, equalities: int = 5, inequalities: int = 60
) -> Batch:
    hessian, linear, *constraints = workloads.qp_data(count, n, equalities, inequalities)
    return Batch(
        title=f"QP, ({n}, {equalities}, {inequalities})",
        f=workloads.qp_gradient,
        x0=np.zeros(n),
        z0=np.r_[np.zeros(n), np.ones(inequalities), np.zeros(equalities)],
        data=(linear, hessian, *constraints),
        split=lambda data: (jaxvi.Zero(), (data[1], data[0], *data[2:])),
        equation=_QP_EQUATION,
        residual=functools.partial(_kkt, pair=np.minimum),
        linearised=_kkt_matrix,
        options=workloads.QP_CONSTRAINTS,
    )


def _family_field(x: Any, gram: Any, skew: Any) -> Any:
    return (x @ gram @ x) * (gram @ x) + skew @ x


def _family_equation(x: Any, gram: Any, skew: Any, xi: Any, eta: Any) -> Any:
    """With the paper's γ = ‖∇f‖₁/√n, so that Newton's method on this is its Algorithm 1."""
    image = gram @ x
    jacobian = (x @ image) * gram + 2 * jnp.outer(image, image) + skew
    gamma = jax.lax.stop_gradient(abs(jacobian).sum(0).max()) / x.size**0.5
    return x - jax.vmap(jnp.interp)(x - _family_field(x, gram, skew) / gamma, xi + eta / gamma, xi)


def _family_residual(x: np.ndarray, gram: Any, skew: Any, xi: Any, eta: Any) -> np.ndarray:
    return x - np.array(list(map(np.interp, x - _family_field(x, gram, skew), xi + eta, xi)))


def family(count: int, n: int, beta: float) -> Batch:
    keys = jax.random.split(jax.random.key(0), count)
    _, q, _, args = jax.vmap(lambda key: jaxvi.problems.random_family(key, n, beta))(keys)
    return Batch(
        title=f"family, β = {beta:g}, n = {n}",
        f=_family_field,
        x0=np.zeros(n),
        z0=np.zeros(n),
        data=jax.device_get((*args[:2], q.xi, q.eta)),
        split=lambda data: (jaxvi.Polygonal(*data[2:]), data[:2]),
        equation=_family_equation,
        residual=_family_residual,
        linearised=None,
    )


CHECKED = cournot, lcp, chain, quadratic_programs
# Each with its least number of instances.
TIMED = (
    (cournot, 4096),
    (lcp, 128),
    (quadratic_programs, 64),
    *((functools.partial(family, n=50, beta=beta), 128) for beta in (1.0, 1e-2)),
    *((functools.partial(family, n=150, beta=beta), 16) for beta in (1.0, 1e-2)),
)
