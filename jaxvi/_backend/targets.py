"""Programs that depend on what they are compiled for, which JAX knows only when it lowers them.

`lax.platform_dependent` traces every variant, and a solve takes seconds to trace. Nor can it tell
how many devices `jit(in_shardings=...)` will use. So the likely variant is traced at once, and
another only if lowering asks for it. JAX 0.10 has no public way to do that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jaxvi._arrays import PyTree, T


class Target(NamedTuple):
    on_cpu: bool
    device_count: int  # over which the compiler will partition the program


def for_target(
    variant: Callable[[Target], Callable[[PyTree], T]], likely: Target, arg: PyTree
) -> T:
    """`variant(target)(arg)`. Return equal functions for targets that are to share a program.

    All must give the same types and close over no tracer. The call has no rule for `vmap` or `jvp`.
    """
    leaves, structure = jax.tree.flatten(arg)
    program, types = jax.make_jaxpr(variant(likely), return_shape=True)(arg)

    def other_variant(target: Target) -> Callable[..., list[Any]] | None:
        if (fn := variant(target)) == variant(likely):
            return None
        return lambda *leaves: jax.tree.leaves(fn(jax.tree.unflatten(structure, leaves)))

    results = _for_target.bind(*leaves, jaxpr=program, other_variant=other_variant)
    return jax.tree.unflatten(jax.tree.structure(types), results)


def _lower(
    context: Any, *operands: Any, jaxpr: ClosedJaxpr, other_variant: Any, on_cpu: bool
) -> Any:
    # Inside `shard_map` there is no such count, and nothing left to partition.
    device_count = getattr(context.module_context.axis_context, "num_devices", 1)
    fn = other_variant(Target(on_cpu, device_count)) or jaxpr_as_fun(jaxpr)
    return mlir.lower_fun(fn, multiple_results=True)(context, *operands)


_for_target = Primitive("jaxvi_for_target")
_for_target.multiple_results = True
_for_target.def_impl(lambda *operands, jaxpr, **_: jaxpr_as_fun(jaxpr)(*operands))
_for_target.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_for_target, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_for_target, functools.partial(_lower, on_cpu=True), platform="cpu")
