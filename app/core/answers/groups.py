"""Some groups of one statistic, as a release or several know them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from app.core.workload.statistics import Figures, Statistic
from app.core.workload.statistics.base import Additive
from app.core.workload.statistics.readings import Readings
from app.core.workload.statistics.sums import Sums


@dataclass(frozen=True)
class Groups:
    statistic: Statistic
    sums: Sums
    confidence: float = 0.95

    @property
    def tail(self) -> float:
        """An interval fails only if one of its limits does, and each gets half of the chance."""
        return (1 - self.confidence) / 2

    def at(self, confidence: float) -> Self:
        return replace(self, confidence=confidence)

    def figures(self) -> Figures:
        """The interval is stretched, if need be, to hold the value."""
        figures = self.statistic.figures(self.sums, self.tail)
        low, high = np.fmin(figures.low, figures.value), np.fmax(figures.high, figures.value)
        return figures._replace(low=low, high=high)

    def total(self) -> Readings:
        """Of a count or a sum: unbiased, with its error."""
        assert isinstance(self.statistic, Additive)
        return self.statistic.total(self.sums)
