"""A term for each block of x, acting together on one flat vector."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxvi._arrays import all_of
from jaxvi.terms.base import BlockedStep, ProxJacobian, ProxResult, Shape, Term, call_jitted
from jaxvi.terms.intervals import L1, Box, NonNegative, Zero

_ENTRYWISE = Zero, NonNegative, Box, L1  # each is a special case of the later ones


class Layout(NamedTuple):
    """How a flat vector is cut into blocks."""

    shapes: tuple[Shape, ...]

    @property
    def offsets(self) -> list[int]:
        return [0, *itertools.accumulate(map(math.prod, self.shapes))]

    @property
    def size(self) -> int:
        return self.offsets[-1]

    def split(self, flat: Array) -> list[Array]:
        if len(self.shapes) == 1:
            return [flat.reshape(self.shapes[0])]
        spans = zip(itertools.pairwise(self.offsets), self.shapes, strict=True)
        return [lax.slice(flat, (start,), (stop,)).reshape(shape) for (start, stop), shape in spans]

    def join(self, blocks: Sequence[Array]) -> Array:
        return jnp.concatenate([block.ravel() for block in blocks])


class BlockProxJacobian(NamedTuple):
    """The block-diagonal P of a product."""

    layout: Layout
    blocks: Sequence[ProxJacobian]

    @classmethod
    def identity(cls, like: Array) -> "BlockProxJacobian":
        return cls(Layout((like.shape,)), [ProxJacobian(jnp.ones_like(like))])

    @property
    def is_diagonal(self) -> bool:
        return not any(
            len(block.rank_one) > 0 or block.operator is not None for block in self.blocks
        )

    def diagonal(self) -> Array:
        return self.layout.join([block.diagonal for block in self.blocks])

    def apply(self, v: Array) -> Array:
        return self.layout.join(list(map(ProxJacobian.apply, self.blocks, self.layout.split(v))))

    def free(self) -> Array:
        return self.layout.join([block.free() for block in self.blocks])

    def nearly_active(self) -> Array:
        return self.layout.join([block.nearly_active() for block in self.blocks])


class FlatProxResult(NamedTuple):
    point: Array
    residual: Array
    jacobian: BlockProxJacobian

    @classmethod
    def join(cls, layout: Layout, blocks: Iterable[ProxResult]) -> "FlatProxResult":
        points, residuals, jacobians = zip(*blocks, strict=True)
        return cls(
            layout.join(points), layout.join(residuals), BlockProxJacobian(layout, jacobians)
        )


class SeparableSum(NamedTuple):
    """The methods of `Term`, on flat vectors."""

    layout: Layout
    terms: Sequence[Term]
    weights: Array | None = None  # (n,): a positive factor on each ∂qᵢ, equal within a block

    @classmethod
    def of(cls, layout: Layout, terms: Sequence[Term], dtype: DTypeLike) -> "SeparableSum":
        """Neighbouring blocks become one where they can, which compiles faster."""
        blocks: list[tuple[Shape, Term]] = []
        pairs = zip(layout.shapes, terms, strict=True)
        for kind, group in itertools.groupby(pairs, _kind):
            run = list(group)
            if kind is None or len(run) == 1:
                blocks += run
            else:
                blocks.append(_merge(run, dtype) if kind == "entrywise" else _stack(run))
        shapes, merged = zip(*blocks, strict=True)
        return cls(Layout(shapes), merged)

    def prox_with_jacobian(
        self, x: Array, v: Array, t: Array, smoothing: Array | None = None
    ) -> FlatProxResult:
        flat = [x, v, self.step_sizes(t)] + ([] if smoothing is None else [smoothing])
        blocks = zip(self.terms, *map(self.layout.split, flat), strict=True)
        return FlatProxResult.join(
            self.layout,
            (call_jitted(term, "prox_with_jacobian", *parts) for term, *parts in blocks),
        )

    def step_sizes(self, t: Array) -> Array:
        """Those that the terms must get, for the prox of t times the weighted q."""
        return jnp.broadcast_to(t if self.weights is None else t * self.weights, self.layout.size)

    def project(self, x: Array) -> Array:
        return self._blockwise(lambda term, block: call_jitted(term, "project", block), x)

    def interior_direction(self, x: Array) -> Array:
        return self._blockwise(
            lambda term, block: call_jitted(term, "interior_direction", block), x
        )

    def short_of_bounds(self, step: BlockedStep, margin: Array) -> Array:
        blocks = zip(self.terms, *map(self.layout.split, step), strict=True)
        return self.layout.join(
            [term.short_of_bounds(BlockedStep(*own), margin) for term, *own in blocks]
        )

    @property
    def has_smooth_part(self) -> bool:
        return any(term.has_smooth_part for term in self.terms)

    def smooth_part(self, x: Array) -> tuple[Array, Array]:
        blocks = zip(self.terms, self.layout.split(x), strict=True)
        gradients, hessians = zip(*(term.smooth_part(own) for term, own in blocks), strict=True)
        return self.step_sizes(self.layout.join(gradients)), self.step_sizes(
            self.layout.join(hessians)
        )

    def block_average(self, values: Array) -> Array:
        return self._blockwise(lambda term, block: term.block_average(block), values)

    def units(self, like: Array) -> Array:
        return self._blockwise(lambda term, block: term.units(block), like)

    def share_row_weight(self, values: Array) -> Array:
        return self._blockwise(lambda term, block: term.share_row_weight(block), values)

    def apply_mask(self, values: Array) -> Array:
        return self._blockwise(lambda term, block: term.apply_mask(block), values)

    def is_separable(self, like: Array) -> Array:
        """Where the term acts on each entry alone."""
        return self._blockwise(lambda term, block: jnp.full(block.shape, term.separable), like)

    def is_zero(self, like: Array) -> Array:
        return self._blockwise(lambda term, block: term.is_zero(block), like)

    @property
    def has_curved_boundary(self) -> bool:
        return any(term.curved for term in self.terms)

    def is_curved(self, like: Array) -> Array:
        return self._blockwise(lambda term, block: jnp.full(block.shape, term.curved), like)

    def resolves_small_entries(self, like: Array) -> Array:
        return self._blockwise(
            lambda term, block: jnp.full(block.shape, term.resolves_small_entries), like
        )

    def is_valid(self) -> Array:
        rules = jax.tree.leaves([term.parameter_checks(jnp) for term in self.terms])
        return jnp.all(jnp.array([True, *(all_of(jnp.asarray(rule)) for rule in rules)]))

    def _blockwise(self, action: Callable[[Term, Array], Array], flat: Array) -> Array:
        return self.layout.join(list(map(action, self.terms, self.layout.split(flat))))


def _kind(block: tuple[Shape, Term]) -> Any:
    """Equal for blocks that can become one, and None for a block that must stay alone."""
    shape, term = block
    if type(term) in _ENTRYWISE:
        return "entrywise"
    return None if term.separable or term.is_matrix_free else (shape, jax.tree.structure(term))


def _stack(blocks: Sequence[tuple[Shape, Term]]) -> tuple[Shape, Term]:
    """Like terms on blocks of one shape, such as the players' simplices in a game."""
    shape, first = blocks[0]
    stacked = copy.copy(first)
    for field, full in first.field_shapes(shape).items():
        values = [jnp.broadcast_to(getattr(term, field), full) for _, term in blocks]
        vars(stacked)[field] = jnp.stack(values)
    return (len(blocks), *shape), stacked


def _merge(blocks: Sequence[tuple[Shape, Term]], dtype: DTypeLike) -> tuple[Shape, Term]:
    kinds = {type(term) for _, term in blocks}
    shape = (sum(math.prod(shape) for shape, _ in blocks),)
    if kinds in ({Zero}, {NonNegative}):
        return shape, blocks[0][1]

    def joined(name: str, default: float) -> Array:
        def own(term: Term) -> Any:
            return getattr(
                term, name, 0 if isinstance(term, NonNegative) and name == "lower" else default
            )

        return jnp.concatenate(
            [jnp.full(shape, own(term), dtype).ravel() for shape, term in blocks]
        )

    bounds = joined("lower", -math.inf), joined("upper", math.inf)
    term = L1(joined("weight", 0), joined("center", 0), *bounds) if L1 in kinds else Box(*bounds)
    return shape, term
