"""The certified optimum for prefixes or ranges on one axis that is too long for a Gram matrix.

In terms of the axis's running sums, their Gram matrix is a multiple of the identity but for a few
directions. So is an optimal Σ when k is small, since its tail is flat. The strategy then has that
form too, and nothing larger than the cells times k is ever held.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.core.arrays import Bools, Floats, Progress
from app.core.privacy.blocks import PRECISION_BITS, Block, RunningSums, Strategy
from app.core.strategy.covariance import Covariance
from app.core.strategy.dense.dual import GAP, ascend
from app.core.strategy.dense.spectrum import DualPoint, LeadingSpectrum, SpectrumLost
from app.core.strategy.dense.spiked import Spiked
from app.core.strategy.inverses import RunningSumsInverse
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.layout import Layout
from app.core.workload.operators import Ranges

_MOST_CELLS = 2**16 + 1
_MOST_WORK = 2**30
"""In a step: the cells times the square of the number of directions."""
_MOST_OTHERS = 128
"""Answers that are no runs, and cells that some runs leave out. Each is a direction."""
_LARGEST_SPIKE = 1e8
_ROUNDING = 1e-4
"""The part of the gap that is left for rounding the strategy to integers."""


@dataclass(frozen=True)
class LineStrategy:
    strategy: Strategy
    rank: int
    objective: float
    lower_bound: float


def is_line(layout: Layout, terms: Sequence[BoundTerm], k: int) -> bool:
    """Whether `fit_line` takes these terms. If so, it takes any of them that still have runs."""
    if len(layout.axes) != 1 or layout.derived or layout.sizes[0] > _MOST_CELLS:
        return False
    if any(cuts.degree for cuts in layout.cuts.values()):
        return False
    runs, others = _split(layout, terms)
    if not runs:
        return False
    extra = sum(query.rows for query, _ in others) + int(_outside(runs).sum())
    cells = layout.sizes[0]
    is_quick = k > 1 and LeadingSpectrum.suits(cells, k + extra) and cells * k**2 <= _MOST_WORK
    return is_quick and extra <= _MOST_OTHERS


def fit_line(
    layout: Layout, terms: Sequence[BoundTerm], k: int, progress: Progress
) -> LineStrategy:
    """Raises `SpectrumLost` if the weights are too far apart for floating point."""
    runs, others = _split(layout, terms)
    root = _LineRoot(runs, others)
    best = ascend(root, k, LeadingSpectrum(root, k), GAP - _ROUNDING, progress)
    strategy = _strategy(layout, root, best.point, _outside(runs))
    return LineStrategy(strategy, root.rank, _objective(root, strategy, k), best.lower)


def _strategy(layout: Layout, root: "_LineRoot", point: DualPoint, outside: Bools) -> Strategy:
    precision, largest = point.covariance.power(-1), float(point.loads.max())
    # A cell outside the runs may be unmeasured, so it is counted alone with the room that it has.
    room = 1 - point.loads[outside] / largest + _ROUNDING / 100
    alone = _on_sums(_units(outside)) * np.sqrt(room)

    def measured(sums: Floats) -> Floats:
        """`BᵀB`, for the strategy B on the running sums, times `sums`."""
        from_runs = root.factor @ (precision @ (root.factor @ sums))
        return from_runs / largest + alone @ (alone.T @ sums)

    span = np.column_stack([root.factor.vectors, precision.vectors, alone])
    bulk = root.factor.bulk**2 * precision.bulk / largest
    # Completing the square in the last sum leaves the total, and rows that vanish on a centre.
    inner = Spiked.within(
        span[:-1], lambda basis: basis.T @ measured(np.pad(basis, ((0, 1), (0, 0))))[:-1], bulk
    )
    last = measured(_units(np.arange(len(span)) == len(span) - 1))
    sums = -(inner.power(-1) @ last[:-1])[:, 0]
    share = float(last[-1, 0] + last[:-1, 0] @ sums)
    centre = np.diff(sums, prepend=0, append=1)
    heights = np.sqrt(inner.values / bulk) - 1
    spikes, signs = inner.vectors * np.sqrt(np.abs(heights)), np.sign(heights).astype(np.int64)
    part = RunningSums.rounding((0,), spikes, signs, centre, PRECISION_BITS)
    return Strategy(layout, (Block(()), Block((part,))), np.array([share, 1 - share]), {0: centre})


def _objective(root: "_LineRoot", strategy: Strategy, k: int) -> float:
    """The Ky Fan k-norm of the strategy as it was rounded."""
    blocks, centre = Covariance.of(strategy).blocks, strategy.centres[0]
    total, noise = blocks[()], blocks[(0,)]
    (inverse,) = noise.inverses
    assert isinstance(inverse, RunningSumsInverse)

    def form(directions: Floats) -> Floats:
        queries = (directions.T @ root).T
        block_errors = noise.deviation * inverse.transposed(queries)
        errors = np.vstack([block_errors, total.deviation * centre @ queries])
        return errors.T @ errors

    last = _units(np.arange(len(centre)) == len(centre) - 1)
    span = np.column_stack([root.factor.vectors, inverse.vectors[1:], centre.cumsum(), last])
    bulk = (root.factor.bulk * noise.deviation / inverse.height) ** 2
    values = Spiked.within(span, form, bulk).values
    return float(np.sort(np.append(values, [bulk] * k))[-k:].sum())


_Weighted = list[tuple[AxisQuery, float]]


def _split(layout: Layout, terms: Sequence[BoundTerm]) -> tuple[_Weighted, _Weighted]:
    """The queries that are all the prefixes or ranges of a run of cells, and the others."""
    cells = layout.sizes[0]
    total = AxisQuery((), np.zeros(cells, np.int64), np.ones(cells))
    runs: _Weighted = []
    others: _Weighted = []
    for term in terms:
        query = term.queries.get(0, total)
        counted = query.coefficients != 0
        is_runs = (
            query.has_runs
            and len(query.operators) == 1
            and query.is_unbroken
            and np.array_equal(query.targets[counted], np.arange(query.inner_cells))
            and (query.coefficients[counted] == 1).all()
            and query.rows > _MOST_OTHERS
        )
        (runs if is_runs else others).append((query, term.importance))
    return runs, others


def _outside(runs: _Weighted) -> Bools:
    return np.asarray(np.any([query.coefficients == 0 for query, _ in runs], axis=0))


def _units(chosen: Bools) -> Floats:
    """Those columns of the identity."""
    return np.asarray(np.arange(len(chosen))[:, None] == np.flatnonzero(chosen), np.float64)


def _on_sums(queries: Floats) -> Floats:
    """Each column is a query on the cells, and becomes the same query on their running sums."""
    return -np.diff(queries, axis=0, append=0)


class _LineRoot:
    """R is `factor` times the matrix of running sums."""

    __array_ufunc__ = None  # so that `array @ root` comes here

    def __init__(self, runs: _Weighted, others: _Weighted) -> None:
        self.squares: Floats = np.sum([w * q.column_squares() for q, w in runs + others], axis=0)
        self.shape = len(self.squares), len(self.squares)

        def form(sums: Floats) -> Floats:
            tables = np.diff(sums, axis=0, prepend=0)
            images: Floats = np.vstack([w**0.5 * q.root(tables) for q, w in runs + others])
            return images.T @ images

        outside = _outside(runs)
        ends = _units(outside | np.append(outside[1:], True))
        rows = [_on_sums(query.explicit(np.arange(query.rows)).T) for query, _ in others]
        # Ranges are the differences of all pairs of sums, so each sum is in many.
        bulk = sum(
            weight * (query.inner_cells + 1 if isinstance(query.operators[0], Ranges) else 1)
            for query, weight in runs
        )
        gram = Spiked.within(np.column_stack([np.ones(len(outside)), ends, *rows]), form, bulk)
        if gram.values.max(initial=0) > _LARGEST_SPIKE * bulk:
            raise SpectrumLost
        self.rank = len(outside) - int((gram.values < 1e-12 * gram.values.max(initial=bulk)).sum())
        self.factor = gram.power(0.5)

    def explicit(self) -> Floats:
        return self @ np.eye(self.shape[1])

    def __matmul__(self, values: Floats) -> Floats:
        return self.factor @ values.cumsum(axis=0)

    def __rmatmul__(self, rows: Floats) -> Floats:
        return (self.factor @ rows.T)[::-1].cumsum(axis=0)[::-1].T
