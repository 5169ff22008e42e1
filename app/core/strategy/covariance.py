"""The noise that a strategy leaves in the unbiased answers, kept in factored form.

Each block is inverted part by part. Its estimate then has the error `σ · (F₁ ⊗ F₂ ⊗ …) z` for
standard normal z, where Fᵢ inverts part i. Blocks are independent, so their variances add.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt
from weakref import WeakKeyDictionary

import numpy as np

from app.core.archive import stored
from app.core.arrays import Floats, Ints
from app.core.privacy.blocks import Strategy
from app.core.strategy.inverses import Inverse, invert
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.layout import subsets
from app.core.workload.operators import distinct_rows


@stored("block-noise")
@dataclass(frozen=True, eq=False)
class BlockNoise:
    """The inverse of each part of a block, and the block's σ over its scale."""

    inverses: tuple[Inverse, ...]
    deviation: float


@stored("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """The noise of every block, by its axes in ascending order."""

    blocks: dict[tuple[int, ...], BlockNoise]
    sizes: tuple[int, ...]
    centres: dict[int, Floats]

    @classmethod
    def of(cls, strategy: Strategy, sigmas: Sequence[float] | None = None) -> "Covariance":
        """With no `sigmas`, for one row a person and μ = 1."""
        if sigmas is None:
            pairs = zip(strategy.blocks, strategy.shares, strict=True)
            sigmas = [sqrt(block.squared_sensitivity / share) for block, share in pairs]
        sizes = strategy.sizes
        parts = {part for block in strategy.blocks for part in block.parts}
        inverses = {p: invert(p, None if strategy.layout.is_dense else sizes) for p in parts}
        blocks = {
            tuple(sorted(block.axes)): BlockNoise(
                tuple(inverses[part] for part in block.parts), sigma / block.scale
            )
            for block, sigma in zip(strategy.blocks, sigmas, strict=True)
        }
        return cls(blocks, sizes, strategy.centres)

    def centre(self, axis: int) -> Floats:
        """The proportions in which a margin is spread along an axis."""
        size = self.sizes[axis]
        return self.centres[axis] if axis in self.centres else np.full(size, 1 / size)

    def variances(self, term: BoundTerm, rows: dict[int, Ints], count: int) -> Floats:
        """The variance of the unbiased answer in each of the given rows."""
        spread = {
            axis: query.apply(self.centre(axis)[:, None], rows[axis])[:, 0] ** 2
            for axis, query in term.queries.items()
        }
        of_part: dict[Inverse, Floats] = {}
        variances = np.zeros(count)
        for axes, noise in self._blocks_under(term):
            part: Floats | float = noise.deviation**2
            for inverse in noise.inverses:
                if inverse not in of_part:
                    queries = [term.queries[axis] for axis in inverse.axes]
                    of_part[inverse] = self._through(
                        inverse, queries, [rows[a] for a in inverse.axes]
                    )
                part = part * of_part[inverse]
            variances += part * prod(spread[axis] for axis in term.axes if axis not in axes)
        return variances

    def _through(self, inverse: Inverse, queries: list[AxisQuery], rows: list[Ints]) -> Floats:
        """The variance that one part's unit noise gives to some rows of its axes' queries."""
        if len(queries) > 1:
            return inverse.variances(queries, rows)
        (query,), (wanted,) = queries, rows
        if not query.is_small:  # a table repeats each row of an axis many times
            distinct, places = distinct_rows(wanted, query.rows)
            return inverse.variances(queries, [distinct])[places]
        if inverse not in (known := self._of_small_queries.setdefault(query, {})):
            known[inverse] = inverse.variances(queries, [np.arange(query.rows)])
        return known[inverse][wanted]

    @cached_property
    def _of_small_queries(self) -> WeakKeyDictionary[AxisQuery, dict[Inverse, Floats]]:
        return WeakKeyDictionary()

    def total_variance(self, terms: Sequence[BoundTerm], weighted: bool = False) -> float:
        """The sum of the variances of all the terms' answers, each by its importance or by 1."""
        totals: dict[tuple[object, ...], float] = {}
        variance = 0.0
        for term in terms:
            spread = {a: squared_spread(q, self.centre(a)) for a, q in term.queries.items()}
            for axes, noise in self._blocks_under(term):
                part = noise.deviation**2 * prod(spread[a] for a in term.axes if a not in axes)
                for inverse in noise.inverses:
                    queries = [term.queries[axis] for axis in inverse.axes]
                    if (key := (inverse, *queries)) not in totals:
                        totals[key] = inverse.total(queries)
                    part *= totals[key]
                variance += part * (term.importance if weighted else 1)
        return variance

    def _blocks_under(self, term: BoundTerm) -> Iterator[tuple[tuple[int, ...], BlockNoise]]:
        varying = [axis for axis in term.axes if self.sizes[axis] > 1 or (axis,) in self.blocks]
        return ((axes, self.blocks[axes]) for axes in subsets(varying) if axes in self.blocks)


def squared_spread(query: AxisQuery, centre: Floats) -> float:
    """`‖Wπ‖²`: how much of a margin's noise reaches the query."""
    if query.is_plain:
        return float(centre @ centre)
    return float((query.root(centre[:, None]) ** 2).sum())
