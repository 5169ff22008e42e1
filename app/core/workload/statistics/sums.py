"""The sums over some groups from which their statistics are worked out."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.cache import SizedCache
from app.core.workload.operators import unravel
from app.core.workload.scores import Scores
from app.core.workload.statistics.readings import Readings, Reads
from app.core.workload.terms import Factor, Term

T = TypeVar("T")
_MOST_LEVELS_TOGETHER = 256


@dataclass(frozen=True)
class Sums:
    """Of `groups`, which are rows of `term`. Each sum is read once, however often it is asked for.

    `is_measured` tells whether a term beyond the statistic's own was measured. If means are shrunk,
    those of all the groups are kept in `shrunk`.
    """

    term: Term
    values: Scores | None
    groups: Ints
    reader: Reads
    is_measured: Callable[[Term], bool]
    shrunk: SizedCache[Hashable, Any] | None = None
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def of(self, term: Term, groups: Ints) -> Self:
        """The same sums over other groups."""
        if term is self.term and np.array_equal(groups, self.groups):
            return self
        return replace(self, term=term, groups=groups)

    def counts(self) -> Readings:
        """Of `term` itself."""
        rows = unravel(self.groups, self.term.shape)
        return self.once("counts", lambda: self.reader.read(self.term, rows, len(self.groups)))

    def weighted(self, coefficients: Floats) -> Readings:
        """The sum over each group of a coefficient for each row's level."""
        if (key := coefficients.tobytes()) not in self._kept:
            assert self.values is not None
            self._kept[key] = self.read(self.values.factor(coefficients), self.groups, np.arange(1))
        readings: Readings = self._kept[key]
        return readings

    def prepare(self, wanted: Sequence[Floats]) -> None:
        """Reads several `weighted` sums at once, which takes about as long as one does."""
        assert self.values is not None
        missing = {key: row for row in wanted if (key := row.tobytes()) not in self._kept}
        # On several columns, a release before 0.3.0 has an axis for each sum that it measured.
        is_simple = len(self.values.columns) == 1 and self.values.levels <= _MOST_LEVELS_TOGETHER
        if is_simple and len(missing) > 1:
            factor = self.values.factor(np.array(list(missing.values())))
            together = self.read(factor, self.groups, np.arange(len(missing)))
            for row, key in enumerate(missing):
                self._kept[key] = together.picked(slice(row, None, len(missing)))

    def read(self, factor: Factor, groups: Ints, rows: Ints) -> Readings:
        """Each of some groups, times each of some rows of a factor. The rows vary fastest."""
        term = self.term.times(factor)
        flat = np.add.outer(groups * factor.operator.rows, rows).ravel()
        return self.reader.read(term, unravel(flat, term.shape), len(flat))

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = compute()
        result: T = self._kept[key]
        return result

    def value_of(self, total: Readings) -> Floats:
        """The figure to show for a sum."""
        # Differences of running sums can leave a count a rounding error below zero.
        return np.where((total.value < 0) & (total.value > -1e-13 * total.most), 0, total.value)

    def rows_of(self, count: Readings) -> Floats:
        """The figure to show for a number of rows."""
        return self.value_of(count)
