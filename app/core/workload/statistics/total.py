"""The sum of a value. Without `exact`, its limits put every row at the far end of its bin."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.core.archive import stored
from app.core.workload.pivots import Pivot
from app.core.workload.statistics.base import Additive, Figures, aside
from app.core.workload.statistics.readings import Readings
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import Term


@stored("sum")
@dataclass(frozen=True, eq=False)
class Total(Additive):
    measures_sizes: bool = True
    """False in the releases of version 0.1.0."""

    kind = "sum"
    power = 1
    share = 0.7

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        middle = self.scores.middle
        unit = float(np.abs(middle).max()) or 1.0
        return (replace(self.times(self.scores.factor(middle)), unit=unit),)

    @cached_property
    def width_terms(self) -> tuple[Term, ...]:
        return self._widths()

    @cached_property
    def side_terms(self) -> tuple[Term, ...]:
        widths, others = self.width_terms, super().side_terms[len(self.width_terms) :]
        needs_sizes = self.measures_sizes and not self._widths_are_sizes
        return *widths, *[aside(self.sizes)] * needs_sizes, *others

    @property
    def has_sizes(self) -> bool:
        return self.measures_sizes or self._widths_are_sizes

    def pivot(self) -> Pivot:
        if not (slack := self.scores.mean_reach):
            return Pivot(self.terms[0])
        ends = np.array([self.scores.low, self.scores.high])
        return Pivot(self.times(self.scores.factor(ends)), slack=slack)

    def total(self, sums: Sums) -> Readings:
        scores = self.scores
        middle = sums.weighted(scores.middle)
        if not self.width_terms:
            return middle
        if sums.is_measured(self.width_terms[0]):
            low, high = sums.weighted(scores.low), sums.weighted(scores.high)
        else:
            slack = sums.weighted(scores.high - scores.middle).most
            low = replace(middle, under=middle.under - slack, least=middle.least - slack)
            high = replace(middle, over=middle.over + slack, most=middle.most + slack)
        return replace(
            high,
            value=middle.value,
            under=low.under,
            under_error=low.under_error,
            is_measured=np.zeros(len(middle.value), np.bool_),
            least=low.least,
        )

    def figures(self, sums: Sums, tail: float) -> Figures:
        middle = sums.weighted(self.scores.middle)
        figures = self._figures(sums, tail, middle, sums.value_of(middle))
        if not sums.is_measured(self.sizes):
            return figures
        sizes = sums.rows_of(sums.weighted(np.ones(self.scores.levels)))
        return figures._replace(group_rows=np.maximum(sizes, 0))

    @property
    def _widths_are_sizes(self) -> bool:
        """Equal widths already count the rows."""
        last = self.sizes.factors[-1].digest
        return any(term.factors[-1].digest == last for term in self.width_terms)
