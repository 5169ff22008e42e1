"""Pages of labelled answers.

Most of the cost of a page is the same for ten answers as for thousands. So each section is cut into
fixed runs, and a run is computed whole. That also makes an answer the same to the last digit on any
page, since it is always computed in the same company.
"""

from bisect import bisect_right
from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from app.core.answers.basis import Basis, Combination, OneRelease, PerSection
from app.core.answers.groups import Groups
from app.core.answers.other_errors import Rounding, WithOtherErrors
from app.core.answers.table import DIFFERENCES, Answer, AnswerTable
from app.core.arrays import Ints
from app.core.cache import ENTRY_BYTES, SizedCache
from app.core.estimate.tables import Estimate
from app.core.workload.compile import Workload, compile_follow_up
from app.core.workload.queries import Query
from app.core.workload.sections import Section
from app.core.workload.statistics import Figures, Statistic
from app.core.workload.statistics.sums import Sums

KEPT_BYTES = 2 << 20
"""The most that the latest numbers take in one `Answers`."""
_FEWEST_GROUPS = 32
_MOST_ANSWERS = 2**14
_MOST_KEPT_GROUPS = 256
_SUMS_BYTES, _SUMS_BYTES_PER_GROUP = 12_000, 800


class Part(NamedTuple):
    """Positions in a section, whose first answer has `section_index` in its query."""

    query: str
    section_index: int
    section: Section
    positions: range


class Answers:
    """The answers of a release. Safe to share between threads."""

    def __init__(
        self,
        workload: Workload,
        estimate: Estimate | Combination | Basis,
        roundings: Collection[Rounding] = (),
    ) -> None:
        self._workload, self._roundings = workload, roundings
        if isinstance(estimate, Estimate):
            estimate = OneRelease(workload, estimate)
        elif isinstance(estimate, Combination):
            estimate = PerSection.of(workload, estimate)
        self._basis: Basis = estimate
        self._run_sizes: dict[Section, int] = {}
        self._kept: SizedCache[Hashable, Any] = SizedCache(KEPT_BYTES)

    @property
    def workload(self) -> Workload:
        return self._workload

    def total(self, query: str | None = None) -> int:
        """How many answers there are to one query, or to all."""
        return len(self._extent(query))

    def page(
        self, query: str | None = None, offset: int = 0, limit: int = 1000, confidence: float = 0.95
    ) -> list[Answer]:
        """Up to `limit` answers from `offset` on, of one query or of all in their order."""
        return [item for run in self.runs(query, offset, limit, confidence) for item in run.items()]

    def runs(
        self, query: str | None, offset: int, limit: int, confidence: float
    ) -> Iterator[AnswerTable]:
        """The same page, a run at a time."""
        for part in self.parts(query, offset, limit):
            for whole, wanted in self.runs_under(part):
                yield self.run(whole, confidence, wanted)

    def parts(self, query: str | None, offset: int, limit: int) -> Iterator[Part]:
        """What a page has of each section."""
        page, starts = self._extent(query)[offset : offset + limit], self._starts
        position = page.start
        while position < page.stop:
            number = bisect_right(starts, position) - 1
            (name, section), start = self._sections[number], starts[number]
            stop = min(page.stop, starts[number + 1])
            index = start - self._extents[name].start
            yield Part(name, index, section, range(position - start, stop - start))
            position = stop

    def is_cut(self, section: Section) -> bool:
        """Whether `runs_under` has nothing left to work out for a section."""
        return section in self._run_sizes

    def runs_under(self, part: Part) -> Iterator[tuple[Part, slice]]:
        """The whole runs that hold a part, and what it has of each."""
        name, index, section, positions = part
        if not self.is_cut(section):
            self._run_sizes[section] = self._groups_at_once(section) * len(section.statistics)
        size, end = self._run_sizes[section], section.size
        for start in range(positions.start // size * size, positions.stop, size):
            whole = Part(name, index, section, range(start, min(start + size, end)))
            yield whole, slice(max(positions.start - start, 0), positions.stop - start)

    def run(self, whole: Part, confidence: float, wanted: slice = slice(None)) -> AnswerTable:
        """One that `runs_under` gave, or some of it."""
        key = whole.section, whole.positions, confidence
        table: AnswerTable = self._kept.load(key, partial(self._table, whole, confidence))
        return table if table.positions[wanted] == table.positions else table[wanted]

    def groups(
        self, section: Section, statistic: Statistic, groups: Ints, confidence: float = 0.95
    ) -> Groups:
        """The sums of a few groups are kept, for other confidences and for their changes."""

        def sums() -> tuple[Sums, int]:
            reader, is_measured = self._basis.reading(section, statistic)
            reader = WithOtherErrors(reader, self._workload, self._roundings)
            shrunk = self._kept if self._basis.shrinks_means(section) else None
            found = Sums(
                statistic.counts, statistic.values, groups, reader, cache(is_measured), shrunk
            )
            return found, _SUMS_BYTES + _SUMS_BYTES_PER_GROUP * len(groups)

        if len(groups) > _MOST_KEPT_GROUPS:
            return Groups(statistic, sums()[0], confidence)
        return Groups(statistic, self._kept.load((statistic, groups.tobytes()), sums), confidence)

    def follow_up(self, queries: Sequence[Query]) -> "Answers":
        """The answers to new queries, which must be linear combinations of the workload's."""
        questions = compile_follow_up(self._workload, queries)
        return Answers(questions, self._basis.for_questions(questions), self._roundings)

    @cached_property
    def _sections(self) -> list[tuple[str, Section]]:
        return list(self._workload.named_sections)

    @cached_property
    def _starts(self) -> list[int]:
        """Where each section begins among all the answers, and where the last one ends."""
        return list(accumulate((section.size for _, section in self._sections), initial=0))

    @cached_property
    def _extents(self) -> dict[str | None, range]:
        counts = self._workload.query_counts
        pairs = zip(counts.items(), accumulate(counts.values()), strict=True)
        by_query = {name: range(end - count, end) for (name, count), end in pairs}
        return {None: range(self._starts[-1])} | by_query

    def _extent(self, query: str | None) -> range:
        if query not in self._extents:
            self._workload.names(query)  # which refuses it
        return self._extents[query]

    def _groups_at_once(self, section: Section) -> int:
        statistics, groups = section.statistics, _FEWEST_GROUPS
        if statistics[0].counts.rows > groups:
            quickest = (
                self._basis.reading(section, statistic)[0].rows_at_once(term)
                // statistic.reads_per_group
                for statistic in statistics
                for term in statistic.terms
                if not term.is_zero
            )
            groups = max(groups, min(quickest, default=statistics[0].counts.rows))
        return max(1, min(groups, _MOST_ANSWERS // len(statistics)))

    def _table(self, whole: Part, confidence: float) -> tuple[AnswerTable, int]:
        """With its size in bytes."""
        statistics, positions = whole.section.statistics, whole.positions
        numbers = np.arange(positions.start // len(statistics), positions.stop // len(statistics))
        columns = []
        for statistic in statistics:
            groups = self.groups(whole.section, statistic, numbers, confidence)
            columns.append([*groups.figures(), *statistic.differences(groups.sums, groups.tail)])
        # The statistics vary fastest. Adding 0 leaves no -0.0.
        figures = np.stack(columns, axis=-1).reshape(len(columns[0]), -1) + 0.0
        names = self._workload.columns
        subjects = [None if s.column is None else names[s.column].name for s in statistics]
        fields = dict(zip(Figures._fields + DIFFERENCES, figures, strict=False))
        table = AnswerTable(*whole, subjects, fields)
        return table, table.size_bytes + ENTRY_BYTES
