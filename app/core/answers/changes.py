"""How the answers of one workload changed from one release to a later one.

The releases' noise is independent, so the interval of a change joins the margins of the two answers
in quadrature (the method of variance estimates recovery: Zou and Donner 2008). For counts and sums
that is the sum of two variances. It is centred on what was measured, never on a shrunk `value`.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from app.core.answers.groups import Groups
from app.core.answers.pages import Answers
from app.core.answers.table import AnswerTable
from app.core.arrays import Bools, Floats, Ints
from app.core.columns.growth import GONE, Growth, growth_of, is_growth
from app.core.workload.compile import Workload
from app.core.workload.operators import unravel
from app.core.workload.sections import Grouping, Section
from app.core.workload.statistics import Statistic
from app.core.workload.statistics.readings import Limits, Operand
from app.core.workload.widening import unsettled_bins

CHANGES = ("change", "change_low", "change_high", "redefined")
_UNMATCHED = -1


def with_changes(table: AnswerTable, changes: Floats | None = None) -> AnswerTable:
    """`changes` has a row for each of `CHANGES`. Without it there is nothing to compare with."""
    if changes is None:
        changes = np.full((len(CHANGES), len(table)), np.nan)
    change, low, high, redefined = np.where(np.isnan(changes[0]), np.nan, changes + 0.0)
    columns = zip(CHANGES, (change, low, high, redefined > 0), strict=True)
    return replace(table, numbers={**table.numbers, **dict(columns)})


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

    def added_to(self, table: AnswerTable, confidence: float) -> AnswerTable:
        """Some answers of the later release, with their changes."""
        section, changes = table.section, np.full((len(CHANGES), len(table)), np.nan)
        if (twin := self._twins.get(section)) is not None:
            places = np.arange(table.positions.start, table.positions.stop)
            groups, which = np.divmod(places, len(section.statistics))
            before = self._earlier_groups(twin, section, groups)
            for number in range(len(section.statistics)):
                if (matched := (which == number) & (before != _UNMATCHED)).any():
                    earlier, later = (twin, before[matched]), (section, groups[matched])
                    changes[:, matched] = self._figures(earlier, later, number, confidence)
        return with_changes(table, changes)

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
        first, second = (
            _side(answers.groups(shown, shown.statistics[number], rows, confidence), by_midpoints)
            for answers, (shown, rows) in ((self._earlier, earlier), (self._later, later))
        )
        least, most = second.bounds[0] - first.bounds[1], second.bounds[1] - first.bounds[0]
        low, high = np.clip(second.operand.less(first.operand), least, most)
        change = second.value - first.value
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
        for grouping, table, row in zip(
            twin.groupings, self._earlier_rows(twin, section), rows, strict=False
        ):
            matched &= table[row] != _UNMATCHED
            before = before * grouping.runs.rows + table[row]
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
            for grouping, factor, row in zip(section.groupings, grouped, rows, strict=False):
                if column in factor.columns:
                    axis = factor.columns.index(column)
                    cells = np.unique(factor.grid.take(factor.classes[axis][unsettled], axis))
                    first, last = grouping.runs.ends(row)
                    inside = np.searchsorted(cells, last, "right") - np.searchsorted(cells, first)
                    redefined |= (inside > 0) & (inside < len(cells))
            filters = statistic.counts.factors[len(grouped) :]
            classes = [c for f in filters for c in zip(f.columns, f.classes, strict=True)]
            if (values := statistic.values) is not None:
                if statistic.kind == "proportion" or statistic.column is None:
                    classes += zip(values.columns, values.classes, strict=True)
                if statistic.kind != "proportion" and column in values.columns:
                    redefined |= not self._growths[column].keeps_values
            redefined |= any(np.ptp(of_bin[unsettled]) for c, of_bin in classes if c == column)
        return redefined

    @cached_property
    def _unsettled(self) -> dict[int, Bools]:
        """For each column that has any, which of the grown workload's own bins are unsettled."""
        cuts = self._grown.cuts
        each = {c: unsettled_bins(growth, cuts.get(c)) for c, growth in self._growths.items()}
        return {column: bins for column, bins in each.items() if bins.any()}


class _Side(NamedTuple):
    """One statistic of some groups in one of the two releases."""

    value: Floats
    operand: Operand
    bounds: Limits


def _side(groups: Groups, by_midpoints: bool) -> _Side:
    """Where both releases count a binned value as the same midpoint, it is the change of that
    figure which is bounded. Allowing for any movement within bins would hide every smaller change.
    """
    statistic = groups.statistic.at_midpoints if by_midpoints else groups.statistic

    def limits(tail: float) -> Limits:
        figures = statistic.figures(groups.sums, tail)
        return figures.low, figures.high

    def side() -> _Side:
        value = groups.figures().value
        if (bounds := statistic.bounds(groups.sums)) is None:
            # Its error is far from normal, so each of the four limits gets a part of the risk.
            ends, nothing = limits(groups.tail / 2), np.zeros(len(value))
            return _Side(value, Operand(*ends, nothing, nothing), ends)
        # With no allowance for noise, the limits differ only by what merged cells leave open.
        return _Side(value, Operand.of(limits(0.5), limits(groups.tail), bounds), bounds)

    return groups.sums.once((_side, by_midpoints, groups.confidence), side)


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
