"""What the solver needs of a term.

A new term is a subclass of `Term` under `@term_class`, in a file of its own, with a line in
`jaxvi/__init__.py`. It must define `prox_with_jacobian`. It may also need:

    if                                          then
    dom q is not the whole space                `project`, and perhaps `interior_direction`
    dom q has a curved boundary                 `curved = True`
    it couples the entries of the last axis     `separable = False`
    it has parameters that can be invalid       `parameter_checks`
    each ∂qᵢ is a polyline, or has only a       subclass `PiecewiseSmooth`
    smooth function added to one
    q has other kinks inside its domain         `has_smoothed_kinks = True`
    P is not a diagonal plus rank-one parts     `is_matrix_free = True`, and `jacobian_pattern_fn`

Every method must work for any number of leading axes, since like blocks of x are stacked on a new
one. q may have curvature of its own: that shows in P, and needs nothing more.

`cone.py` is a short example. Add the term to `CASES` in `tests/test_terms.py` and to `TERMS` in
`tests/planted.py`, which check all of this. Any JAX operation may be used, but one that
`_jaxpr/fusability.py` does not list costs small solves their single kernel.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvi._arrays import epsilon, is_traced, reduce_unrolled, tiny, where

_MIN_UNROLLED_SIZE = 4096
_NEARLY_ACTIVE_SLOPE = 1e-4

Shape = tuple[int, ...]
Parameter = Any  # an array or a number; an axis or None when the term is used as `in_axes`


class ProxJacobian(NamedTuple):
    """P, an element of the B-subdifferential of a prox, in structured form. P·diag(t) is symmetric.

    P v = diagonal * v + Σ left * ⟨right, v⟩, with the inner product on the last axis. A term
    that knows no such structure gives `operator` instead, and a `diagonal` that is zero
    exactly where P's row is.
    """

    diagonal: Array
    rank_one: tuple[tuple[Array, Array], ...] = ()
    operator: Callable[[Array], Array] | None = None

    def apply(self, v: Array) -> Array:
        if self.operator is not None:
            return self.operator(v)
        result = self.diagonal * v
        for left, right in self.rank_one:
            result += left * _inner(right, v)
        return result

    def free(self) -> Array:
        """Where the prox moves with its argument."""
        free = self.diagonal != 0
        for left, _ in self.rank_one:
            free |= left != 0
        return free

    def nearly_active(self) -> Array:
        """Where the prox barely moves, and so gives an entry more accurately than a linear solve.

        A solve leaves errors in proportion to the largest entry, which bury a tiny one.
        """
        if self.rank_one or self.operator is not None:
            return ~self.free()
        return self.diagonal < _NEARLY_ACTIVE_SLOPE


def _inner(a: Array, b: Array) -> Array:
    """On a few blocks, writing the sum out only has XLA repeat it for each of its uses."""
    return (
        reduce_unrolled(-1, jnp.add, a * b)
        if a.size >= _MIN_UNROLLED_SIZE
        else jnp.sum(a * b, -1, keepdims=True)
    )


class ProxResult(NamedTuple):
    """Where the prox takes x + v."""

    point: Array  # exactly on any bound or kink that it reaches
    residual: Array  # point − x, without cancellation. For v = −t·f(x), the natural residual u
    jacobian: ProxJacobian


class Polyline(NamedTuple):
    """The graph of each ∂qᵢ: up to `y0` at `lower`, along its segments, and up at `upper`.

    Each segment begins at x = `start`, and gains `dy` over `dx`.
    """

    lower: Array  # these three have x's shape
    upper: Array
    y0: Array
    start: Array  # these three have shape (*x.shape, segments)
    dx: Array
    dy: Array

    @classmethod
    def flat(cls, like: Array, lower: Parameter, upper: Parameter) -> "Polyline":
        none = jnp.zeros((*like.shape, 0), like.dtype)
        lower, upper, y0 = (jnp.full_like(like, value) for value in (lower, upper, 0))
        return cls(lower, upper, y0, none, none, none)

    def times(self, weights: Array) -> "Polyline":
        return self._replace(y0=weights * self.y0, dy=weights[..., None] * self.dy)


class BlockedStep(NamedTuple):
    """A Newton step that has been projected on dom q."""

    origin: Array
    end: Array
    excess: Array  # what the projection has cut off
    f: Array  # linearised, where the step would have ended
    t: Array  # the step sizes of the prox

    def logarithmic(self, margin: Array) -> Array:
        """The step taken in log(slack), for entries that end on a bound.

        That is exact for f = log x + c, except that an entry keeps at most `margin` of its slack,
        and enough of it not to round to the bound.
        """
        end, slack = self.end, self.origin - self.end
        relative_excess = jnp.abs((self.excess - self.t * self.f) / slack)
        fraction = jnp.fmin(jnp.exp(-1 - relative_excess), margin)
        least = tiny(end) / epsilon(end) ** 2 + 4 * epsilon(end) * jnp.abs(end)
        kept = jnp.maximum(fraction * jnp.abs(slack), jnp.minimum(margin * jnp.abs(slack), least))
        return end + jnp.sign(slack) * kept


class Term(abc.ABC):
    """A proper, convex, lower semicontinuous function q, known by its prox."""

    #: False if it couples the last axis. Each such block then has one step size, and ∇f is not
    #: solved as a band or by multigrid.
    separable: bool = True
    #: Whether the boundary of dom q is curved. Newton steps are then regularised in proportion to
    #: the residual, the fallback phases let x leave dom q and extrapolate f, and no single entry
    #: of the block is taken as a sign of a plateau during a line search.
    curved: ClassVar[bool] = False
    #: Whether q may have kinks inside its domain that no polyline describes, as a norm has at 0.
    #: The interior-point phase then reduces μ more slowly, for the whole problem.
    has_smoothed_kinks: ClassVar[bool] = False
    #: Whether P is given as a `ProxJacobian.operator`.
    is_matrix_free: bool = False
    #: False if it holds a function, which cannot pass through `jit`.
    is_jittable: ClassVar[bool] = True
    #: Whether its prox gives tiny entries to their own relative accuracy. The termination test
    #: then demands that, where it would otherwise measure them against the largest entry.
    resolves_small_entries: ClassVar[bool] = False
    #: Whether it defines `smooth_part`.
    has_smooth_part: ClassVar[bool] = False

    def prox(self, z: ArrayLike, t: ArrayLike = 1.0) -> Array:
        """The prox of t·q at z: the minimiser of t·q(x) + ‖x − z‖²/2."""
        z = jnp.asarray(z)
        z = z if jnp.issubdtype(z.dtype, jnp.floating) else z.astype(float)
        self.check_shape(z.shape, "z")
        self.check_values()
        steps = jnp.broadcast_to(jnp.asarray(t, z.dtype), z.shape)
        return call_jitted(
            self.canonicalise(z), "prox_with_jacobian", jnp.zeros_like(z), z, steps
        ).point

    @abc.abstractmethod
    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> ProxResult:
        """The prox of t·q at x + v, and its Jacobian P there.

        All arguments have x's shape, and `t` and `smoothing` have been through `block_average`.
        `residual` must not lose a v that is tiny beside x: see `compensated_prox_result`.

        With `smoothing` = √(μt), `residual` and P are those of the prox of t·(q + μB), where B is
        a logarithmic barrier for q's bounds and kinks. The interior-point phase follows that path
        as μ falls to 0, so they must be smooth in it, and a `smoothing` of 0 must equal None. A
        prox that is already smooth may ignore it. `smoothing.py` has the scalar cases.

        JAX's own derivative of `residual` must agree with P, at kinks too: so select with `where`,
        and not with `clip`. An entry whose row of P is exactly 0 counts as active, and a solution
        is put exactly on `point` there.
        """

    def project(self, x: Array) -> Array:
        """The nearest point of the closure of dom q, measured in `units`."""
        return x

    def apply_mask(self, values: Array) -> Array:
        """f's values, with 0 for entries that the term's `mask` leaves out, if it has one."""
        return values

    def interior_direction(self, x: Array) -> Array:
        """Where f is often not smooth, on a bound or at 0: a direction into dom q. Elsewhere 0.

        f is differentiated a rounding error along it.
        """
        return (x == 0).astype(x.dtype)

    def short_of_bounds(self, step: BlockedStep, margin: Array) -> Array:
        """A point of dom q near the step's end, for an f that is not finite on the boundary."""
        if not self.separable:
            return step.end + margin * (step.origin - step.end)
        return where(self.interior_direction(step.end) == 0, step.end, step.logarithmic(margin))

    def smooth_part(self, x: Array) -> tuple[Array, Array]:
        """What a `PiecewiseSmooth` term's ∂q adds to its polyline, and the derivative of that."""
        return jnp.zeros_like(x), jnp.zeros_like(x)

    def block_average(self, values: Array) -> Array:
        """Average over the coordinates that the prox couples: they share one step size."""
        if self.separable:
            return values
        return jnp.broadcast_to(jnp.mean(values, -1, keepdims=True), values.shape)

    def is_zero(self, x: Array) -> Array:
        """Where ∂q is known to be 0 for every x: that row is an equation, and may be negated."""
        return jnp.zeros(x.shape, bool)

    def units(self, x: Array) -> Array:
        """The natural sizes of a block's entries, relative to each other.

        If they differ, the prox must also accept step sizes in proportion to their squares.
        """
        return jnp.ones_like(x)

    def share_row_weight(self, values: Array) -> Array:
        """Average over the coordinates that q couples: their rows of f share one weight."""
        return self.block_average(values)

    def jacobian_pattern_fn(self, x: Array) -> Array:
        """If it `is_matrix_free`: any function whose Jacobian has P's sparsity pattern."""
        raise NotImplementedError

    def parameter_checks(self, xp: ModuleType) -> dict[str, Any]:
        """Each rule for the parameters, with where it holds; `xp` is `numpy` or `jax.numpy`."""
        return {}

    def parameter_shape(self, shape: Shape) -> Shape:
        """The shape to which the parameters broadcast, for an x of this shape."""
        return shape if self.separable else shape[:-1]

    def check_shape(self, shape: Shape, against: str) -> None:
        name = type(self).__name__
        if not self.separable and not shape:
            raise ValueError(f"q: {name} acts on the last axis, but {against} is a scalar.")
        if not self.separable and shape[-1] == 0:
            raise ValueError(f"q: {name} needs entries, but {against} has the shape {shape}.")
        for field, target in self.field_shapes(shape).items():
            value = getattr(self, field)
            if not _is_numeric(value):
                raise TypeError(
                    f"q: {name}'s {field} must be a number or an array, not {value!r}. Use inf "
                    "for no bound, and a pytree of terms for blocks with their own parameters."
                )
            if not _broadcasts_to(np.shape(value), target):
                raise ValueError(
                    f"q: {name}'s {field} has shape {np.shape(value)}, which does not "
                    f"broadcast to {target}, as {against} of shape {shape} requires."
                )

    def field_shapes(self, shape: Shape) -> dict[str, Shape]:
        return dict.fromkeys(vars(self), self.parameter_shape(shape))

    def check_values(self, name: str = "q") -> None:
        """Raise if the parameters are known now and break a rule."""
        if is_traced(self):
            return
        with np.errstate(invalid="ignore"):
            checks = jax.tree.map(np.asarray, self).parameter_checks(np)
        for rule, holds in checks.items():
            if not np.all(holds):
                where = f" (at index {np.argwhere(~holds)[0].tolist()})" if np.ndim(holds) else ""
                raise ValueError(f"{name}: {type(self).__name__}'s {rule}{where}.")

    def astype(self, dtype: DTypeLike) -> Self:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    def canonicalise(self, x: Any) -> Self:
        """This term with arrays of x's dtype and of full rank, so that no rank is promoted."""
        term = self.astype(x.dtype)
        for field, shape in term.field_shapes(x.shape).items():
            value = getattr(term, field)
            vars(term)[field] = value.reshape((1,) * (len(shape) - value.ndim) + value.shape)
        return term

    def __post_init__(self) -> None:
        for field, value in vars(self).items():
            if isinstance(value, list | tuple):
                xp = jnp if is_traced(value) else np
                object.__setattr__(self, field, xp.asarray(value, float))
            elif isinstance(value, int) and abs(value) >= 2**31:  # too large for JAX's integers
                object.__setattr__(self, field, float(value))
            elif hasattr(value, "__array__") and not isinstance(value, Array):
                array = np.asarray(value)  # of a pandas object too
                is_too_large = array.dtype.kind in "iu" and np.any(np.abs(array) >= 2**31)
                object.__setattr__(self, field, array.astype(float) if is_too_large else array)


class PiecewiseSmooth(Term):
    """Within the affine hull of its domain, each ∂qᵢ is a polyline, perhaps plus a smooth function.

    The interior-point phase gives it primal-dual barriers, which is faster than smoothing its prox.
    Only if every term is of this kind does that phase repeat its corrector.
    """

    @abc.abstractmethod
    def polyline(self, x: Array) -> Polyline:
        """The graph of ∂q without its smooth part, for a block shaped like x."""

    def is_zero(self, x: Array) -> Array:
        line = self.polyline(x)
        is_unbounded = (line.lower == -jnp.inf) & (line.upper == jnp.inf)
        return (
            is_unbounded & (line.y0 == 0) & jnp.all(line.dy == 0, -1) & (not self.has_smooth_part)
        )

    def project_affine_hull(self, x: Array, v: Array, t: Array) -> ProxResult:
        """`prox_with_jacobian` for the indicator of that hull; by default, of the whole space."""
        return ProxResult(x + v, v, ProxJacobian(jnp.ones_like(v)))


def call_jitted(term: Term, method: str, *arrays: Array) -> Any:
    """Call a term's method. A solve does so in dozens of places, which can share one trace."""
    if term.is_matrix_free or not term.is_jittable:
        return getattr(term, method)(*arrays)
    return _call(term, method, *arrays)


@functools.partial(jax.jit, static_argnums=1)
def _call(term: Term, method: str, *arrays: Array) -> Any:
    return getattr(term, method)(*arrays)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float) or hasattr(value, "shape")


def _broadcasts_to(shape: Shape, target: Shape) -> bool:
    trailing = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have in (1, need) for have, need in trailing)


TermType = TypeVar("TermType", bound=type[Term])


@dataclass_transform(frozen_default=True)
def term_class(cls: TermType) -> TermType:
    """Make a term an immutable dataclass, and a pytree of the fields that are not `static`."""
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    names = [field.name for field in fields if field.name not in static]

    def flatten(term: Term) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(term, name)) for name in names]
        return children, tuple(getattr(term, name) for name in static)

    def unflatten(settings: tuple[Any, ...], children: Any) -> Term:
        # JAX rebuilds pytrees around placeholders, which __post_init__ must not see.
        term = object.__new__(cls)
        vars(term).update(zip(names + static, (*children, *settings), strict=True))
        return term

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def compensated_prox_result(x: Array, v: Array, point: Array, jacobian: ProxJacobian) -> ProxResult:
    """The result of a prox that was evaluated at the rounded sum x + v.

    What rounding dropped from v is passed through P and added back. Otherwise an
    iterate that has run off far enough would seem to have no residual.
    """
    lost = v - ((x + v) - x)
    return ProxResult(point, (point - x) + jax.lax.stop_gradient(jacobian.apply(lost)), jacobian)
