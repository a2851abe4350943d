"""From a `ProblemSpec`, with its pytrees, terms and constraints, to a problem on flat vectors."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._arrays import PyTree, abstract, finite_or_zero, is_float, probe_vectors
from jaxvi._call.quasi import Quasi
from jaxvi._call.spec import ProblemSpec, check_like
from jaxvi._flat_problem import Problem
from jaxvi._jaxpr.affinity import is_affine
from jaxvi._jaxpr.batching import names_an_axis
from jaxvi._jaxpr.closure_conversion import ClosureConverter
from jaxvi._solution import Multipliers
from jaxvi.linear.base import LinearSolver, SymbolicProblem
from jaxvi.linear.krylov import Krylov
from jaxvi.terms.base import Term
from jaxvi.terms.intervals import NonNegative, Zero
from jaxvi.terms.prox import Prox
from jaxvi.terms.separable_sum import Layout, SeparableSum

Parameters = list[Any]  # the spec's arrays, then those that its functions close over


class _Slot(int):
    """A place among the parameters."""


class TracedProblem:
    """A `ProblemSpec` without its arrays. It keeps nothing of the call that it came from.

    The flat vector holds x, then λ, then μ. Problems with equal `fingerprint`s are the same.
    """

    def __init__(
        self,
        combine: Callable[[Any], ProblemSpec],
        x: PyTree,
        converter: ClosureConverter,
        preconditioner: Callable[[PyTree], PyTree] | None,
    ) -> None:
        """`combine` makes the spec around any arrays, and x holds the unknowns' types."""

        def trace(name: str, call: Callable[..., PyTree], *examples: PyTree) -> tuple[Any, PyTree]:
            return converter.trace(
                name, lambda arrays, *rest: call(combine(arrays), *rest), *examples
            )

        abstract_spec = combine(converter.passed)
        slots = combine(map(_Slot, range(len(converter.passed)))).terms(x)
        blocks = jax.tree.leaves_with_path(x)
        self._x, self.dtype = x, blocks[0][1].dtype
        self._terms: list[Callable[[Parameters], Term]] = []
        term_forms: list[Hashable] = []
        for leaf, (term, (path, block)) in enumerate(
            zip(abstract_spec.terms(x), blocks, strict=True)
        ):
            term.check_shape(block.shape, "x0" + jax.tree_util.keystr(path))
            if isinstance(term, Prox):
                call = functools.partial(ProblemSpec.call_prox, x=x, leaf=leaf)
                t = jax.ShapeDtypeStruct(term.step_shape(block.shape), self.dtype)
                prox, _ = trace("q: Prox's fn", call, block, t)
                self._terms.append(functools.partial(_rebuild_prox, prox, term.separable))
                term_forms.append(term.separable)
            else:
                self._terms.append(functools.partial(_rebuild_term, slots[leaf], block))
                places, form = jax.tree.flatten(slots[leaf])
                term_forms.append((form, *map(repr, places)))
        self._is_separable = all(term.separable for term in slots)
        self.has_curved_boundary = any(term.curved for term in slots)
        self._has_masks = any(getattr(term, "mask", None) is not None for term in slots)
        self._is_matrix_free = any(term.is_matrix_free for term in slots)

        self._f, _ = trace("f", ProblemSpec.call_f, x)
        self._constraints, constraint_types = {}, {}
        for name in Multipliers._fields:
            if getattr(abstract_spec, name) is not None:
                call = functools.partial(ProblemSpec.call_constraint, name=name)
                self._constraints[name], constraint_types[name] = trace(name, call, x, x)
        self._has_quasi = any(
            isinstance(getattr(abstract_spec, n), Quasi) for n in self._constraints
        )
        self._preconditioner = None
        if preconditioner is not None:
            name = "linear_solver: the preconditioner"
            self._preconditioner, _ = trace(
                name, lambda _, v: check_like(preconditioner(v), v, name, "x"), x
            )
        self.names_an_axis = any(map(names_an_axis, converter.programs))
        self._has_custom_derivative = converter.has_custom_derivative
        # Their types.
        self.multipliers = Multipliers(*map(constraint_types.get, Multipliers._fields))
        types, self._structure = jax.tree.flatten((x, self.multipliers))
        self.layout = Layout(tuple(block.shape for block in types))
        self.primal_size = self.layout.offsets[len(blocks)]
        self.vector = jax.ShapeDtypeStruct((self.layout.size,), self.dtype)
        self.parameters = converter.parameter_types
        self.fingerprint: Hashable = (
            *(self._structure, *types, *self.parameters),
            *(*term_forms, self._has_quasi, *converter.fingerprints),
        )

    def bind(self, linear: LinearSolver, parameters: Parameters) -> Problem:
        terms = [term(parameters) for term in self._terms]
        terms += [NonNegative() for _ in jax.tree.leaves(self.multipliers.inequalities)]
        terms += [Zero() for _ in jax.tree.leaves(self.multipliers.equalities)]
        q = SeparableSum.of(self.layout, terms, self.dtype)
        f = functools.partial(self._jitted_f, parameters=parameters)
        if self._preconditioner is not None:
            linear = Krylov(functools.partial(self._flat_preconditioner, parameters=parameters))
        return Problem(
            f=f,
            q=q,
            linear=linear,
            primal_size=self.primal_size,
            is_affine=self.affine_parts[0],
            has_affine_constraints=self.affine_parts[1],
            constraint_gradient=functools.partial(self._constraint_gradient, parameters=parameters),
            constraint_data=(
                functools.partial(self._constraint_data, parameters=parameters)
                if self._constraints
                else None
            ),
            may_ignore_rows=self._has_masks or "inequalities" in self._constraints,
            has_custom_derivative=self._has_custom_derivative,
        )

    def symbolic(self, indices: Callable[..., np.ndarray | None]) -> SymbolicProblem:
        inequality_count = sum(g.size for g in jax.tree.leaves(self.multipliers.inequalities))
        has_kkt_form = not (self._has_masks or self._has_quasi)  # a mask clears rows
        return SymbolicProblem(
            vector=self.vector,
            primal_size=self.primal_size,
            parameters=self.parameters,
            indices=indices,
            f=self._flat_f,
            constraint_part=functools.partial(self._flat_f, with_f=False),
            prox_pattern_fn=self._prox_pattern_fn if self._is_matrix_free else None,
            is_separable=self._is_separable,
            eliminable_count=inequality_count if has_kkt_form else 0,
        )

    @property
    def is_affine(self) -> bool:
        return self.affine_parts[0]

    @functools.cached_property
    def affine_parts(self) -> tuple[bool, bool]:
        """Whether the whole problem is affine in x, and whether its constraints are."""

        def is_affine_in(fn: Callable[..., PyTree], *unknowns: PyTree) -> bool:
            chosen = [False] * len(self.parameters) + [True] * len(jax.tree.leaves(unknowns))
            return is_affine(jax.make_jaxpr(fn)(self.parameters, *unknowns), chosen)

        constraints = all(is_affine_in(g, self._x, self._x) for g in self._constraints.values())
        return constraints and is_affine_in(self._f, self._x), constraints

    def unflatten(self, z: Array) -> tuple[PyTree, Multipliers | None]:
        x, multipliers = jax.tree.unflatten(self._structure, self.layout.split(z))
        return x, multipliers if self._constraints else None

    def flatten(self, *trees: PyTree) -> Array:
        return self.layout.join([jnp.asarray(leaf, self.dtype) for leaf in jax.tree.leaves(trees)])

    @functools.cached_property
    def _jitted_f(self) -> Callable[..., Array]:
        """A solve calls f and its JVP in several places, which then share their traces."""
        return jax.jit(self._flat_f)

    def f_with_fixed_constraints(self, z: Array, parameters: Parameters) -> Array:
        """The flat f, but with derivatives as a chooser sees them, for whom no constraint moves."""
        return self._flat_f(z, parameters, outcome=lambda y, x: jax.lax.stop_gradient(x))

    def _flat_f(
        self,
        z: Array,
        parameters: Parameters,
        with_f: bool = True,
        outcome: Callable[[PyTree, PyTree], PyTree] = lambda y, x: x,
    ) -> Array:
        """f, or with constraints the KKT map (f + ∇gᵀλ + ∇hᵀμ, −g, −h).

        The gradients are those of g(y, outcome(y, x)) in y, at y = x.
        """
        x, multipliers = self.unflatten(z)
        value = self._f(parameters, x) if with_f else jax.tree.map(jnp.zeros_like, x)
        slacks = []
        for name, constraint in self._constraints.items():
            g, pull_back = jax.vjp(lambda y, g=constraint: g(parameters, y, outcome(y, x)), x)
            weights, slack = getattr(multipliers, name), jax.tree.map(jnp.negative, g)
            if name == "inequalities":  # a row of −inf is switched off, and pushes its λ to 0
                weights = jax.tree.map(lambda s, w: jnp.where(s == jnp.inf, 0, w), slack, weights)
                slack = jax.tree.map(lambda s: jnp.where(s == jnp.inf, 1, s), slack)
            value = jax.tree.map(jnp.add, value, pull_back(weights)[0])
            slacks.append(slack)
        if self._has_masks:
            blocks = zip(self._terms, jax.tree.leaves(value), strict=True)
            value = [term(parameters).apply_mask(block) for term, block in blocks]
        return self.flatten(value, slacks)

    def _constraint_gradient(self, z: Array, weights: Array, parameters: Parameters) -> Array:
        """Of g(x, x) in both arguments, since it is g(x, x) that a solution must meet."""
        joined = jnp.concatenate([z[: self.primal_size], weights[self.primal_size :]])
        return self._flat_f(joined, parameters, with_f=False, outcome=lambda y, x: y)

    def _constraint_data(self, z: Array, parameters: Parameters) -> Array:
        """How much each constraint changes if each parameter does by about all of itself."""
        floats = {k: jnp.asarray(p) for k, p in enumerate(parameters) if is_float(abstract(p))}

        def constraints(moved: dict[int, Array]) -> Array:
            values = [moved.get(*item) for item in enumerate(parameters)]
            return self._flat_f(z, values, with_f=False)

        moves = {
            k: p * probe_vectors(p.shape, z.dtype, k).astype(p.dtype) for k, p in floats.items()
        }
        try:
            return finite_or_zero(jnp.abs(jax.jvp(constraints, (floats,), (moves,))[1]))
        except (ValueError, NotImplementedError):  # a constraint need have no such derivative
            return jnp.zeros_like(z)

    def _prox_pattern_fn(self, z: Array, parameters: Parameters) -> Array:
        blocks = self.layout.split(z)
        images = list(map(jnp.zeros_like, blocks))
        for index, term in enumerate(self._terms):
            if (bound := term(parameters)).is_matrix_free:
                images[index] = bound.jacobian_pattern_fn(blocks[index])
        return self.layout.join(images)

    def _flat_preconditioner(self, z: Array, parameters: Parameters) -> Array:
        assert self._preconditioner is not None
        x, multipliers = self.unflatten(z)
        return self.flatten(self._preconditioner(parameters, x), multipliers)


def _rebuild_term(slots: Term, block: jax.ShapeDtypeStruct, parameters: Parameters) -> Term:
    term = jax.tree.map(lambda leaf: parameters[leaf] if isinstance(leaf, _Slot) else leaf, slots)
    return term.canonicalise(block)


def _rebuild_prox(prox: Callable[..., Array], separable: bool, parameters: Parameters) -> Term:
    return Prox(functools.partial(prox, parameters), separable)
