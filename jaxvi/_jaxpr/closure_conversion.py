"""Tracing the user's functions, with the values that they close over as arguments."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxvi._arrays import PyTree, abstract, is_float
from jaxvi._backend.jvp_from_vjp import forward_differentiable
from jaxvi._backend.precision import with_quick_products
from jaxvi._jaxpr import interpreter
from jaxvi._jaxpr.fingerprint import fingerprint

_REMEDIES = {
    jax.errors.TracerArrayConversionError: (
        "it hands a traced array to NumPy or SciPy. Write it with jax.numpy, and pass a "
        "scipy.sparse matrix in args, where it becomes a JAX one"
    ),
    jax.errors.TracerBoolConversionError: (
        "it branches in Python on a traced value. Use jnp.where in place of `if`, `and`, `or`, "
        "`min` and `max`. Numbers in args are traced too; bools and strings are not"
    ),
    jax.errors.TracerIntegerConversionError: (
        "it uses a traced number as a size or a Python index. Numbers in args are traced, so "
        "close over sizes instead"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "it indexes with a traced mask, so the result has no fixed shape. Use jnp.where"
    ),
    jax.errors.ConcretizationTypeError: (
        "it needs a traced value as a Python number. Use jax.numpy in place of math and "
        "float(), and close over sizes instead of passing them in args"
    ),
}


class ClosureConverter:
    """Traces the functions of one call, and turns the values that they close over into parameters.

    As parameters, those can be differentiated, and can change without a new compilation.
    """

    def __init__(self, passed: list[jax.ShapeDtypeStruct], hoists_scalars: bool) -> None:
        """Without `hoists_scalars`, a float stays in the program, where XLA can fold it."""
        self.passed, self._hoists_scalars = passed, hoists_scalars
        self.closed_over: list[Any] = []
        self.parameter_types = list(passed)
        self.scalar_places: list[int] = []  # of the parameters that are vectors of such floats
        self.programs: list[ClosedJaxpr] = []
        self.fingerprints: list[Hashable] = []
        self.has_custom_derivative = False

    def trace(
        self, name: str, fn: Callable[..., PyTree], *examples: PyTree
    ) -> tuple[Callable[..., PyTree], PyTree]:
        """From `fn(passed, *arguments)`, a function of all parameters; and its result's type."""
        try:
            closed, result = jax.make_jaxpr(fn, return_shape=True)(self.passed, *examples)
        except tuple(_REMEDIES) as error:
            remedy = next(text for kind, text in _REMEDIES.items() if isinstance(error, kind))
            said = str(error).partition("\n")[0]
            raise TypeError(
                f"{name} cannot be traced by JAX: {remedy}. JAX said: {said}"
            ) from error
        jaxpr, vectors = _without_constants(closed, self._hoists_scalars)
        constant_places, vector_places = self._hoist(closed.consts), self._hoist(vectors)
        self.scalar_places += vector_places
        structure, count = jax.tree.structure(result), len(self.passed)
        names = {eqn.primitive.name for eqn in interpreter.equations(closed)}
        quick = functools.cache(lambda: with_quick_products(jaxpr))

        def converted(parameters: list[Array], *arguments: PyTree) -> PyTree:
            inputs = [parameters[place] for place in constant_places]
            for place in vector_places:
                inputs += jnp.unstack(lax.stop_gradient(parameters[place]))
            inputs += *parameters[:count], *jax.tree.leaves(arguments)
            # `eval_jaxpr` would restore the mesh of the trace, and so leave the present one.
            under_a_mesh = "pvary" in names or not jax.sharding.get_abstract_mesh().empty
            run = _evaluate_without_pvary if under_a_mesh else jax.core.eval_jaxpr
            return jax.tree.unflatten(
                structure, run(quick() if "dot_general" in names else jaxpr, [], *inputs)
            )

        function = forward_differentiable(converted) if "custom_vjp_call" in names else converted
        self.programs.append(closed)
        self.fingerprints.append((name, structure, fingerprint(jaxpr)))
        if names & interpreter.CUSTOM_DERIVATIVES:
            self.has_custom_derivative = True
            self.fingerprints.append(_of_derivative(function, self.parameter_types, examples))
        return function, result

    def _hoist(self, constants: list[Any]) -> range:
        """Their places among the parameters."""
        first = len(self.parameter_types)
        self.closed_over += constants
        self.parameter_types += map(abstract, constants)
        return range(first, first + len(constants))


def _without_constants(closed: ClosedJaxpr, hoists_scalars: bool) -> tuple[Jaxpr, list[Any]]:
    """The program as a function of its constants, its float literals and its inputs, in that order.

    The literals' values come as a vector for each dtype. NaN and inf are no data, and stay.
    """
    jaxpr = closed.jaxpr
    hoisted: dict[Any, dict[Var, Any]] = {}

    def operand(atom: Any) -> Any:
        aval = atom.aval
        if not (hoists_scalars and isinstance(atom, Literal) and aval.shape == ()):
            return atom
        if aval.dtype not in (np.float32, np.float64) or not np.isfinite(atom.val):
            return atom
        var = Var(aval)
        hoisted.setdefault(aval.dtype, {})[var] = atom.val
        return var

    eqns = [eqn.replace(invars=list(map(operand, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(operand, jaxpr.outvars))
    scalars = [var for group in hoisted.values() for var in group]
    invars = [*jaxpr.constvars, *scalars, *jaxpr.invars]
    vectors = [np.array(list(group.values()), dtype) for dtype, group in hoisted.items()]
    return jaxpr.replace(constvars=[], invars=invars, eqns=eqns, outvars=outvars), vectors


def _of_derivative(
    fn: Callable[..., PyTree], parameters: list[Any], examples: tuple[PyTree, ...]
) -> Hashable:
    """A custom rule is Python code that may read anything, so only its own trace identifies it."""

    def derivative(moving: list[int], parameters: list[Array], *arguments: PyTree) -> PyTree:
        def moved(values: dict[int, Array], *arguments: PyTree) -> PyTree:
            return fn([values.get(*item) for item in enumerate(parameters)], *arguments)

        point = {place: parameters[place] for place in moving}, *arguments
        return jax.jvp(moved, point, point)

    # f may be differentiable only in x, and a preconditioner not at all. If a solve does need the
    # derivative that fails here, it raises the same error.
    for moving in [k for k, leaf in enumerate(parameters) if is_float(leaf)], []:
        with contextlib.suppress(Exception):
            traced = jax.make_jaxpr(functools.partial(derivative, moving))(parameters, *examples)
            return fingerprint(traced)
    return None


def _evaluate_without_pvary(jaxpr: Any, constants: list[Any], *inputs: Any) -> list[Any]:
    """Inside `shard_map` a solve drops its arrays' varying axes, so the casts to them must go."""

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        return operands if eqn.primitive.name == "pvary" else interpreter.evaluate(eqn, operands)

    return interpreter.interpret(jaxpr, [*constants, *inputs], lambda value: value, rule)
