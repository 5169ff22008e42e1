"""Means and proportions, alone or each against the rest."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.core.archive import stored
from app.core.arrays import Floats
from app.core.cache import ENTRY_BYTES
from app.core.workload.pivots import Pivot
from app.core.workload.statistics import shrinkage
from app.core.workload.statistics.base import Figures
from app.core.workload.statistics.differences import Rest, differences, outside
from app.core.workload.statistics.ratios import Limited, Means, OfMoments, withheld_if_small
from app.core.workload.statistics.readings import Limits
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import Factor, Term

_FAR_MEAN = 0.9
"""The mean is private, so a margin has to assume one, on the scale from -1 to 1. The error of
`value - m` grows toward the ends. Taken here, it leaves a real margin of over 0.6 of the promise at
the centre, and of under 1.1 at the very ends."""
_COMPARED_READS = 16
"""A comparison with the rest needs new terms for every few groups, so little is saved by more."""


@stored("mean")
@dataclass(frozen=True, eq=False)
class Mean(OfMoments):
    everyone: tuple[Factor, ...] | None = None
    """If each group is compared with the rest, the filters that count all that the query keeps."""

    kind = "mean"
    power = 1

    @cached_property
    def overall(self) -> "Mean | None":
        """The same statistic of `everyone`, as one group."""
        if self.everyone is None:
            return None
        return replace(self, counts=replace(self.counts, factors=self.everyone), everyone=None)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return super().terms + (self.overall.terms if self.overall else ())

    @property
    def weighted_terms(self) -> tuple[Term, ...]:
        return super().weighted_terms[:2] + (self.overall.weighted_terms if self.overall else ())

    @cached_property
    def width_terms(self) -> tuple[Term, ...]:
        return self._widths() + (self.overall.width_terms if self.overall else ())

    @property
    def compares(self) -> bool:
        return self.everyone is not None

    @property
    def reads_per_group(self) -> int:
        return _COMPARED_READS if self.overall else 1

    def pivot(self) -> Pivot:
        scores = self.scores
        low, high = ((ends - scores.centre) / scores.radius for ends in (scores.low, scores.high))
        offsets = self.times(scores.factor(np.array([low + _FAR_MEAN, high - _FAR_MEAN])))
        return Pivot(offsets, scores.radius, scores.mean_reach, scores.radius, self.sizes)

    def bounds(self, sums: Sums) -> Limits:
        return self.scores.low[:1], self.scores.high[-1:]

    def figures(self, sums: Sums, tail: float) -> Figures:
        means = self._means(sums)
        value, low, high = sums.once((self, tail), lambda: self._estimates(means, sums, tail))
        # A query that compares each group with the rest asks whether they differ at all.
        is_table = 1 < self.counts.rows <= shrinkage.MOST_GROUPS and self.overall is None
        if sums.shrunk is not None and is_table:
            value = sums.shrunk.load(self, lambda: self._all_shrunk(sums))[sums.groups]
        return withheld_if_small((value, low, high), means.count)

    def differences(self, sums: Sums, tail: float) -> tuple[Floats, ...]:
        """NaN where either side has too few rows."""
        if self.overall is None:
            return ()
        means = self._means(sums)
        is_all = len(sums.groups) == self.counts.rows
        others = (
            self._outside_each if is_all else outside(self.counts, self.overall.counts, sums.groups)
        )
        rest = Rest(sums, self.overall.counts, others, self._wanted(sums))
        inside = sums.once((self, tail), lambda: self._estimates(means, sums, tail))
        beyond = self._estimates(Means(self.scores, rest), sums, tail)
        return differences(self.scores, rest, inside, beyond)

    @cached_property
    def _outside_each(self) -> list[Term]:
        assert self.overall is not None
        return outside(self.counts, self.overall.counts, np.arange(self.counts.rows))

    def _means(self, sums: Sums) -> Means:
        sums.prepare(self._wanted(sums))
        return Means(self.scores, sums)

    def _wanted(self, sums: Sums) -> list[Floats]:
        """Every sum that its figures read."""
        low, middle, high, _ = self._levels(sums)
        centred = self.scores.centred
        return [np.ones(len(low)), middle, low, 1 - low, high, 1 - high, centred, centred + 1]

    def _levels(self, sums: Sums) -> tuple[Floats, Floats, Floats, float]:
        """Their ends and middles on a scale from 0 to 1, and what the limits must add to those.

        If the widths of the levels were not measured, the limits allow for the widest.
        """
        low, middle, high = self._on_unit_scale
        if all(map(sums.is_measured, self.width_terms)):
            return low, middle, high, 0.0
        return middle, middle, middle, float((high - middle).max())

    @cached_property
    def _on_unit_scale(self) -> Floats:
        scores = self.scores
        levels = np.array([scores.low, scores.middle, scores.high])
        return np.asarray((levels - scores.low[0]) / (2 * scores.radius))

    def _estimates(self, means: Means, sums: Sums, tail: float) -> Limited:
        low, middle, high, slack = self._levels(sums)
        mean = np.clip(means.of(middle), middle[0], middle[-1])
        found = np.array([mean, means.least(low, tail) - slack, means.most(high, tail) + slack])
        least, most = self.scores.low[0], self.scores.high[-1]
        mean, lower, upper = np.clip(least + 2 * self.scores.radius * found, least, most)
        return mean, lower, upper

    def _all_shrunk(self, sums: Sums) -> tuple[Floats, int]:
        """Those of all the groups, since each depends on the others, and their size in bytes."""
        shrunk = shrinkage.shrunk(self._means(sums.of(sums.term, np.arange(self.counts.rows))))
        return np.clip(
            shrunk, self.scores.low[0], self.scores.high[-1]
        ), shrunk.nbytes + ENTRY_BYTES


@stored("proportion")
@dataclass(frozen=True, eq=False)
class Proportion(Mean):
    """The mean of a score that is 1 for the rows that meet a condition, and 0 for the others."""

    kind = "proportion"
