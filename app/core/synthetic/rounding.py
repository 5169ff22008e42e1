"""A dense histogram in whole rows, rounded so that its one-way and two-way tables hardly move."""

from itertools import combinations

import numpy as np

from app.core.arrays import Ints
from app.core.synthetic.draws import ROW, apportioned
from app.core.workload.axes import Axis

_PASSES = 12
_MOST_COLUMNS = 24
_MARGIN_WEIGHT = 8
"""Of a margin's squared error, beside that of a cell."""


def rounded(histogram: Ints, axis: Axis, rows: int) -> Ints:
    """Counts that total `rows`, by coordinate descent. `histogram` may have negative cells."""
    counts = apportioned(histogram, rows)
    columns = [np.unique(bins, return_inverse=True)[1] for bins in axis.examples.values()]
    if len(columns) < 2:
        return counts
    margins = [np.zeros(axis.size, np.int64), *columns]
    if len(columns) > 2:
        pairs = combinations(columns[:_MOST_COLUMNS], 2)
        margins += [np.unique(a * axis.size + b, return_inverse=True)[1] for a, b in pairs]
    places = np.transpose(margins) + axis.size * np.arange(len(margins))
    residuals = np.zeros(places.size, np.int64)
    np.add.at(residuals, places, (ROW * counts - histogram)[:, None])
    # A cell whose estimate is all but empty is left so: it may be one that cannot occur.
    movable = np.flatnonzero((counts > 0) | (histogram > ROW // 100)).tolist()
    curvature = ROW * (1 + _MARGIN_WEIGHT * len(margins))

    def slope(cell: int) -> int:
        cell_excess = ROW * int(counts[cell]) - max(int(histogram[cell]), 0)
        return cell_excess + _MARGIN_WEIGHT * int(residuals[places[cell]].sum())

    def move(cell: int, change: int) -> None:
        counts[cell] += change
        residuals[places[cell]] += ROW * change

    for _ in range(_PASSES):
        before = counts.copy()
        for cell in movable:
            if change := max((curvature - 2 * slope(cell)) // (2 * curvature), -int(counts[cell])):
                move(cell, change)
        if np.array_equal(counts, before):
            break
    # Descent leaves the total within a few rows of its due, unless many cells were negative.
    if abs(int(counts.sum()) - rows) > 8:
        return apportioned(counts, rows)
    while surplus := int(np.sign(counts.sum() - rows)):
        able = (cell for cell in movable if counts[cell] >= surplus)
        move(max(able, key=lambda cell: surplus * slope(cell)), -surplus)
    return counts
