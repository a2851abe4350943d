"""A traced problem with its settings, ready to be compiled for one instance or many."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike, DTypeLike

from jaxvi._arrays import T, i32, is_traced, where
from jaxvi._backend.control_flow import is_vmapped
from jaxvi._backend.precision import at_full_precision
from jaxvi._backend.single_kernel import can_fuse
from jaxvi._call.compile_time import unoptimised, unoptimised_solves
from jaxvi._call.traced import Parameters, TracedProblem
from jaxvi._flat_problem import Problem
from jaxvi._iteration.implicit_diff import attach_implicit_jvp
from jaxvi._iteration.loop import Loop
from jaxvi._iteration.state import FlatSolution
from jaxvi._jaxpr.batching import vectorises
from jaxvi._jaxpr.fusability import MAX_JACOBIAN_COST, compile_cost, is_fusable, try_fuse
from jaxvi._jaxpr.rewriting import rewrite_fusable
from jaxvi._solution import Solution, Status
from jaxvi._solution.info import Info, Schedule
from jaxvi.linear import thresholds
from jaxvi.linear.base import LinearSolver
from jaxvi.linear.dense import Dense, elimination
from jaxvi.methods.base import Method

Answer = tuple[Any, Any]  # x and the multipliers


class Inputs(NamedTuple):
    """Everything that may change without a new compilation."""

    parameters: Parameters
    start: list[Any]  # the leaves of x0, then of its multipliers
    tol: ArrayLike | None
    max_steps: ArrayLike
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
    on_cpu: bool

    def __post_init__(self) -> None:
        self._memo: dict[Hashable, Any] = {}
        self._single_solves = itertools.count()

    def memoise(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, kept under `key` until this program is freed."""
        if key not in self._memo:
            return self._memo.setdefault(key, compute())
        return self._memo[key]

    @property
    def size(self) -> int:
        return self.traced.layout.size

    def jit(
        self, fn: Callable[..., Any], *static: Hashable, optimise: bool = True, donates: int = 0
    ) -> Callable[..., Any]:
        """`fn(self, *static, ...)`, jitted. Only calls outside `jit` can do without `optimise`.

        It may overwrite so many of its first arguments as it `donates`.
        """

        @at_full_precision
        def jaxvi_solve(*arrays: Any) -> Any:
            return fn(self, *static, *arrays)

        def jitted() -> Callable[..., Any]:
            options = None if optimise else unoptimised()
            compiled = jax.jit(jaxvi_solve, compiler_options=options, donate_argnums=range(donates))
            return functools.partial(_without_debug_modes, compiled)

        return self.memoise((fn, optimise, *static), jitted)

    def count_single_solve(self) -> bool:
        """Count one outside `jit`, and say whether optimised code is now worth compiling."""
        return next(self._single_solves) >= self._unoptimised_solves

    @functools.cached_property
    def _unoptimised_solves(self) -> int:
        return unoptimised_solves(self._f, self.size) if self.on_cpu else 0

    @functools.cached_property
    def vectorises(self) -> bool:
        """Whether instances may share their evaluations of f on a CPU."""
        return vectorises(self._f)

    @functools.cached_property
    def _f(self) -> ClosedJaxpr:
        traced = self.traced
        return jax.make_jaxpr(lambda z, p: self.problem(p).f(z))(traced.vector, traced.parameters)

    def problem(self, parameters: Parameters) -> Problem:
        return self.traced.bind(self.linear, parameters)._replace(on_cpu=self.on_cpu)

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
        flat = self.jit(Program.run)(inputs)
        return self.to_solution(
            flat, where(is_vmapped(flat.status), i32(Schedule.VMAP), i32(Schedule.SINGLE))
        )

    def run(self, inputs: Inputs) -> FlatSolution:
        return self.run_maybe_fused(lambda loop: loop.finish(loop.whole()), inputs)

    def run_maybe_fused(self, fn: Callable[..., T], inputs: Inputs, *rest: Any) -> T:
        """`fn(loop, *rest)`, as one kernel if it is small enough and holds nothing unsafe."""
        if self.fits_one_kernel:
            given = inputs, *rest
            kernel = try_fuse(lambda given: fn(self.loop(given[0], fused=True), *given[1:]), given)
            if kernel is not None:
                return kernel(given)
        return fn(self.loop(inputs), *rest)

    @functools.cached_property
    def fits_one_kernel(self) -> bool:
        """As far as f tells."""
        small = isinstance(self.linear, Dense) and self.size <= thresholds.MAX_SINGLE_KERNEL_SIZE
        if not small or self.verbose or not (self.on_cpu and can_fuse()):
            return False

        def row_sums(z: Array, parameters: Parameters) -> Array:
            return jnp.sum(jax.jacfwd(self._fusable_f)(z, parameters), 1)

        program = jax.make_jaxpr(row_sums)(self.traced.vector, self.traced.parameters)
        return is_fusable(program) and compile_cost(program) <= MAX_JACOBIAN_COST

    @functools.cached_property
    def _fusable_f(self) -> Callable[..., Array]:
        f = rewrite_fusable(lambda z, parameters: self.problem(parameters).f(z))
        return jax.jit(lambda z, parameters: f(z, parameters))

    def differentiable(self, inputs: Inputs, answer: Answer, converged: Array) -> Answer:
        """The same answer, with derivatives in the inputs."""
        z = self.traced.flatten(*answer)
        z = attach_implicit_jvp(self.problem, inputs.parameters, z, converged, inputs.smoothing)
        return self.traced.unflatten(z)

    def to_solution(self, flat: FlatSolution, schedule: ArrayLike) -> Solution:
        x, multipliers = self.traced.unflatten(flat.x)
        return Solution(
            x=x,
            converged=flat.status == i32(Status.CONVERGED),
            status=flat.status,
            residual=flat.residual_norm,
            stats=flat.stats,
            multipliers=multipliers,
            history=flat.history,
            _residuals=flat.residuals,
            info=Info(
                reason=flat.reason,
                attempts=flat.attempts,
                error=flat.verdict.error,
                isolated=flat.verdict.isolated,
                _failed_criterion=flat.verdict.failed_criterion,
                _linear_solver=i32(self.linear.kind),
                _schedule=i32(schedule),
                _on_huge_bound=i32(flat.on_huge_bound),
            ),
        )


def _without_debug_modes(compiled: Callable[..., Any], *arrays: Any) -> Any:
    """NaN is how a trial step fails, so JAX's debugging modes must not stop at it."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        return compiled(*arrays)


def _round_down(tol: ArrayLike, dtype: DTypeLike) -> Array:
    """So that meeting the tolerance in float32 also meets the number that was given."""
    return jnp.asarray(tol, dtype) * (1 - float(jnp.finfo(dtype).eps))
