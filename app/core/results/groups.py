"""An aggregation's table, read from what is known of one period or of several."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Protocol

import numpy as np
from sqlglot import exp

from app.core.answers import Answers
from app.core.columns import PERIOD, Column, Unstored
from app.core.errors import Refusal
from app.core.results import resumming
from app.core.results.engine import too_large
from app.core.results.estimates import Estimates, Figure, Figures, Group, GroupSet, has_rows
from app.core.results.periods import (
    PeriodSets,
    cuts_unsettled_bins,
    keys_as_shown,
    most_grown,
    together,
    unsettled_growths,
)
from app.core.workload.bands import KeyValues
from app.core.workload.compile import Workload, compile_queries
from app.core.workload.sql.aggregation import (
    ROW_COUNT,
    Aggregation,
    is_column,
    is_never,
    names_column,
)
from app.core.workload.sql.language import is_constant
from app.core.workload.sql.select import AggregationQuery, constant_key
from app.core.workload.sql.syntax import unsupported

MAX_FIGURES = 200_000
"""That one statement reads, empty groups included."""
MAX_SECONDS = 30
"""Of CPU time, after which a statement begins no further reading."""

_DECLARED = "The values are those that were declared. No release says which of them have rows."


class Answering(Protocol):
    """What is known of some rows, which were stored under `columns`."""

    @property
    def columns(self) -> Sequence[Column]: ...

    def answers_to(self, questions: Workload) -> Answers: ...


@dataclass(frozen=True)
class KnownPeriod:
    """What is known is loaded only if the statement's filter keeps the period."""

    name: str
    known: Callable[[], Answering]


@dataclass(frozen=True)
class Table:
    """An aggregation with the figures of all its groups, and the groups that a database shows."""

    aggregation: Aggregation
    estimates: Estimates = field(default_factory=lambda: Estimates([]))
    figures: Figures = field(default_factory=dict)
    shown: list[Group] = field(default_factory=list)


class GroupReader:
    """Reads the aggregations of one statement, and collects `notes` on how."""

    def __init__(
        self,
        columns: Sequence[Column],
        unstored: Unstored,
        periods: Sequence[KnownPeriod],
        has_period: bool,
    ) -> None:
        self._columns, self._unstored, self._periods = columns, unstored, periods
        self._has_period = has_period
        self._figures, self._deadline = 0, time.thread_time() + MAX_SECONDS
        self.notes: dict[str, None] = {}

    def possible_groups(self, aggregation: Aggregation) -> list[Group]:
        """From the declaration alone."""
        within = self._in_period(aggregation, "")
        return [group for each in self._groups(within, self._compiled(within)) for group in each]

    def table(self, aggregation: Aggregation, confidence: float) -> Table:
        if not aggregation.is_read:
            return Table(aggregation)
        counted = replace(aggregation, measures=[*aggregation.measures, ROW_COUNT])
        if any(aggregation.sets):
            periods = self._each_period(counted, self._with_sizes)
        else:
            periods = self._each_period(
                aggregation if aggregation.measures else counted, self._read
            )
        self._check_people(aggregation, periods)
        estimates = self._joined(aggregation, periods)
        figures, width = estimates.figures(confidence), len(aggregation.measures)
        for row in figures.values():
            if len(row) == width:
                row.append(_size_from(row))
        if aggregation.is_summed_over_periods and len(periods) > 1:
            resumming.match_totals(figures, aggregation, *self._totals(aggregation, periods))
        if aggregation.is_summed:
            resumming.gather_fractions(figures, aggregation)
        shown = [
            g for g, row in figures.items() if not aggregation.sets[g.set] or has_rows(row[-1])
        ]
        return Table(aggregation, estimates, figures, shown)

    def read(self, aggregation: Aggregation) -> Estimates:
        return self._joined(aggregation, self._each_period(aggregation, self._read))

    def _with_sizes(self, counted: Aggregation, period: KnownPeriod) -> PeriodSets:
        """Without the last measure, which counts the rows, if that was not measured."""
        try:
            return self._read(counted, period)
        except Refusal as refusal:
            if refusal.code != "not_answerable" or counted.is_reaggregated:
                raise
            aggregation = replace(counted, measures=counted.measures[:-1])
            if not aggregation.measures and not _lists_values(aggregation):
                raise
        if aggregation.measures:
            found = self._read(aggregation, period)
            self.notes["Groups in which no row counts towards any aggregate are left out."] = None
            return found
        self.notes[_DECLARED] = None
        groups = self._groups(aggregation, self._compiled(aggregation))
        return PeriodSets(period.name, self._columns, [GroupSet(each, []) for each in groups])

    def _each_period(
        self, aggregation: Aggregation, read: Callable[[Aggregation, KnownPeriod], PeriodSets]
    ) -> list[PeriodSets]:
        by_period = [at for at, key in enumerate(aggregation.keys) if is_column(key, PERIOD)]
        are_apart = self._has_period and not aggregation.is_reaggregated
        are_apart &= all(set(by_period) & set(numbers) for numbers in aggregation.sets)
        found: list[PeriodSets] = []
        missed: dict[str, Refusal] = {}
        for period in self._periods:
            if is_never((within := self._in_period(aggregation, period.name)).where):
                continue
            try:
                found.append(read(within, period))
            except Refusal as refusal:
                if refusal.code != "not_answerable" or not are_apart:
                    raise
                missed[period.name] = refusal
        if missed and not found:
            raise list(missed.values())[-1]
        if missed:
            names = ", ".join(map(repr, missed))
            self.notes[
                f"These periods are left out, since no release answers for them: {names}."
            ] = None
        return found

    def _joined(self, aggregation: Aggregation, periods: Sequence[PeriodSets]) -> Estimates:
        if not periods:
            return Estimates([], _of_no_rows(aggregation))
        sets: list[GroupSet] = []
        for number in range(len(aggregation.sets)):
            if _spans_periods(aggregation, number, periods):
                self._check_growth(aggregation, periods)
                every_key = range(len(aggregation.keys))
                sets.append(together(periods, aggregation, self._columns, number, every_key))
            else:
                sets += (period.sets[number] for period in periods)
        return Estimates(sets)

    def _totals(
        self, aggregation: Aggregation, periods: Sequence[PeriodSets]
    ) -> tuple[Estimates, list[int]]:
        """Of all the periods together, and the places of the keys that they still go by."""
        kept = [at for at, key in enumerate(aggregation.keys) if not names_column(key, PERIOD)]
        numbers = range(len(aggregation.sets))
        sets = [together(periods, aggregation, self._columns, number, kept) for number in numbers]
        return Estimates(sets), kept

    def _check_people(self, aggregation: Aggregation, periods: Sequence[PeriodSets]) -> None:
        """No id is stored, so nothing says how many of one period's people are in another."""
        for at in aggregation.of_people if self._unstored.people_return else ():
            counting = [
                period
                for period in periods
                if not is_never(self._in_period(aggregation, period.name).measures[at].among)
            ]
            if any(_spans_periods(aggregation, n, counting) for n in range(len(aggregation.sets))):
                raise unsupported(
                    "A figure of distinct people over several periods, when people may return,",
                    f"Add {PERIOD} to GROUP BY, or count rows with COUNT(*), which counts a person "
                    "once for each period.",
                )

    def _check_growth(self, aggregation: Aggregation, periods: Sequence[PeriodSets]) -> None:
        newest = most_grown(periods)
        for period in periods:
            if not (growths := unsettled_growths(period.columns, newest)):
                continue
            questions = self._compiled(self._in_period(aggregation, period.name), newest)
            for position, growth in growths.items():
                name = growth.new.name
                if cuts_unsettled_bins(questions, position, growth):
                    raise Refusal(
                        f"The rows of the period {period.name!r} were stored before {name!r} grew, "
                        "so they do not say who meets this condition on it. Leave that period out, "
                        "or upload and release it again.",
                        "not_answerable",
                        "text",
                    )
                if aggregation.names(name):
                    self.notes[
                        f"{name!r} grew after some of these periods. Their rows count as they were "
                        "stored, and a group's interval allows for those that may belong elsewhere."
                    ] = None

    def _in_period(self, aggregation: Aggregation, name: str) -> Aggregation:
        return aggregation.in_period(name) if self._has_period else aggregation

    def _read(self, aggregation: Aggregation, period: KnownPeriod) -> PeriodSets:
        known = period.known()
        questions = self._compiled(aggregation, known.columns)
        groups = self._groups(aggregation, questions)
        try:
            answers = known.answers_to(questions)
        except Refusal:
            raise _not_answerable(period.name) from None
        sets = [
            GroupSet(
                listed,
                [answers.groups(section, s, np.arange(len(listed))) for s in section.statistics],
            )
            for listed, (_, section) in zip(groups, questions.named_sections, strict=True)
        ]
        return PeriodSets(period.name, known.columns, sets)

    def _compiled(self, aggregation: Aggregation, columns: Sequence[Column] = ()) -> Workload:
        if time.thread_time() > self._deadline:
            raise too_large(f"takes more than {MAX_SECONDS} seconds")
        query = AggregationQuery(type="sql", name="statement", text="", aggregation=aggregation)
        try:
            return compile_queries(columns or self._columns, [query], unstored=self._unstored)
        except Refusal as refusal:
            cause = refusal.__cause__ if isinstance(refusal.__cause__, Refusal) else refusal
            raise Refusal(cause.detail, cause.code, "text") from None

    def _groups(self, aggregation: Aggregation, questions: Workload) -> list[list[Group]]:
        """Those of each grouping set, in the order of the answers."""
        self._figures += questions.query_count
        if self._figures > MAX_FIGURES:
            raise too_large(f"needs more than {MAX_FIGURES:,} figures, counting empty groups")
        return [list(self._in_set(aggregation, questions, n)) for n in range(len(aggregation.sets))]

    def _in_set(
        self, aggregation: Aggregation, questions: Workload, number: int
    ) -> Iterator[Group]:
        (sections,) = questions.sections.values()
        groupings, choices = iter(sections[number].groupings), []
        shown = {column.name: column for column in self._columns}
        for at in aggregation.sets[number]:
            if is_constant(key := aggregation.keys[at]):
                choices.append([constant_key(key)])
                continue
            grouping = next(groupings)
            # Its bins are numbered as in the columns that it was compiled on, and in no others.
            labels, stored = grouping.labels, questions.columns[grouping.column]
            if isinstance(labels, KeyValues):
                values = labels.values
            else:
                values = keys_as_shown(stored, shown[stored.name])
            choices.append([values[bin] for bin in grouping.bins])
        for chosen in product(*choices):
            keys = dict(zip(aggregation.sets[number], chosen, strict=True))
            yield Group(number, tuple(map(keys.get, range(len(aggregation.keys)))))


def _spans_periods(aggregation: Aggregation, number: int, periods: Sequence[PeriodSets]) -> bool:
    """Whether a group of a grouping set can have rows from more than one of them."""
    if len(periods) < 2:
        return False
    places = [at for at in aggregation.sets[number] if names_column(aggregation.keys[at], PERIOD)]
    seen = Counter(
        keys for each in periods for keys in {g.coarser(places) for g in each.sets[number].groups}
    )
    return max(seen.values(), default=0) > 1


def _size_from(figures: Sequence[Figure]) -> Figure:
    """Stands in for the count of a group whose size was not measured."""
    sizes = [figure.rows for figure in figures if figure.rows is not None]
    return Figure(None, 0, np.inf, max(sizes) if sizes and len(sizes) == len(figures) else None)


def _lists_values(aggregation: Aggregation) -> bool:
    """Whether it asks only which values one column has, as a tool does to fill a filter."""
    named = {
        column.name for node in aggregation.expressions for column in node.find_all(exp.Column)
    }
    return len(named) <= 1


def _of_no_rows(aggregation: Aggregation) -> Figures:
    keys = (None,) * len(aggregation.keys)
    figures = [Figure(0 if m.kind == "count" else None, 0, 0, 0) for m in aggregation.measures]
    return {
        Group(at, keys): list(figures) for at, places in enumerate(aggregation.sets) if not places
    }


def _not_answerable(period: str) -> Refusal:
    rows, option = "these rows", ""
    if period:
        rows, option = f"the period {period!r}", " and that period"
    return Refusal(
        f"The statement does not follow from what has been released of {rows}. Register a workload "
        f'with the query {{"type": "sql", "text": <this statement>}}, and release it with "reuse": '
        f"true{option}.",
        "not_answerable",
        "text",
    )
