"""Whether a program can be compiled as a single kernel, and whether that would take too long."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxvi._backend.single_kernel import fuse_sequential
from jaxvi._jaxpr import interpreter
from jaxvi._jaxpr.rewriting import MAX_REDUCTION_SIZE

# The time to compile one function grows much faster than its length, to many minutes.
MAX_JACOBIAN_COST = 250
_MAX_KERNEL_COST = 13_500  # most of it is the solver's own
_REDUCTIONS = frozenset(
    "argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()  # noqa: SIM905
)
_OTHERS = frozenset(
    """abs add add_any and atan2 cbrt ceil clamp closed_call cond convert_element_type cos
    custom_jvp_call custom_vmap_call div eq erf exp expm1 floor ge gt integer_pow iota is_finite
    jit le le_to log log1p logistic lt lt_to max min mul ne neg not or pow reduce_precision rem
    round rsqrt scan select_n shift_right_logical sign sin sqrt square stop_gradient sub tan tanh
    while xla_metadata_value xor""".split()  # noqa: SIM905
)
_SAFE = interpreter.DATA_MOVEMENT | _REDUCTIONS | _OTHERS


def is_fusable(program: ClosedJaxpr) -> bool:
    """Whether it holds only what XLA can emit in a single kernel."""

    def is_plain(aval: Any) -> bool:
        return getattr(getattr(aval, "dtype", None), "kind", None) in ("b", "i", "u", "f")

    # An empty or opaque operand cannot be read, which `fuse_sequential` needs.
    if not all(is_plain(aval) and getattr(aval, "size", 0) for aval in program.in_avals):
        return False
    longest = 1
    for eqn in interpreter.equations(program):
        types = [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if eqn.primitive.name not in _SAFE or not all(map(is_plain, types)):
            return False
        if eqn.primitive.name in _REDUCTIONS:
            longest = max(longest, types[0].size)
    return longest <= MAX_REDUCTION_SIZE


def compile_cost(program: Jaxpr | ClosedJaxpr) -> int:
    """A measure of the time to compile it: its operations, of which a reduction counts as five."""
    names = (eqn.primitive.name for eqn in interpreter.equations(program))
    return sum(5 if name in _REDUCTIONS else 1 for name in names)


def try_fuse(fn: Callable[[Any], Any], like: Any) -> Callable[[Any], Any] | None:
    """`fn` for a pytree of the same types as `like`, or None if it is unsafe or too large."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(like)
    if not is_fusable(program) or compile_cost(program) > _MAX_KERNEL_COST:
        return None
    kernel, structure = fuse_sequential(jaxpr_as_fun(program)), jax.tree.structure(shapes)
    return lambda tree: jax.tree.unflatten(structure, kernel(*jax.tree.leaves(tree)))
