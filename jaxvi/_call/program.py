"""A traced problem with its settings, ready to be compiled for one instance or many."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._arrays import i32, is_traced
from jaxvi._backend.compiler import legacy_emitter_flags, no_tree_reduction_flags
from jaxvi._backend.single_kernel import can_fuse
from jaxvi._call.traced import Parameters, TracedProblem
from jaxvi._flat_problem import Problem
from jaxvi._iteration.implicit_diff import attach_implicit_jvp
from jaxvi._iteration.loop import FlatSolution, Loop
from jaxvi._jaxpr.batching import vectorises
from jaxvi._jaxpr.fusability import MAX_JACOBIAN_COST, compile_cost, max_fused_batch, try_fuse
from jaxvi._jaxpr.rewriting import rewrite_fusable
from jaxvi._solution import Solution, Status
from jaxvi.linear.base import LinearSolver
from jaxvi.linear.dense import Dense, elimination
from jaxvi.methods.base import NEEDS_FALLBACK, Method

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
    fallback_compiled: bool = False
    chunk_sizes: set[int] = dataclasses.field(default_factory=set)  # that have been compiled
    _compiled: dict[Hashable, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.traced.layout.size

    @functools.cached_property
    def first_stage(self) -> "Program | None":
        """A smaller program, whose instances may end with `NEEDS_FALLBACK`."""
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
        return functools.partial(_without_debug_modes, self._compiled[key])

    @functools.cached_property
    def _compiler_options(self) -> dict[str, Any]:
        """The older generator suits programs whose own kernels do little of the work."""
        traced = self.traced
        in_products = sum(leaf.size for leaf in traced.parameters) >= _DENSE_DATA * self.size
        light = self.size <= _SMALL_SIZE or in_products or self.linear.uses_external_library
        return no_tree_reduction_flags(self._f) | (legacy_emitter_flags() if light else {})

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
        try_first_stage = small or not (
            self.size > self.traced.primal_size or self.traced.has_curved_boundary
        )
        if self.first_stage is not None and try_first_stage and not self.fallback_compiled:
            solution = self.first_stage.jit(fn, *static, eager=True)(inputs)
            if not np.any(np.asarray(solution.status) == NEEDS_FALLBACK):
                return solution
            self.fallback_compiled = True
        return self.jit(fn, *static, eager=True)(inputs)

    def problem(self, parameters: Parameters) -> Problem:
        return self.traced.bind(self.linear, parameters)

    def loop(self, inputs: Inputs, fused: bool = False) -> Loop:
        """The iteration for one instance."""
        x0, problem = self.traced.flatten(inputs.start), self.problem(inputs.parameters)
        if fused:
            problem = problem._replace(
                f=functools.partial(self._fusable_f, parameters=inputs.parameters),
                linear=elimination.GaussJordan(),
            )
        return Loop(
            problem=problem.with_fixed_jacobian(x0),
            method=self.method,
            x0=x0,
            parameters=inputs.parameters,
            tol=None if inputs.tol is None else _round_down(inputs.tol, x0.dtype),
            max_steps=i32(inputs.max_steps),
            history_length=self.history_length,
            verbose=self.verbose,
        )

    def solve(self, inputs: Inputs) -> Solution:
        return self.to_solution(self.run(inputs))

    def run(self, inputs: Inputs) -> FlatSolution:
        """The whole iteration, as one kernel if it is small enough and holds nothing unsafe."""
        if self.max_fused_batch and (
            kernel := try_fuse(lambda inputs: self.loop(inputs, True).run(), inputs)
        ):
            return kernel(inputs)
        return self.loop(inputs).run()

    @functools.cached_property
    def max_fused_batch(self) -> int:
        """How many instances one kernel can hold, as far as f tells."""
        small = isinstance(self.linear, Dense) and self.size <= elimination.MAX_SIZE
        if not small or self.verbose or not can_fuse():
            return 0

        def row_sums(z: Array, parameters: Parameters) -> Array:
            return jnp.sum(jax.jacfwd(self._fusable_f)(z, parameters), 1)

        program = jax.make_jaxpr(row_sums)(self.traced.vector, self.traced.parameters)
        return max_fused_batch(program) if compile_cost(program) <= MAX_JACOBIAN_COST else 0

    @functools.cached_property
    def _fusable_f(self) -> Callable[..., Array]:
        f = rewrite_fusable(lambda z, parameters: self.problem(parameters).f(z))
        return jax.jit(lambda z, parameters: f(z, parameters), inline=True)

    def differentiable(self, inputs: Inputs, solution: Solution) -> Solution:
        """The same solution, with derivatives in the inputs."""
        z = self.traced.flatten(solution.x, solution.multipliers)
        z = attach_implicit_jvp(
            self.problem, inputs.parameters, z, solution.converged, inputs.smoothing
        )
        x, multipliers = self.traced.unflatten(z)
        return dataclasses.replace(solution, x=x, multipliers=multipliers)

    def to_solution(self, outcome: FlatSolution) -> Solution:
        x, multipliers = self.traced.unflatten(outcome.x)
        return Solution(
            x=x,
            converged=outcome.status == i32(Status.CONVERGED),
            status=outcome.status,
            residual=outcome.residual,
            stats=outcome.stats,
            multipliers=multipliers,
            history=outcome.history,
            _residuals=outcome.residuals,
            _failed=outcome.failed,
        )


def _without_debug_modes(compiled: Callable[..., Any], *arrays: Any) -> Any:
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
