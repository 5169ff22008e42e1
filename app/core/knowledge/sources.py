"""Releases as evidence, and those of one workload taken together."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from app.core.answers.span import MeasuredSpan
from app.core.arrays import Ints
from app.core.columns import Column
from app.core.estimate.dense.evidence import Whitened
from app.core.estimate.estimators import RULES, Evidence, Rule, evidence_of
from app.core.estimate.pooling import pooled
from app.core.estimate.tables import Estimate
from app.core.knowledge.restating import Restater, common_classes, restated_across
from app.core.privacy.measure import Measurement
from app.core.workload.axes import Axis
from app.core.workload.compile import Workload
from app.core.workload.layout import Layout
from app.core.workload.sections import Section
from app.core.workload.translation import Translation, translate, translations_between


@dataclass(frozen=True, eq=False)
class Source:
    """One release's own measurements, and the fingerprint of the workload that they are of.

    That workload, and any `auto` estimate that is stored for just these, are fetched if needed.
    `columns` are those that it was measured in, if they may differ from the questions'.
    `by_margins` is that of its `Spec`.
    """

    fingerprint: str
    measurements: Sequence[Measurement]
    workload: Callable[[], Workload]
    auto_estimate: Callable[[], Estimate] | None = None
    columns: Sequence[Column] | None = None
    by_margins: bool = False

    @property
    def layout(self) -> Layout:
        return self.measurements[-1].stage.strategy.layout

    @property
    def used_columns(self) -> frozenset[int]:
        return frozenset(column for axis in self.layout.axes for column in axis.columns)


class SourcePool:
    """Sources of one workload on one layout, which an estimator takes as a single list."""

    def __init__(self, sources: Sequence[Source], columns: Sequence[Column], rule: Rule) -> None:
        self.sources, self.layout = sources, sources[0].layout
        self.declared, self._rule = sources[0].columns or columns, rule
        self._measurements = [each for source in sources for each in source.measurements]
        self.max_rows = max(each.stage.max_rows for each in self._measurements)
        self.columns = sources[0].used_columns

    @cached_property
    def measured(self) -> Estimate:
        """Has the unbiased tables and their noise, and perhaps no values."""
        return self._stored or self._evidence.measured

    @cached_property
    def span(self) -> MeasuredSpan:
        return MeasuredSpan(self.measured)

    @cached_property
    def estimate(self) -> Estimate:
        stored = self._stored if self._rule is RULES["auto"] else None
        return stored or self._rule.estimate(self._evidence)

    @cached_property
    def classes(self) -> dict[int, Ints]:
        """For each measured column, the classes of bins that no axis tells apart."""
        by_column: dict[int, list[Ints]] = defaultdict(list)
        for axis in self.layout.axes:
            for column, classes in zip(axis.columns, axis.classes, strict=True):
                by_column[column].append(classes)
        return {column: common_classes(each) for column, each in by_column.items()}

    def restated(self, table: Axis) -> Iterator[Whitened]:
        for restater in self._restaters:
            yield from restater.on(table)

    @cached_property
    def _stored(self) -> Estimate | None:
        first, *others = self.sources
        return first.auto_estimate() if first.auto_estimate and not others else None

    @cached_property
    def _evidence(self) -> Evidence:
        by_margins = any(source.by_margins for source in self.sources)
        return evidence_of(self.sources[0].workload(), self._measurements, by_margins=by_margins)

    @cached_property
    def _restaters(self) -> list[Restater]:
        # A scouting stage chose what the next one measured, so weighing it in would add bias.
        final = [each for each in self._measurements if not each.is_scouting]
        return [Restater(each) for each in pooled(final)]


class PoolAsAsked:
    """A pool as questions see it that may cut its columns differently, or have grown ones."""

    def __init__(self, pool: SourcePool, questions: Workload) -> None:
        self._pool = pool
        self._translations = translations_between(
            questions.columns, questions.cuts, pool.declared, pool.layout.cuts, pool.columns
        )
        every = {
            position: self._translations.get(position, Translation(position))
            for position in range(len(questions.columns))
        }
        self._of_measured = {
            position: each for position, each in every.items() if each.column in pool.columns
        }
        self.columns = frozenset(self._of_measured)

    @cached_property
    def measured(self) -> Estimate:
        return self._translated(self._pool.measured)

    @cached_property
    def estimate(self) -> Estimate:
        return self._translated(self._pool.estimate)

    def holds_section(self, section: Section) -> bool:
        terms = (translate(term, self._translations) for term in section.terms)
        return section.columns <= self.columns and all(
            term is not None and self._pool.span.holds(term) for term in terms
        )

    def classes(self, position: int) -> Ints:
        """Equal for those of the questions' bins that the pool cannot tell apart."""
        translation = self._of_measured[position]
        return (
            translation.sides[0].classes
            if translation.sides
            else self._pool.classes[translation.column]
        )

    def restated(self, table: Axis) -> Iterator[Whitened]:
        if not self._translations.keys() & table.columns:
            return self._pool.restated(table)
        return restated_across(table, self._of_measured, self._pool.classes, self._pool.restated)

    def _translated(self, estimate: Estimate) -> Estimate:
        if not self._translations:
            return estimate
        layout = replace(estimate.layout, translations=self._translations)
        others = tuple(replace(other, layout=layout) for other in estimate.others)
        return replace(estimate, layout=layout, others=others)
