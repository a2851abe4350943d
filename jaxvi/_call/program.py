"""A traced problem with its settings, ready to be compiled for one instance or many."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import count, is_traced
from jaxvi._backend.compiler import older_generator, plain_sums
from jaxvi._backend.single_kernel import can_fuse
from jaxvi._call.traced import Parameters, TracedProblem
from jaxvi._flat_problem import Problem
from jaxvi._iteration.implicit_diff import with_derivatives
from jaxvi._iteration.loop import Loop, Outcome
from jaxvi._jaxpr.batching import vectorises
from jaxvi._jaxpr.fusability import HEAVIEST_JACOBIAN, as_one_kernel, room_for, weight
from jaxvi._jaxpr.rewriting import spelled_out
from jaxvi._solution import Solution, Status
from jaxvi.linear.base import LinearSolver
from jaxvi.linear.dense import Dense, elimination
from jaxvi.methods.base import NEEDS_RESCUE, Method

_SMALL_SIZE = 200  # below this, compiling takes longer than a thousand solves
_DENSE_DATA = 200  # numbers for each unknown: so many mean products with matrices


class Inputs(NamedTuple):
    """Everything that may change without a new compilation."""

    parameters: Parameters
    start: list[Any]  # the leaves of x0, then of its multipliers
    tol: Any
    max_steps: Any
    smoothing: Any  # of the derivative

    def without_derivatives(self) -> "Inputs":
        """Under `grad` but outside `jit`, these are plain arrays again."""
        values = self._replace(smoothing=None if self.smoothing is None else 0.0)
        return jax.tree.map(lambda v: lax.stop_gradient(v) if is_traced(v) else v, values)


@dataclasses.dataclass(eq=False)
class Program:
    traced: TracedProblem
    linear: LinearSolver
    method: Method
    history_length: int | None
    verbose: bool
    has_needed_rescue: bool = False
    chunk_widths: set[int] = dataclasses.field(default_factory=set)  # that have been compiled
    _compiled: dict[Hashable, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.traced.layout.size

    @functools.cached_property
    def first_stage(self) -> "Program | None":
        """A smaller program, whose instances may end with `NEEDS_RESCUE`."""
        if self.verbose or (method := self.method.first_stage()) is None:
            return None
        return Program(self.traced, self.linear, method, self.history_length, False)

    def jit(
        self, fn: Callable[..., Any], *static: Hashable, eager: bool = False
    ) -> Callable[..., Any]:
        """`fn(self, *static, ...)`, jitted. Its compiled code is freed with this program.

        `eager` promises calls outside any transformation, which can compile faster.
        """
        key = (fn, eager, *static)
        if key not in self._compiled:

            def jaxvi_solve(*arrays: Any) -> Any:
                # A GPU would otherwise multiply float32 matrices with fewer digits.
                with jax.default_matmul_precision("highest"):
                    return fn(self, *static, *arrays)

            options = self._compiler_options if eager else None
            self._compiled[key] = jax.jit(jaxvi_solve, compiler_options=options)
        return functools.partial(_undisturbed, self._compiled[key])

    @functools.cached_property
    def _compiler_options(self) -> dict[str, Any]:
        """The older generator suits programs whose own kernels do little of the work."""
        traced = self.traced
        in_products = sum(leaf.size for leaf in traced.parameters) >= _DENSE_DATA * self.size
        light = self.size <= _SMALL_SIZE or in_products or self.linear.works_in_library
        return plain_sums(self._f) | (older_generator() if light else {})

    @functools.cached_property
    def vectorises(self) -> bool:
        """Whether instances may share their evaluations of f on a CPU."""
        return vectorises(self._f)

    @functools.cached_property
    def _f(self) -> Any:
        traced = self.traced
        return jax.make_jaxpr(lambda z, p: self.problem(p).f(z))(traced.vector, traced.parameters)

    def run_in_stages(
        self, fn: Callable[..., Solution], static: tuple[Hashable, ...], inputs: Inputs
    ) -> Solution:
        """Outside `jit`: compile the whole method only once an instance has needed it."""
        small = self.size <= _SMALL_SIZE
        # Newton's method seldom finishes a large problem alone, if it has constraints or cones.
        hopeful = small or not (self.size > self.traced.primal_size or self.traced.has_curved_edge)
        if self.first_stage is not None and hopeful and not self.has_needed_rescue:
            solution = self.first_stage.jit(fn, *static, eager=True)(inputs)
            if not np.any(np.asarray(solution.status) == NEEDS_RESCUE):
                return solution
            self.has_needed_rescue = True
        return self.jit(fn, *static, eager=True)(inputs)

    def problem(self, parameters: Parameters) -> Problem:
        return self.traced.bind(self.linear, parameters)

    def loop(self, inputs: Inputs, fused: bool = False) -> Loop:
        """The iteration for one instance."""
        x0, problem = self.traced.flatten(inputs.start), self.problem(inputs.parameters)
        if fused:
            problem = problem._replace(
                f=functools.partial(self._spelled_out, parameters=inputs.parameters),
                linear=elimination.Tiny(),
            )
        return Loop(
            problem=problem.with_fixed_jacobian(x0),
            method=self.method,
            x0=x0,
            parameters=inputs.parameters,
            tol=None if inputs.tol is None else _round_down(inputs.tol, x0.dtype),
            max_steps=count(inputs.max_steps),
            history_length=self.history_length,
            verbose=self.verbose,
        )

    def solve(self, inputs: Inputs) -> Solution:
        return self.present(self.run(inputs))

    def run(self, inputs: Inputs) -> Outcome:
        """The whole iteration, as one kernel if it is small enough and holds nothing unsafe."""
        if self.room_in_a_kernel and (
            kernel := as_one_kernel(lambda inputs: self.loop(inputs, True).run(), inputs)
        ):
            return kernel(inputs)
        return self.loop(inputs).run()

    @functools.cached_property
    def room_in_a_kernel(self) -> int:
        """How many instances one kernel can hold, as far as f tells."""
        small = isinstance(self.linear, Dense) and self.size <= elimination.MAX_SIZE
        if not small or self.verbose or not can_fuse():
            return 0

        def row_sums(z: Array, parameters: Parameters) -> Array:
            return jnp.sum(jax.jacfwd(self._spelled_out)(z, parameters), 1)

        program = jax.make_jaxpr(row_sums)(self.traced.vector, self.traced.parameters)
        return room_for(program) if weight(program) <= HEAVIEST_JACOBIAN else 0

    @functools.cached_property
    def _spelled_out(self) -> Callable[..., Array]:
        f = spelled_out(lambda z, parameters: self.problem(parameters).f(z))
        return jax.jit(lambda z, parameters: f(z, parameters), inline=True)

    def differentiable(self, inputs: Inputs, solution: Solution) -> Solution:
        """The same solution, with derivatives in the inputs."""
        z = self.traced.flatten(solution.x, solution.multipliers)
        z = with_derivatives(
            self.problem, inputs.parameters, z, solution.converged, inputs.smoothing
        )
        x, multipliers = self.traced.unflatten(z)
        return dataclasses.replace(solution, x=x, multipliers=multipliers)

    def present(self, outcome: Outcome) -> Solution:
        x, multipliers = self.traced.unflatten(outcome.x)
        return Solution(
            x=x,
            converged=outcome.status == count(Status.CONVERGED),
            status=outcome.status,
            residual=outcome.residual,
            stats=outcome.stats,
            multipliers=multipliers,
            history=outcome.history,
            _residuals=outcome.residuals,
            _failed=outcome.failed,
        )


def _undisturbed(compiled: Callable[..., Any], *arrays: Any) -> Any:
    """NaN is how a trial step fails, so JAX's debugging modes must not stop at it."""
    if not any(
        getattr(jax.config, f"jax_{mode}") for mode in ("debug_nans", "debug_infs", "disable_jit")
    ):
        return compiled(*arrays)
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        return compiled(*arrays)


def _round_down(tol: Any, dtype: Any) -> Array:
    """So that meeting the tolerance in float32 also meets the number that was given."""
    return jnp.asarray(tol, dtype) * (1 - float(jnp.finfo(dtype).eps))
