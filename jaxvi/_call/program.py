"""A traced problem with its settings, ready to be compiled for one instance or many."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._arrays import count, is_traced
from jaxvi._call.statement import Data
from jaxvi._call.traced import Model
from jaxvi._iteration.derivative import with_derivatives
from jaxvi._iteration.loop import Loop, Outcome
from jaxvi._solution import Solution, Status
from jaxvi.methods.base import Method

# XLA's older CPU code generator, which is gone after JAX 0.10, compiles in half the time.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


class Inputs(NamedTuple):
    """Everything that may change without a new compilation."""

    data: Data
    x0: list[Any]
    tol: Any
    max_steps: Any

    def without_derivatives(self) -> "Inputs":
        """Under `grad` but outside `jit`, these are plain arrays again."""
        return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, self)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    model: Model
    method: Method
    history_length: int | None
    verbose: bool
    _compiled: dict[Hashable, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def jit(
        self, fn: Callable[..., Any], *static: Hashable, quick_compile: bool = False
    ) -> Callable[..., Any]:
        """`fn(self, *static, ...)`, jitted. Its compiled code is freed with this program.

        `quick_compile` suits small problems, and is only allowed outside any transformation.
        """
        key = (fn, quick_compile, *static)
        if key not in self._compiled:

            def jaxvi_solve(*arrays: Any) -> Any:
                # A GPU would otherwise multiply float32 matrices with fewer digits.
                with jax.default_matmul_precision("highest"):
                    return fn(self, *static, *arrays)

            self._compiled[key] = jax.jit(
                jaxvi_solve, compiler_options=_QUICK_COMPILE if quick_compile else None
            )
        return self._compiled[key]

    def loop(self, inputs: Inputs) -> Loop:
        """The iteration for one instance."""
        data, x0, tol, max_steps = inputs
        return Loop(
            problem=self.model.problem(data),
            method=self.method,
            x0=self.model.flatten_start(x0),
            data=data,
            tol=None if tol is None else _round_down(tol, self.model.dtype),
            max_steps=count(max_steps),
            history_length=self.history_length,
            verbose=self.verbose,
        )

    def differentiable(self, inputs: Inputs, solution: Solution) -> Solution:
        """The same solution, with derivatives in the inputs."""
        z = self.model.flatten(solution.x, solution.multipliers)
        z = with_derivatives(self.model.problem, inputs.data, z, solution.converged)
        x, multipliers = self.model.unflatten(z)
        return dataclasses.replace(solution, x=x, multipliers=multipliers)

    def present(self, outcome: Outcome) -> Solution:
        x, multipliers = self.model.unflatten(outcome.x)
        return Solution(
            x=x,
            converged=outcome.status == count(Status.CONVERGED),
            status=outcome.status,
            residual=outcome.residual,
            stats=outcome.stats,
            multipliers=multipliers,
            history=outcome.history,
        )

    def solve(self, inputs: Inputs) -> Solution:
        return self.present(self.loop(inputs).run())


def _round_down(tol: Any, dtype: Any) -> Array:
    """So that meeting the tolerance in float32 also meets the number that was given."""
    return jnp.asarray(tol, dtype) * (1 - float(jnp.finfo(dtype).eps))
