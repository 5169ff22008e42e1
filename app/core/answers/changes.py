"""How the answers of one workload changed from one release to a later one.

The releases' noise is independent, so the interval of a change joins the margins of the two answers
in quadrature (the method of variance estimates recovery: Zou and Donner 2008). For counts and sums
that is the sum of two variances. It is centred on what was measured, never on a shrunk `value`.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from math import isnan

import numpy as np
from typing_extensions import TypedDict

from app.core.answers.pages import Answers
from app.core.answers.readings import Limits, uncut_reaches
from app.core.arrays import Bools, Floats, Ints
from app.core.columns.growth import GONE, Growth, growth_of, is_growth
from app.core.workload.compile import Workload
from app.core.workload.operators import unravel
from app.core.workload.sections import Grouping, Section, Statistic
from app.core.workload.widening import unsettled_bins

_UNMATCHED = -1


class Change(TypedDict):
    change: float | None
    change_low: float | None
    change_high: float | None
    redefined: bool


NO_CHANGE: Change = {"change": None, "change_low": None, "change_high": None, "redefined": False}
"""Of an answer that has nothing to be compared with."""


class Changes:
    """The two must have the same queries. Either may have them on columns that have grown.

    An earlier period has the newer columns if it was released again after they changed.
    """

    def __init__(self, earlier: Answers, later: Answers) -> None:
        self._earlier, self._later = earlier, later
        old, new = earlier.workload.columns, later.workload.columns
        self._is_reversed = not is_growth(old, new)
        if self._is_reversed:
            old, new = new, old
        self._grown = (earlier if self._is_reversed else later).workload
        growths = [] if old == new else enumerate(growth_of(old, new))
        self._growths = {c: each for c, each in growths if each and each.old != each.new}
        self._earlier_rows: Callable[[Section, Section], list[Ints]] = cache(self._match_rows)

    def page(self, query: str | None, offset: int, limit: int, confidence: float) -> list[Change]:
        """One for each answer on the same page of the later release."""
        found: list[Change] = []
        for _, _, section, positions in self._later.parts(query, offset, limit):
            numbers = np.full((4, len(positions)), np.nan)
            if (twin := self._twins.get(section)) is not None:
                places = np.arange(positions.start, positions.stop)
                groups, which = np.divmod(places, len(section.statistics))
                before = self._earlier_groups(twin, section, groups)
                for number in range(len(section.statistics)):
                    own = (which == number) & (before != _UNMATCHED)
                    if own.any():
                        numbers[:, own] = self._figures(
                            (twin, before[own]), (section, groups[own]), number, confidence
                        )
            found += [
                NO_CHANGE
                if isnan(change)
                else Change(change=change, change_low=low, change_high=high, redefined=bool(flag))
                for change, low, high, flag in (numbers.T + 0.0).tolist()
            ]
        return found

    def _figures(
        self,
        earlier: tuple[Section, Ints],
        later: tuple[Section, Ints],
        number: int,
        confidence: float,
    ) -> list[Floats]:
        section, groups = earlier if self._is_reversed else later
        statistic = section.statistics[number]
        growth = self._growths.get(-1 if statistic.column is None else statistic.column)
        by_midpoints = growth is None or growth.keeps_midpoints
        first = _Side(self._earlier, *earlier, number, by_midpoints)
        second = _Side(self._later, *later, number, by_midpoints)
        if statistic.kind in ("quantile", "variance", "stddev"):
            # Their errors are far from normal, so each of the four limits gets a part of the risk.
            (low_1, high_1), (low_2, high_2) = (
                side.limits((1 + confidence) / 2) for side in (first, second)
            )
            low, high = low_2 - high_1, high_2 - low_1
        else:
            (least_1, most_1), (below_1, above_1) = first.centre, first.reaches(confidence)
            (least_2, most_2), (below_2, above_2) = second.centre, second.reaches(confidence)
            low = least_2 - most_1 - np.hypot(below_2, above_1)
            high = most_2 - least_1 + np.hypot(above_2, below_1)
            low = np.maximum(low, second.bounds[0] - first.bounds[1])
            high = np.minimum(high, second.bounds[1] - first.bounds[0])
        change = second.values() - first.values()
        redefined = self._is_redefined(section, statistic, groups)
        held = np.where(redefined, 0, change)
        low, high = np.fmin(low, np.fmin(change, held)), np.fmax(high, np.fmax(change, held))
        return [change, low, high, redefined.astype(np.float64)]

    @cached_property
    def _twins(self) -> dict[Section, Section]:
        """A new column can add sections, so they are matched by what they show."""
        earlier = dict(_identified(self._earlier.workload))
        return {
            new: earlier[key] for key, new in _identified(self._later.workload) if key in earlier
        }

    def _earlier_groups(self, twin: Section, section: Section, groups: Ints) -> Ints:
        """The group of `twin` with the same labels as each of `groups`, or `_UNMATCHED`."""
        if not self._growths or not section.groupings:  # a matrix keeps its rows
            return groups
        rows = unravel(groups, section.statistics[0].counts.shape)
        matched, before = np.ones(len(groups), np.bool_), np.zeros(len(groups), np.int64)
        for grouping, table, own in zip(
            twin.groupings, self._earlier_rows(twin, section), rows, strict=False
        ):
            matched &= table[own] != _UNMATCHED
            before = before * grouping.runs.rows + table[own]
        return np.where(matched, before, _UNMATCHED)

    def _match_rows(self, twin: Section, section: Section) -> list[Ints]:
        tables = []
        for earlier, later in zip(twin.groupings, section.groupings, strict=True):
            growth = self._growths.get((earlier if self._is_reversed else later).column)
            by_label = {label: row for row, label in enumerate(_labels_now(earlier, growth))}
            labels = _labels_now(later, growth)
            tables.append(np.array([by_label.get(label, _UNMATCHED) for label in labels], np.int64))
        return tables

    def _is_redefined(self, section: Section, statistic: Statistic, groups: Ints) -> Bools:
        """Whether the change of columns alone could have moved each group's answer."""
        redefined = np.zeros(len(groups), np.bool_)
        rows = unravel(groups, statistic.counts.shape)
        grouped = statistic.counts.factors[: len(section.groupings)]
        for column, unsettled in self._unsettled.items():
            for grouping, factor, own in zip(section.groupings, grouped, rows, strict=False):
                if column in factor.columns:
                    axis = factor.columns.index(column)
                    cells = np.unique(factor.grid.take(factor.classes[axis][unsettled], axis))
                    first, last = grouping.runs.ends(own)
                    inside = np.searchsorted(cells, last, "right") - np.searchsorted(cells, first)
                    redefined |= (inside > 0) & (inside < len(cells))
            filters = statistic.counts.factors[len(grouped) :]
            classes = [c for f in filters for c in zip(f.columns, f.classes, strict=True)]
            if (values := statistic.values) is not None:
                if statistic.kind == "proportion" or statistic.column is None:
                    classes += zip(values.columns, values.classes, strict=True)
                if statistic.kind != "proportion" and column in values.columns:
                    redefined |= not self._growths[column].keeps_values
            redefined |= any(np.ptp(own[unsettled]) > 0 for c, own in classes if c == column)
        return redefined

    @cached_property
    def _unsettled(self) -> dict[int, Bools]:
        """For each column that has any, which of the grown workload's own bins are unsettled."""
        cuts = self._grown.cuts
        each = {c: unsettled_bins(growth, cuts.get(c)) for c, growth in self._growths.items()}
        return {column: bins for column, bins in each.items() if bins.any()}


class _Side:
    """One statistic of some groups in one of the two releases.

    Where both count a binned value as the same midpoint, it is the change of that figure which is
    bounded. Allowing for any movement within bins would hide every change smaller than a bin.
    """

    def __init__(
        self, answers: Answers, section: Section, groups: Ints, number: int, by_midpoints: bool
    ) -> None:
        self._bounded = statistic = section.statistics[number]
        self._groups = answers.groups(section, statistic, groups, confidence=0)
        if by_midpoints and statistic.values and statistic.kind != "quantile":
            middle = statistic.values.middle
            self._bounded = replace(
                statistic, values=replace(statistic.values, low=middle, high=middle)
            )

    def values(self) -> Floats:
        return self._groups.figures().value

    @cached_property
    def bounds(self) -> Limits:
        return self._groups.of(self._bounded, 0).bounds()

    @cached_property
    def centre(self) -> Limits:
        """With no allowance for noise, the limits differ only by what merged cells leave open."""
        return self.limits(0)

    def reaches(self, confidence: float) -> Limits:
        return uncut_reaches(self.centre, self.limits(confidence), self.bounds)

    def limits(self, confidence: float) -> Limits:
        figures = self._groups.of(self._bounded, confidence).unstretched()
        return figures.low, figures.high


def _identified(workload: Workload) -> Iterator[tuple[Hashable, Section]]:
    seen: Counter[Hashable] = Counter()
    for name, section in workload.named_sections:
        key = name, *(grouping.labels.name for grouping in section.groupings)
        seen[key] += 1
        yield (key, seen[key]), section


def _labels_now(grouping: Grouping, growth: Growth | None) -> list[str | None]:
    labels, spans = grouping.labelled(np.arange(grouping.runs.rows))
    if growth is None or grouping.labels is not growth.old:
        return labels
    return [_label_now(growth, *span) for span in spans]


def _label_now(growth: Growth, first: int, last: int) -> str | None:
    """What a run of old bins is called now that a label or an end bin may have changed."""
    first, last = growth.bins[first], growth.bins[last]
    if first == GONE:
        return ""
    return growth.new.label(first) if first == last else growth.new.span_label(first, last)
