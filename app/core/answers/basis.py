"""Where each section of some answers is read from, and which new questions may be asked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol, TypeAlias

from app.core.answers.linear import Reader
from app.core.answers.pooled import reader_for, total_variance
from app.core.answers.span import MeasuredSpan, WorkloadSpan
from app.core.archive import Archived, stored
from app.core.errors import Refusal
from app.core.estimate.tables import Estimate
from app.core.workload.compile import Workload
from app.core.workload.sections import Section
from app.core.workload.statistics import Statistic
from app.core.workload.statistics.readings import Reads
from app.core.workload.terms import Term

IsMeasured: TypeAlias = Callable[[Term], bool]


@stored("combination")
@dataclass(frozen=True, eq=False)
class Combination(Archived):
    """The estimate of each section of a workload, for a release that drew on earlier ones."""

    estimates: tuple[Estimate, ...]


class Basis(Protocol):
    def reading(self, section: Section, statistic: Statistic) -> tuple[Reads, IsMeasured]:
        """A reader, and a test of whether a statistic's widths or sizes were measured."""

    def shrinks_means(self, section: Section) -> bool: ...

    def for_questions(self, questions: Workload) -> "Basis":
        """Refuses any that it cannot answer."""


class OneRelease:
    """A release that stands alone. It answers the linear combinations of its workload's queries."""

    def __init__(self, workload: Workload, estimate: Estimate) -> None:
        self._workload, self._estimate = workload, estimate
        self._reader = Reader(estimate, estimate.layout)

    def reading(self, section: Section, statistic: Statistic) -> tuple[Reads, IsMeasured]:
        if section not in self._own_sections:
            return reader_for(self._estimate, statistic), self._measured.holds
        # The layout remembers what its own reader binds, and a page's rest is a new term each time.
        is_plain = not self._estimate.others and not statistic.compares
        reader = self._reader if is_plain else reader_for(self._estimate, statistic)
        return reader, lambda term: term is not statistic.sizes or statistic.has_sizes

    def shrinks_means(self, section: Section) -> bool:
        return self._estimate.shrinks_means

    def for_questions(self, questions: Workload) -> Basis:
        for name, section in questions.named_sections:
            if not self._asked.holds_section(section):
                raise _not_answerable(questions, name)
        return self

    @cached_property
    def _own_sections(self) -> set[Section]:
        return {section for _, section in self._workload.named_sections}

    @cached_property
    def _asked(self) -> WorkloadSpan:
        return WorkloadSpan(self._estimate.layout, self._workload.asked_terms)

    @cached_property
    def _measured(self) -> WorkloadSpan:
        if len(self._workload.terms) == len(self._workload.asked_terms):
            return self._asked
        return WorkloadSpan(self._estimate.layout, self._workload.terms)


class PerSection:
    """Each section has an estimate of its own, which is made when it is first read.

    `choose` finds them for new questions, and refuses those that have none.
    """

    def __init__(
        self,
        estimates: Mapping[Section, Callable[[], Estimate]],
        choose: Callable[[Workload], Mapping[Section, Callable[[], Estimate]]],
    ) -> None:
        self._estimates, self._choose = estimates, choose

    @classmethod
    def of(cls, workload: Workload, combination: Combination) -> "PerSection":
        span_of = cache(MeasuredSpan)

        def fixed(estimate: Estimate) -> Callable[[], Estimate]:
            return lambda: estimate

        def choose(questions: Workload) -> dict[Section, Callable[[], Estimate]]:
            chosen, distinct = {}, dict.fromkeys(combination.estimates)
            for name, section in questions.named_sections:
                able = [each for each in distinct if span_of(each).holds_section(section)]
                if not able:
                    raise _not_answerable(questions, name)
                variances = [total_variance(each, section.terms) for each in able]
                chosen[section] = fixed(able[variances.index(min(variances))])
            return chosen

        sections = (section for _, section in workload.named_sections)
        return cls(dict(zip(sections, map(fixed, combination.estimates), strict=True)), choose)

    def reading(self, section: Section, statistic: Statistic) -> tuple[Reads, IsMeasured]:
        estimate = self._estimates[section]()
        return reader_for(estimate, statistic), MeasuredSpan(estimate).holds

    def shrinks_means(self, section: Section) -> bool:
        return self._estimates[section]().shrinks_means

    def for_questions(self, questions: Workload) -> Basis:
        return PerSection(self._choose(questions), self._choose)


def _not_answerable(questions: Workload, name: str) -> Refusal:
    return Refusal(
        f"Query {name!r} is no linear combination of this release's queries, so the "
        "release cannot answer it. Register a workload that has it, and release that.",
        "not_answerable",
        f"queries.{list(questions.sections).index(name)}",
    )
