"""Counts of rows, and counts in which each row has a weight that the query gives."""

from dataclasses import dataclass

import numpy as np

from app.core.archive import stored
from app.core.workload.pivots import Pivot
from app.core.workload.statistics.base import Additive, Figures
from app.core.workload.statistics.readings import Readings
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import Term


@stored("linear")
@dataclass(frozen=True, eq=False)
class Linear(Additive):
    kind = "linear"
    share = 0.6

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.counts,)

    def pivot(self) -> Pivot:
        return Pivot(self.counts)

    def total(self, sums: Sums) -> Readings:
        return sums.counts()

    def figures(self, sums: Sums, tail: float) -> Figures:
        return self._figures(sums, tail, sums.counts(), sums.value_of(sums.counts()))


@stored("count")
@dataclass(frozen=True, eq=False)
class Count(Linear):
    kind = "count"

    def figures(self, sums: Sums, tail: float) -> Figures:
        figures = self._figures(sums, tail, sums.counts(), sums.rows_of(sums.counts()))
        return figures._replace(group_rows=np.maximum(figures.value, 0))
