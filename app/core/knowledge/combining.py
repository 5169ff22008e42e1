"""Answering from everything that some releases of the same rows have measured.

A question's own table is small even where the releases' are not. So every measurement is restated
on that table, where their information adds up exactly. A table that is too large for this, or has
bins that scouting merged, gets a weighted mean of the releases that can each answer it alone.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

from app.core.answers import Answers
from app.core.answers.basis import Combination, PerSection
from app.core.answers.other_errors import Rounding, roundings_of
from app.core.answers.pooled import total_variance
from app.core.answers.span import MeasuredSpan
from app.core.arrays import Ints
from app.core.cache import SizedCache
from app.core.columns import NOTHING_UNSTORED, Column, Unstored
from app.core.errors import Refusal
from app.core.estimate.dense.evidence import DenseEvidence, Whitened
from app.core.estimate.estimators import RULES, Rule
from app.core.estimate.tables import Estimate
from app.core.knowledge.restating import common_classes, table_axis
from app.core.knowledge.sources import PoolAsAsked, Source, SourcePool
from app.core.workload import limits
from app.core.workload.compile import Workload, compile_queries
from app.core.workload.layout import Layout
from app.core.workload.queries import Query
from app.core.workload.sections import Section

TABLES_BYTES = 64 << 20


class Candidate(NamedTuple):
    """Evidence that can answer a section. Its values take longer, and so are made on demand."""

    measured: Estimate
    estimate: Callable[[], Estimate]


class Knowledge:
    """All that some releases of the same rows say. Safe to share between threads."""

    def __init__(
        self, columns: Sequence[Column], sources: Sequence[Source], rule: Rule = RULES["auto"]
    ) -> None:
        self._columns, self._sources, self._rule = tuple(columns), sources, rule
        groups: dict[Hashable, list[Source]] = defaultdict(list)
        for source in sources:
            names = tuple((source.columns or columns)[c].name for c in sorted(source.used_columns))
            groups[source.fingerprint, source.layout.identity, names].append(source)
        self._pools = {key: SourcePool(group, columns, rule) for key, group in groups.items()}
        self._tables: SizedCache[Hashable, _Table] = SizedCache(TABLES_BYTES)
        self._before: Knowledge | None = None

    @property
    def columns(self) -> Sequence[Column]:
        return self._columns

    def plus(self, source: Source) -> "Knowledge":
        """With one more source. What has been worked out for the others is used again."""
        more = Knowledge(self._columns, [*self._sources, source], self._rule)
        more._pools |= {
            key: pool for key, pool in self._pools.items() if source not in more._pools[key].sources
        }
        more._before = self
        return more

    def answer(self, queries: Sequence[Query], unstored: Unstored = NOTHING_UNSTORED) -> Answers:
        """Refuses a query that is no linear combination of what was measured."""
        return self.answers_to(compile_queries(self._columns, queries, unstored=unstored))

    def answers_to(self, questions: Workload) -> Answers:
        """Likewise, for queries that were compiled on this one's columns."""
        return Answers(questions, PerSection(self._choose(questions), self._choose), self.roundings)

    @cached_property
    def roundings(self) -> frozenset[Rounding]:
        return frozenset(
            rounding
            for source in self._sources
            for measurement in source.measurements
            for rounding in roundings_of(measurement, source.columns or self._columns)
        )

    def _choose(self, questions: Workload) -> dict[Section, Callable[[], Estimate]]:
        chosen = {}
        for name, section, candidate in self.candidates(questions):
            if candidate is None:
                raise Refusal(
                    f"Query {name!r} does not follow from what has been released of these rows. "
                    'Register a workload that has it, and release that with "reuse": true.',
                    "not_answerable",
                    f"queries.{list(questions.sections).index(name)}",
                )
            chosen[section] = candidate.estimate
        return chosen

    def combination(self, workload: Workload) -> Combination:
        """The estimate of each of a workload's sections, to be stored.

        Whatever the other sources cannot answer, the last must have been measured for.
        """
        newest = next(pool for pool in self._pools.values() if self._sources[-1] in pool.sources)
        found = (candidate for _, _, candidate in self.candidates(workload))
        view = PoolAsAsked(newest, workload)
        return Combination(tuple(each.estimate() if each else view.estimate for each in found))

    def candidates(self, workload: Workload) -> Iterator[tuple[str, Section, Candidate | None]]:
        """Each section with its query's name, and where its answers come from, if anywhere."""
        views = _Views(self._pools.values(), workload)
        for name, sections in workload.sections.items():
            # A query's totals come from its own largest tables, so that they add up.
            small = [s.columns for s in sections if views.cells(s.columns) <= limits.POOLED_CELLS]
            larger = [table for table in small if len(table) > min(map(len, small))]
            for section in sections:
                table = max((t for t in larger if t > section.columns), key=len, default=None)
                candidate = self._from_table(section, table or section.columns, views)
                yield name, section, candidate or _from_pools(section, views.each)

    def _from_table(
        self, section: Section, columns: frozenset[int], views: "_Views"
    ) -> Candidate | None:
        if len(self._pools) < 2:
            return None  # the workload's own estimator sees more than one table
        if views.cells(everything := frozenset(views.classes)) <= limits.POOLED_CELLS:
            columns = everything
        if views.cells(columns) > limits.POOLED_CELLS:
            return None
        classes = {c: views.classes[c] for c in sorted(columns & everything)}
        cuts = {c: cut for c, cut in views.questions.cuts.items() if c in classes}
        layout = Layout((table_axis(classes),), is_dense=True, cuts=cuts)
        table = self._table(layout, views.questions)
        if not table.span.holds_section(section):
            return None
        return Candidate(table.evidence.measured, lambda: table.estimate)

    def _table(self, layout: Layout, questions: Workload) -> "_Table":
        return self._tables.load(layout.identity, partial(self._restate, layout, questions))

    def _restate(self, layout: Layout, questions: Workload) -> tuple["_Table", int]:
        max_rows = max(pool.max_rows for pool in self._pools.values())
        pieces = self._pieces(layout, questions)
        evidence = DenseEvidence.of_rows(pieces, layout, max_rows, self._columns)
        return _Table(evidence, self._rule), 2 * evidence.strategy.nbytes + (16 << 10)

    def _pieces(self, layout: Layout, questions: Workload) -> Iterator[Whitened]:
        pools = list(self._pools.values())
        if self._before is not None and self._before._pools:
            earlier = self._before._table(layout, questions).evidence
            yield earlier.strategy, earlier.observed
            pools = [SourcePool(self._sources[-1:], self._columns, self._rule)]
        for pool in pools:
            yield from PoolAsAsked(pool, questions).restated(layout.axes[0])


class _Views:
    """All the pools, as some questions see them."""

    def __init__(self, pools: Iterable[SourcePool], questions: Workload) -> None:
        self.questions, self.each = questions, [PoolAsAsked(pool, questions) for pool in pools]

    def cells(self, columns: frozenset[int]) -> int:
        return prod(int(self.classes[c].max()) + 1 for c in columns if c in self.classes)

    @cached_property
    def classes(self) -> dict[int, Ints]:
        """For each measured column, the classes of bins that no source tells apart."""
        by_column: dict[int, list[Ints]] = defaultdict(list)
        for view in self.each:
            for column in view.columns:
                by_column[column].append(view.classes(column))
        return {column: common_classes(each) for column, each in by_column.items()}


def _from_pools(section: Section, views: Sequence[PoolAsAsked]) -> Candidate | None:
    pools = [view for view in views if view.holds_section(section)]
    if not pools:
        return None
    if len(pools) > 1:
        pools.sort(key=lambda pool: total_variance(pool.measured, section.terms))
    measured = _together([pool.measured for pool in pools])
    return Candidate(measured, lambda: _together([pool.estimate for pool in pools]))


class _Table:
    def __init__(self, evidence: DenseEvidence, rule: Rule) -> None:
        self.evidence, self._rule = evidence, rule
        self.span = MeasuredSpan(evidence.measured)

    @cached_property
    def estimate(self) -> Estimate:
        return self._rule.estimate(self.evidence)


def _together(estimates: Sequence[Estimate]) -> Estimate:
    if len(estimates) == 1:
        return estimates[0]
    first, *others = (part for estimate in estimates for part in estimate.parts)
    return replace(first, others=tuple(others))
