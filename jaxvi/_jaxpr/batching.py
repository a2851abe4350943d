"""Whether f may be vmapped over instances on a CPU."""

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
    names = {eqn.primitive.name for eqn in interpreter.equations(program)}
    return not names & (_LAPACK | _FOREIGN)
