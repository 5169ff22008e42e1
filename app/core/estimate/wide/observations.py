"""Measured blocks as linear observations of small tables, with noise of unit variance."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from app.core.arrays import Floats, Ints, kronecker
from app.core.estimate.tables import Axes
from app.core.estimate.unbiased import block_values
from app.core.privacy.blocks import Part
from app.core.privacy.measure import Measurement


@dataclass(frozen=True, eq=False)
class ObservedBlock:
    """`values` is the Kronecker product of `matrices` times a table, plus standard normal noise.

    The product takes the table's dimensions in the order of `transposition`.
    """

    matrices: tuple[Floats, ...]
    transposition: tuple[int, ...]
    values: Floats

    def apply(self, tables: Floats) -> Floats:
        """A column of exact values for each table. The last dimension numbers the tables."""
        count = tables.shape[-1]
        tables = tables.transpose(*self.transposition, -1)
        for matrix in self.matrices:
            # Each pass moves the finished part to the back, which brings the next to the front.
            tables = (matrix @ tables.reshape(matrix.shape[1], -1)).T
        return tables.reshape(count, -1).T

    def sampling_variance(self, table: Floats) -> Floats:
        """Of each value, if the table's cells were Poisson counts."""
        squared = replace(self, matrices=tuple(matrix**2 for matrix in self.matrices))
        return squared.apply(table[..., None])[:, 0]


def observations(
    measurements: Sequence[Measurement],
    supports: Collection[Axes],
    cells: dict[int, Ints],
    counts: dict[int, Floats],
) -> dict[Axes, list[ObservedBlock]]:
    """Every block on one of `supports`, as an observation of the table over the merged `cells`.

    Where a measurement merged other bins, a cell is taken to be shared in proportion to `counts`.
    """
    found = defaultdict(list)
    for measurement in measurements:
        restated = _Restated(measurement.stage.strategy.merges, cells, counts)
        sigmas = measurement.stage.sigmas
        for (block, values), sigma in zip(block_values(measurement), sigmas, strict=True):
            if (axes := tuple(sorted(block.axes))) in supports:
                first, *others = map(restated.matrix, block.parts)
                matrices = (first * (block.scale / sigma), *others)
                transposition = tuple(map(axes.index, block.axes))
                found[axes].append(ObservedBlock(matrices, transposition, values / sigma))
    return dict(found)


class _Restated:
    """The parts of one measurement, as matrices over other cells."""

    def __init__(
        self, merges: dict[int, Ints], cells: dict[int, Ints], counts: dict[int, Floats]
    ) -> None:
        self._merges, self._cells, self._counts = merges, cells, counts
        self.matrix, self._transfer = cache(self._matrix), cache(self._axis_transfer)

    def _matrix(self, part: Part) -> Floats:
        matrix = part.explicit().astype(np.float64)
        if not any(axis in self._merges or axis in self._cells for axis in part.axes):
            return matrix
        transfer = kronecker(map(self._transfer, part.axes))
        return matrix @ transfer

    def _axis_transfer(self, axis: int) -> Floats:
        """The share of each wanted cell (across) that lies in each measured one (down)."""
        counts = self._counts[axis]
        measured, wanted = (
            m.get(axis, np.arange(len(counts))) for m in (self._merges, self._cells)
        )
        transfer = np.zeros((measured.max() + 1, wanted.max() + 1))
        np.add.at(transfer, (measured, wanted), counts)
        transfer /= transfer.sum(axis=0)
        return transfer
