"""Each statistic and its interval, from linear queries.

An interval fails only if one of its two one-sided limits does, and each is given half of the
allowed failure. For sums, means and quantiles the limits put every row at the far end of its bin.
"""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from app.core.answers import shrinkage
from app.core.answers.differences import Rest, differences
from app.core.answers.means import FEWEST_ROWS, Limited, Means
from app.core.answers.readings import Limits, Readings, Reads
from app.core.answers.spreads import deviations
from app.core.arrays import Floats, Ints, batches
from app.core.cache import ENTRY_BYTES, SizedCache
from app.core.workload.operators import unravel
from app.core.workload.scores import Scores
from app.core.workload.sections import Statistic
from app.core.workload.terms import Term

_COMPARED_AT_ONCE = 256
"""A comparison with the rest needs new terms for every few groups, so little is saved by more."""


@dataclass(frozen=True)
class Figures:
    """The numbers of some answers, with NaN for null."""

    value: Floats
    unbiased: Floats
    std_error: Floats
    low: Floats
    high: Floats
    group_rows: Floats


class Groups:
    """Some of the groups of one statistic. With `shrunk_means` it shrinks, and keeps them there."""

    def __init__(
        self,
        statistic: Statistic,
        groups: Ints,
        reader: Reads,
        confidence: float,
        is_measured: Callable[[Term], bool],
        shrunk_means: SizedCache[Hashable, Floats] | None = None,
    ) -> None:
        self.statistic = statistic
        self._groups = groups
        self.reader = reader
        self._tail = (1 - confidence) / 2
        self._is_measured = is_measured
        self._readings: dict[tuple[bytes, bytes], Readings] = {}
        self._shrunk_means = shrunk_means

    def of(self, statistic: Statistic, confidence: float) -> "Groups":
        """The same groups and readings, for the limits of a statistic with the same levels."""
        same = copy(self)
        same.statistic, same._tail, same._shrunk_means = statistic, (1 - confidence) / 2, None
        return same

    def at(self, confidence: float) -> "Groups":
        same = copy(self)
        same._tail = (1 - confidence) / 2
        return same

    @property
    def at_once(self) -> int:
        """How many of the statistic's groups are best computed together."""
        statistic, values = self.statistic, self.statistic.values
        terms = [term for term in statistic.terms if not term.is_zero]
        rows = min(map(self.reader.rows_at_once, terms), default=statistic.counts.rows)
        if statistic.kind == "quantile" and values is not None:
            return rows // values.levels
        return rows if statistic.overall is None else min(rows, _COMPARED_AT_ONCE)

    @property
    def shrinks(self) -> bool:
        return self._shrunk_means is not None

    @property
    def has_sizes(self) -> bool:
        """Whether the number of rows in each group was measured."""
        return self._is_measured(self.statistic.sizes)

    @property
    def has_widths(self) -> bool:
        """Whether the widths of the rows' bins were measured."""
        return all(map(self._is_measured, self.statistic.width_terms))

    def figures(self) -> Figures:
        """The interval is stretched, if need be, to hold the value."""
        figures = self.unstretched()
        low, high = np.fmin(figures.low, figures.value), np.fmax(figures.high, figures.value)
        return replace(figures, low=low, high=high)

    def unstretched(self) -> Figures:
        """With an interval that owes nothing to the estimator."""
        statistic, values = self.statistic, self.statistic.values
        if values is None:
            figures = self._linear(self.total())
            if statistic.kind == "count":
                figures = replace(figures, group_rows=figures.value)
        elif statistic.kind == "sum":
            figures = self._linear(self._weighted(values, values.middle))
            if self.has_sizes:
                sizes = self._weighted(values, np.ones(values.levels))
                figures = replace(figures, group_rows=self._value_of(sizes, is_count=True))
        else:
            figures = self._derived(values)
        low, high = np.minimum(figures.low, figures.high), np.maximum(figures.low, figures.high)
        return replace(figures, low=low, high=high, group_rows=np.maximum(figures.group_rows, 0))

    def total(self) -> Readings:
        """Of a count or a sum. It encloses the true one wherever in their bins the values lie."""
        if (values := self.statistic.values) is None:
            return self._counts()
        middle = self._weighted(values, values.middle)
        if not self.statistic.width_terms:
            return middle
        if self.has_widths:
            low, high = self._weighted(values, values.low), self._weighted(values, values.high)
        else:
            slack = self._weighted(values, values.high - values.middle).most
            low = replace(middle, under=middle.under - slack, least=middle.least - slack)
            high = replace(middle, over=middle.over + slack, most=middle.most + slack)
        return replace(
            high,
            value=middle.value,
            under=low.under,
            under_error=low.under_error,
            is_measured=np.zeros(len(self._groups), np.bool_),
            least=low.least,
        )

    def bounds(self) -> Limits:
        """What a count, a sum or a mean can be on any table."""
        if (values := self.statistic.values) is None or self.statistic.is_linear:
            return self.total().least, self.total().most
        return np.full(len(self._groups), values.low[0]), np.full(
            len(self._groups), values.high[-1]
        )

    def differences(self) -> Limited:
        """Each group's mean less that of the rest, with NaN where either has too few rows."""
        statistic, values = self.statistic, self.statistic.values
        assert values is not None
        rest = Rest(statistic, self._groups, self.reader)
        own = self._means(values, partial(self._weighted, values))
        return differences(own, self._means(values, rest.weighted), rest)

    def _derived(self, values: Scores) -> Figures:
        kind, means = self.statistic.kind, self._means(values, partial(self._weighted, values))
        if kind == "quantile":
            value, low, high = self._quantile(values, means.count)
        elif kind in ("variance", "stddev"):
            power = 2 if kind == "variance" else 1
            value, low, high = (each**power for each in deviations(means))
        else:
            value, low, high = means.estimates()
            if self._shrunk_means is not None and self._is_shrunk:
                every = self._shrunk_means.load(self.statistic, partial(self._shrunk, values))
                value = every[self._groups]
        null = np.full(len(value), np.nan)
        value = np.where(means.has_enough, value, np.nan)
        return Figures(value, null, null, low, high, means.count.value)

    @property
    def _is_shrunk(self) -> bool:
        """Not when each group is compared with the rest: that asks whether they differ at all."""
        statistic = self.statistic
        is_table = 1 < statistic.counts.rows <= shrinkage.MOST_GROUPS
        return is_table and statistic.overall is None

    def _shrunk(self, values: Scores) -> tuple[Floats, int]:
        """Those of all the groups, since each depends on the others, and their size in bytes."""
        every = copy(self)
        every._groups = np.arange(self.statistic.counts.rows)
        shrunk = shrinkage.shrunk(every._means(values, partial(every._weighted, values)))
        return np.clip(shrunk, values.low[0], values.high[-1]), shrunk.nbytes + ENTRY_BYTES

    def _means(self, values: Scores, weighted: Callable[[Floats], Readings]) -> Means:
        return Means(values, weighted, self._tail, self.has_widths)

    def _linear(self, readings: Readings) -> Figures:
        unbiased, error = np.where(
            readings.is_measured, [readings.over, readings.over_error], np.nan
        )
        low, high = self.total().interval(self._tail)
        value = self._value_of(readings, is_count=self.statistic.kind == "count")
        null = np.full(len(low), np.nan)
        return Figures(value, unbiased, error, low, high, null)

    def _value_of(self, total: Readings, is_count: bool) -> Floats:
        # Differences of running sums can leave a count a rounding error below zero.
        return np.where((total.value < 0) & (total.value > -1e-13 * total.most), 0, total.value)

    def _quantile(self, values: Scores, count: Readings) -> Limited:
        parts = [
            self._quantiles_of(values, self._groups[part], count, part)
            for part in batches(len(self._groups), 64 * values.levels)
        ]
        value, low, high = np.concatenate(parts, axis=1)
        return value, low, high

    def _quantiles_of(self, values: Scores, groups: Ints, count: Readings, part: slice) -> Floats:
        """The true quantile's bin has a surplus `F - pN` of at least 0, and the bin before it of at
        most 0, where F counts the rows up to a bin and N all of them."""
        size, share, tail = values.levels, self.statistic.probability, self._tail
        bins = np.arange(size)
        rest = np.maximum(size - 2 - bins, 0)
        up_to, beyond = (
            self.reader.read(term, unravel(flat.ravel(), term.shape), flat.size)
            for term, flat in (
                (self.statistic.times(values.up_to()), groups[:, None] * size + bins),
                # Nothing is beyond the last bin. What is read for it here is never used.
                (self.statistic.times(values.down_to()), groups[:, None] * size + rest),
            )
        )

        measured = up_to.is_measured & beyond.is_measured
        own, other = (np.where(measured, r.over_error, 0) ** 2 for r in (up_to, beyond))
        whole = np.repeat(np.where(count.is_measured, count.over_error, 0)[part] ** 2, size)
        variance = (1 - share) * own + share * other - share * (1 - share) * whole
        # A random choice of rows adds to that as it would to a binomial count.
        chosen = np.maximum(up_to.row_range, beyond.row_range)
        variance += chosen * share * (1 - share) * np.repeat(np.maximum(count.over[part], 0), size)
        margin = -ndtri(tail) * np.sqrt(np.maximum(variance, 0)) + 1e-9
        margin += np.maximum(up_to.rounding, beyond.rounding)
        # Noise that takes either count below 0 must not make a step look certain.
        highest = (1 - share) * np.maximum(up_to.over, 0) - share * beyond.over + margin
        lowest = (1 - share) * up_to.over - share * np.maximum(beyond.over, 0) - margin
        most = (1 - share) * up_to.upper(tail / 2) - share * beyond.lower(tail / 2)
        least = (1 - share) * up_to.lower(tail / 2) - share * beyond.upper(tail / 2)
        reached = (np.where(measured, highest, most) >= 0).reshape(-1, size)
        passed = (np.where(measured, lowest, least) > 0).reshape(-1, size)
        reached[:, -1] = True
        first = reached.argmax(axis=1)
        passed[:, 1:], passed[:, 0] = passed[:, :-1].copy(), False
        last = size - 1 - passed[:, ::-1].argmin(axis=1)

        curve = np.maximum.accumulate(up_to.value.reshape(-1, size), axis=1)
        total = count.value[part]
        rank = np.minimum(np.maximum(share * total, FEWEST_ROWS), total - FEWEST_ROWS)
        chosen = (curve >= rank[:, None]).argmax(axis=1)
        at = np.arange(len(groups))
        before = np.where(chosen > 0, curve[at, chosen - 1], 0)
        within = np.clip((rank - before) / np.maximum(curve[at, chosen] - before, 1e-300), 0, 1)
        value = values.low[chosen] + within * (values.high[chosen] - values.low[chosen])
        return np.array([value, values.low[first], values.high[last]])

    def _weighted(self, values: Scores, coefficients: Floats) -> Readings:
        """Remembered, since each limit and each confidence reads the same few sums."""
        key = self._groups.tobytes(), coefficients.tobytes()
        if key not in self._readings:
            self._readings[key] = self._read(self.statistic.times(values.factor(coefficients)))
        return self._readings[key]

    def _counts(self) -> Readings:
        if (key := (self._groups.tobytes(), b"")) not in self._readings:
            self._readings[key] = self._read(self.statistic.counts)
        return self._readings[key]

    def _read(self, term: Term) -> Readings:
        return self.reader.read(term, unravel(self._groups, term.shape), len(self._groups))
