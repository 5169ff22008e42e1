"""The errors besides the noise, which intervals must allow for: rounding, and a choice of rows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod, sqrt

import numpy as np

from app.core.arrays import Ints
from app.core.columns import Column
from app.core.privacy.blocks import IntegerMatrix
from app.core.privacy.measure import Measurement
from app.core.workload.compile import Workload
from app.core.workload.operators import Matrix
from app.core.workload.statistics.readings import Readings, Reads
from app.core.workload.terms import Term

_ROUNDING_STEPS = 4
"""n random roundings add up to more than this many times √n with a chance of 2e⁻³² (Hoeffding)."""
_NEGLIGIBLE = 0.01
"""A bias of this many standard errors costs an interval 0.001 points of its coverage."""


@dataclass(frozen=True)
class Rounding:
    """The most that rounding in one block moves an answer, as a `share` of its possible range.

    It reaches the queries that name a column of each of `axes`. If it is `of_weights`, it reaches
    only sums of values, since a row's weights add up exactly.
    """

    axes: tuple[frozenset[str], ...]
    share: float
    of_weights: bool


def roundings_of(measurement: Measurement, columns: Sequence[Column]) -> Iterator[Rounding]:
    if measurement.is_scouting:  # no interval is centred on it
        return
    strategy = measurement.stage.strategy
    is_wide = not strategy.layout.is_dense
    names = [frozenset(columns[c].name for c in axis.columns) for axis in strategy.axes]
    steps = 1.0
    if measurement.rounds_at_random:
        steps = min(steps, _ROUNDING_STEPS / sqrt(measurement.stage.max_rows))
    for block in strategy.blocks:
        axes = tuple(names[axis] for axis in block.axes if is_wide)
        if splits := strategy.splits(block):
            yield Rounding(axes, len(splits) * steps / block.scale, of_weights=True)
        # A part that measures only some directions misses them by the rounding of its entries.
        # A wide block has no margins, which leaves it one direction less along each axis.
        share = sum(
            1 / max(part.largest_entry, 1)
            for part in block.parts
            if isinstance(part, IntegerMatrix)
            and part.rows < prod(strategy.axes[axis].size - is_wide for axis in part.axes)
        )
        if share:
            yield Rounding(axes, share, of_weights=False)


@dataclass(frozen=True)
class WithOtherErrors:
    """Reads the terms of `workload`, and says what else may have moved each answer."""

    reader: Reads
    workload: Workload
    roundings: Collection[Rounding]

    def rows_at_once(self, term: Term) -> int:
        return self.reader.rows_at_once(term)

    def read(self, term: Term, rows: Sequence[Ints], count: int) -> Readings:
        readings = self.reader.read(term, rows, count)
        bias = self._rounded_share(term) * (readings.most - readings.least)
        if (matters := bias > _NEGLIGIBLE * readings.over_error).any():
            readings = replace(readings, rounding=bias * matters)
        if self.workload.unstored.chooses_rows and not term.is_constant:
            least, most = term.extremes(rows, count)
            readings = replace(readings, row_range=most - least)
        return readings

    def _rounded_share(self, term: Term) -> float:
        named = {self.workload.columns[c].name for f in term.factors for c in f.columns}
        matrices = (f.operator for f in term.factors if isinstance(f.operator, Matrix))
        is_sum = any(np.any(matrix.entries != 1) for matrix in matrices)
        shares = (
            each.share
            for each in self.roundings
            if (is_sum or not each.of_weights) and all(named & axis for axis in each.axes)
        )
        return max(shares, default=0.0)
