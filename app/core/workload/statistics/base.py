"""What every statistic has."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from app.core.arrays import Floats
from app.core.workload.pivots import Pivot
from app.core.workload.scores import Scores
from app.core.workload.statistics.readings import Limits, Readings
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import Factor, Term

_SIDE_WEIGHT = 0.25
"""The widths of bins and the sizes of a sum's groups change no value, so they get little budget."""


class Figures(NamedTuple):
    """One statistic of some groups: an array for each field of their answers, with NaN for null."""

    value: Floats
    unbiased: Floats
    std_error: Floats
    low: Floats
    high: Floats
    group_rows: Floats


@dataclass(frozen=True, eq=False)
class Statistic(ABC):
    """One statistic of each group. `counts` has a query for each, and `values` scores the rows.

    `whole_groups` counts the rows that the statistic leaves out too, so that a SQL table can tell
    which groups are empty.
    """

    name: str
    counts: Term
    values: Scores | None = None
    column: int | None = None
    whole_groups: Term | None = None

    kind: ClassVar[str]
    power: ClassVar[int] = 0
    """The highest power of a row's value that it needs exactly."""
    share: ClassVar[float] = 1.0
    """Of μ², beside a mean's. It weighs only what is measured next, so it alters no release. The
    shares were tuned on the PUMS and ANES dashboards of `benchmarks.dashboards`."""
    is_linear: ClassVar[bool] = False
    """Whether the answers are those of its first term, with nothing derived."""

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The linear queries that it is worked out from."""

    @abstractmethod
    def pivot(self) -> Pivot:
        """The linear query whose error sets the width of its intervals."""

    @abstractmethod
    def figures(self, sums: Sums, tail: float) -> Figures:
        """Each limit fails with probability at most `tail`, and owes nothing to the estimator."""

    def bounds(self, sums: Sums) -> Limits | None:
        """The least and the most that it can be. None if its error is far from normal."""
        return None

    @property
    def scores(self) -> Scores:
        assert self.values is not None
        return self.values

    @cached_property
    def sizes(self) -> Term:
        """The rows of each group that it is over."""
        return self.counts if self.values is None else self.times(self.values.count())

    @property
    def has_sizes(self) -> bool:
        """Whether a release of it measures `sizes`."""
        return True

    @property
    def width_terms(self) -> tuple[Term, ...]:
        """What else must be measured to bound the error that binning adds."""
        return ()

    @cached_property
    def side_terms(self) -> tuple[Term, ...]:
        """All that is measured beyond `terms`."""
        if self.whole_groups is None:
            return self.width_terms
        return *self.width_terms, aside(replace(self.whole_groups, weight=self.counts.weight))

    @property
    def weighted_terms(self) -> tuple[Term, ...]:
        """`terms`, as the fit is to weigh them."""
        return self.terms

    @property
    def main_term(self) -> Term:
        """The one whose error stands for it when statistics are balanced."""
        return self.terms[0]

    @property
    def subject(self) -> Hashable:
        """Within a query, the statistics of one kind and subject get one share between them."""
        return self.name

    @property
    def counts_midpoints(self) -> bool:
        """Whether binning puts an error in the value that no budget removes."""
        return self.values is not None and any(self.values.high > self.values.low)

    @cached_property
    def at_midpoints(self) -> Self:
        """The statistic of the middles of the rows' bins, which is what `value` estimates."""
        if not self.counts_midpoints:
            return self
        middle = self.scores.middle
        return replace(self, values=replace(self.scores, low=middle, high=middle))

    @property
    def compares(self) -> bool:
        """Whether it has `differences`."""
        return False

    def differences(self, sums: Sums, tail: float) -> tuple[Floats, ...]:
        """Each group's figure less that of the rest, with its limits, if it `compares`."""
        return ()

    @property
    def reads_per_group(self) -> int:
        """About how many linear queries the figures of one group take at once."""
        return 1

    def times(self, factor: Factor) -> Term:
        """The groups, each weighted or subdivided by one more factor."""
        return self.counts.times(factor)

    def scaled(self, factor: float) -> Self:
        """The same answers, with their weight multiplied."""
        return replace(self, counts=replace(self.counts, weight=self.counts.weight * factor))

    def _widths(self) -> tuple[Term, ...]:
        widths = self.scores.high - self.scores.low
        if not widths.any():
            return ()
        return (aside(self.times(self.scores.factor(widths / widths.max()))),)


@dataclass(frozen=True, eq=False)
class Additive(Statistic):
    """One to which each row adds an amount of its own, so that groups and periods add up."""

    is_linear = True

    @abstractmethod
    def total(self, sums: Sums) -> Readings:
        """It encloses the true one wherever in their bins the values lie."""

    def bounds(self, sums: Sums) -> Limits:
        return self.total(sums).least, self.total(sums).most

    def _figures(self, sums: Sums, tail: float, central: Readings, value: Floats) -> Figures:
        unbiased, error = np.where(central.is_measured, [central.over, central.over_error], np.nan)
        low, high = self.total(sums).interval(tail)
        return Figures(value, unbiased, error, low, high, np.full(len(value), np.nan))


def aside(term: Term) -> Term:
    return replace(term, weight=term.weight * _SIDE_WEIGHT)
