"""Scores: the number that each row gives to a statistic."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.core.archive import stored
from app.core.arrays import Bools, Floats, Ints
from app.core.workload.cuts import CutColumn, QueriedColumn
from app.core.workload.operators import Identity, Operator, Prefixes
from app.core.workload.selection import Bands, Predicate
from app.core.workload.terms import NOWHERE, Factor, cells_factor, filter_factor, matrix_factor

_MOST_KEPT_ENTRIES = 256


@stored("scores")
@dataclass(frozen=True, eq=False)
class Scores:
    """Rows are sorted into rising *levels*, and level i holds scores from `low[i]` to `high[i]`.

    `classes` and `grid` find a row's level as those of a `Factor` find its cell. A level that is a
    node of an exact column has one score, and gives its square less that of its `bend`.
    """

    columns: tuple[int, ...]
    classes: tuple[Ints, ...]
    grid: Ints
    low: Floats
    high: Floats
    bend: Floats | float = 0.0

    @property
    def levels(self) -> int:
        return len(self.low)

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def centre(self) -> float:
        return float(self.low[0] + self.high[-1]) / 2

    @property
    def radius(self) -> float:
        return float(self.high[-1] - self.low[0]) / 2 or 1.0

    @property
    def mean_reach(self) -> float:
        """How far a score can be from the middle of its level, on average over the levels."""
        return float(np.mean(self.high - self.low)) / 2

    @cached_property
    def centred(self) -> Floats:
        """Each level's score, on a scale from -1 to 1."""
        return (self.middle - self.centre) / self.radius

    @property
    def centred_squares(self) -> Floats:
        return self.centred**2 - (self.bend / self.radius) ** 2

    def factor(self, coefficients: Floats) -> Factor:
        """One row, or several, with a coefficient for each level."""
        if (factor := self._factors.get(key := coefficients.tobytes())) is None:
            rows = np.atleast_2d(coefficients)
            entries = np.hstack([rows, np.zeros_like(rows[:, :1])])[:, self.grid.ravel()]
            factor = self._on_bins(matrix_factor(self.columns, self.grid.shape, entries))
            if entries.size <= _MOST_KEPT_ENTRIES:
                self._factors[key] = factor
        return factor

    def count(self) -> Factor:
        """One row that counts whatever has a score."""
        return self.factor(np.ones(self.levels))

    def up_to(self) -> Factor:
        """Row r counts the first r + 1 levels."""
        return self.on_cells(self.grid, Prefixes(self.levels))

    def down_to(self) -> Factor:
        """Row r counts the last r + 1 levels."""
        grid = np.where(self.grid == NOWHERE, NOWHERE, self.levels - 1 - self.grid)
        return self.on_cells(grid, Prefixes(self.levels))

    def on_cells(self, grid: Ints, operator: Operator) -> Factor:
        """`grid` is like this one's, with a cell of the operator in place of each level."""
        return self._on_bins(cells_factor(self.columns, grid, operator))

    def _on_bins(self, on_classes: Factor) -> Factor:
        return replace(on_classes.through(self.classes), root=self._root)

    @cached_property
    def _factors(self) -> dict[bytes, Factor]:
        """The releases of all periods read the same few."""
        return {}

    @cached_property
    def _root(self) -> Factor | None:
        """The factors on a single column all lie on that column's axis anyway."""
        if len(self.columns) == 1:
            return None
        return cells_factor(self.columns, self.grid, Identity(self.levels)).through(self.classes)


def column_scores(position: int, column: QueriedColumn, kept: Bools, degree: int) -> Scores:
    """The values in the `kept` value bins, with powers up to `degree` exact if the column is."""
    low, high = column.extents()
    if not isinstance(column, CutColumn):
        return _of_bins(position, column, kept, np.arange(kept.sum()), low[kept], high[kept])
    column.raise_degree(degree)
    if degree == 2:
        # On a piece across the centre, squares would have nodes below 0, and twice the noise.
        column.cut_at(np.array([low[kept][0] + high[kept][-1]]) / 2, needed=False)
    value, bend = (each[kept] for each in column.cuts.node_values(low, high))
    return replace(_of_bins(position, column, kept, np.arange(len(value)), value, value), bend=bend)


def quantile_scores(
    position: int, column: QueriedColumn, kept: Bools, bands: Bands | None, is_grouped: bool
) -> Scores:
    """The `kept` value bins, joined into the steps in which a quantile is looked for."""
    low, high = (ends[kept] for ends in column.extents())
    marks = [] if bands is None else [bands.of_bin[: column.value_bins]]
    if bands is None or is_grouped:
        marks.append(
            column.quantile_steps if isinstance(column, CutColumn) else np.arange(len(kept))
        )
    first = np.append(True, np.diff(np.array(marks)[:, kept]).any(axis=0))
    last = np.append(first[1:], True)
    return _of_bins(position, column, kept, np.cumsum(first) - 1, low[first], high[last])


def condition_scores(condition: Predicate) -> Scores:
    """1 for the rows that meet a condition on one or more columns, and 0 for the others."""
    met = filter_factor(condition)
    values = np.arange(2.0)
    return Scores(met.columns, met.classes, (met.grid != NOWHERE).astype(np.int64), values, values)


def _of_bins(
    position: int, column: QueriedColumn, kept: Bools, levels: Ints, low: Floats, high: Floats
) -> Scores:
    grid = np.full(column.size, NOWHERE)
    grid[np.flatnonzero(kept)] = levels
    return Scores((position,), (np.arange(column.size),), grid, low, high)
