"""How f may be batched."""

from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxvi._jaxpr import interpreter

# jaxlib spreads a batch of these over XLA's threads and waits, so two at once can deadlock.
_LAPACK = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)
# These may refuse a batch, and gain nothing from one.
_FOREIGN = frozenset(("buffer_callback", "ffi_call", "io_callback", "pure_callback"))


def vectorises(program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether it may be vmapped over instances on a CPU."""
    names = {eqn.primitive.name for eqn in interpreter.equations(program)}
    return not names & (_LAPACK | _FOREIGN)


def names_an_axis(program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether it refers to the axis of an enclosing `vmap` or `shard_map`, as `axis_index` does."""
    return any(
        "axis_name" in eqn.params or eqn.primitive.name.startswith(("psum", "pmax", "pmin"))
        for eqn in interpreter.equations(program)
    )
