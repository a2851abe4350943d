"""Matrix products with all their digits. A GPU's default has fewer in float32."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxvi._arrays import T

_EXACT = {"float32": lax.DotAlgorithmPreset.F32_F32_F32, "float64": (lax.Precision.DEFAULT,) * 2}


def at_full_precision(fn: Callable[..., T]) -> Callable[..., T]:
    """A derivative rule needs this for itself, since JAX traces it after its caller returns."""

    @functools.wraps(fn)
    def precise(*arguments: Any, **keywords: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*arguments, **keywords)

    return precise


def _preset(*types: Any) -> Any:
    """A precision as exact as "highest", for operands of one real dtype on a CPU; else None.

    There, JAX 0.12 takes up to 20 times as long for a matrix-vector product at "highest".
    """
    is_uniform = len({like.dtype for like in types}) == 1 and jax.default_backend() == "cpu"
    return _EXACT.get(types[0].dtype.name) if is_uniform else None


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=_preset(a, b) or lax.Precision.HIGHEST)


def with_quick_products(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, whose products are those of `dot`."""

    def changed(eqn: JaxprEqn) -> dict[str, Any]:
        if eqn.primitive.name in ("jit", "scan"):
            inner = eqn.params["jaxpr"]
            return {"jaxpr": ClosedJaxpr(with_quick_products(inner.jaxpr), inner.consts)}
        if eqn.primitive is not lax.dot_general_p or not isinstance(eqn.params["precision"], tuple):
            return {}
        preset = _preset(*(var.aval for var in (*eqn.invars, *eqn.outvars)))
        return {} if preset is None else {"precision": preset}

    return jaxpr.replace(eqns=[eqn.replace(params=eqn.params | changed(eqn)) for eqn in jaxpr.eqns])
