"""From the queries that a client wrote to sections and terms."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Literal

import numpy as np

from app.core.columns import NOTHING_UNSTORED, Column, Unstored, is_exact
from app.core.errors import Refusal
from app.core.workload import balance, limits
from app.core.workload.compiler import QueryCompiler
from app.core.workload.cuts import CutColumn, Cuts, bin_counts
from app.core.workload.layout import Layout, choose_layout
from app.core.workload.operators import Matrix
from app.core.workload.pivots import Pivot
from app.core.workload.queries import (
    LinearQuery,
    Query,
)
from app.core.workload.sections import Section
from app.core.workload.selection import InBins
from app.core.workload.statistics import Statistic
from app.core.workload.terms import Term, filter_factor

FORMAT = 2
"""Raised when the same workload would get another fit, so that cached ones are not used."""

_MOST_PASSES = 5

Sections = dict[str, list[Section]]
"""The sections of each query, by name, in the order of the answers."""


@dataclass(frozen=True, eq=False)
class Workload:
    """Queries about one set of columns, checked against the limits.

    `cuts` says what the bins of each exact column are, in these terms. `filler` is measured where
    the queries count nothing, so that their answers can be released like any others. One that was
    `lifted` keeps the workload as it was `written`. `method` is unused, and stays for old programs.
    """

    columns: tuple[Column, ...]
    sections: Sections
    method: int = 2
    cuts: dict[int, Cuts] = field(default_factory=dict)
    filler: Term | None = None
    unstored: Unstored = NOTHING_UNSTORED
    written: "Workload | None" = None

    @property
    def bin_counts(self) -> list[int]:
        return bin_counts(self.columns, self.cuts)

    @cached_property
    def query_counts(self) -> dict[str, int]:
        return {name: sum(part.size for part in parts) for name, parts in self.sections.items()}

    @property
    def query_count(self) -> int:
        return sum(self.query_counts.values())

    def names(self, query: str | None) -> list[str]:
        """The name of one query, or of all. Refuses an unknown one."""
        names = list(self.sections)
        if query is None:
            return names
        if query not in self.sections:
            known = ", ".join(map(repr, names[:20])) + (", …" if len(names) > 20 else "")
            raise Refusal(
                f"No query is named {query[:200]!r}. The names are {known}.",
                "unknown_query",
                "query",
            )
        return [query]

    @property
    def named_sections(self) -> Iterator[tuple[str, Section]]:
        """Every section in the order of the answers, with the name of its query."""
        return ((name, section) for name, parts in self.sections.items() for section in parts)

    @property
    def tables(self) -> set[frozenset[str]]:
        """The names of the columns that each section depends on."""
        each = (section.columns for _, section in self.named_sections)
        return {frozenset(self.columns[column].name for column in table) for table in each}

    def reweighted(self, weights: Sequence[float]) -> "Workload":
        """With each section's weight multiplied, and without the sections whose factor is 0."""
        sections: Sections = {}
        for (name, section), weight in zip(self.named_sections, weights, strict=True):
            if weight:
                sections.setdefault(name, []).append(section.scaled(weight))
        return replace(self, sections=sections)

    @cached_property
    def lifted(self) -> "Workload":
        """With more weight on any total or small table that large tables would drown."""
        if not (lifts := balance.lifts(self.sections)):
            return self
        sections = balance.rescaled(self.sections, lambda name, _: lifts.get(name, 1))
        return replace(self, sections=sections, written=self)

    @cached_property
    def asked_terms(self) -> list[Term]:
        """The terms that the answers are computed from."""
        return [term for terms in self._by_query("asked").values() for term in terms]

    @cached_property
    def terms_by_query(self) -> dict[str, list[Term]]:
        """Everything that a release must measure."""
        return self._by_query("measured")

    @cached_property
    def terms(self) -> list[Term]:
        return [term for terms in self.terms_by_query.values() for term in terms]

    @cached_property
    def reported_terms(self) -> list[Term]:
        """The terms over which an RMSE is taken: linear answers, if there are any."""
        linear = [s.terms[0] for _, s in statistics_of(self.sections) if s.is_linear]
        counts = not self.filler and any(not term.is_zero for term in linear)
        return linear if counts else self.asked_terms

    @cached_property
    def pivots(self) -> dict[Statistic, Pivot]:
        return {each: each.pivot() for _, each in statistics_of(self.sections)}

    @cached_property
    def pivot_terms(self) -> dict[str, Term]:
        """By key, the terms whose errors say how accurate each statistic is."""
        return {key: term for pivot in self.pivots.values() for key, term in pivot.terms.items()}

    @cached_property
    def layout(self) -> Layout:
        return choose_layout(self.terms_by_query, self._used_cuts)

    @cached_property
    def _used_columns(self) -> list[int]:
        return sorted({c for term in self.terms for f in term.factors for c in f.columns})

    @property
    def _used_cuts(self) -> dict[int, Cuts]:
        return {column: self.cuts[column] for column in self._used_columns if column in self.cuts}

    @cached_property
    def fingerprint(self) -> str:
        """Equal just for workloads with the same bins, queries and weights, whatever their names.

        A factor's digest identifies it only given the sizes of its columns, so those are included.
        So are the cuts, which a fit carries to `measure`, and the roots that have an axis.
        """

        def described(terms: list[Term]) -> list[tuple[list[str], float, float]]:
            return sorted((sorted(f.digest for f in t.factors), t.weight, t.unit) for t in terms)

        counts = self.bin_counts
        sizes = [(column, counts[column]) for column in self._used_columns]
        cuts = [(column, cut.identity) for column, cut in self._used_cuts.items()]
        terms = map(described, (self.terms, self.asked_terms, self.reported_terms))
        roots = {f.root.digest for term in self.terms for f in term.factors if f.root}
        axes = sorted(roots and roots & set().union(*self.layout.derived.values()))
        canonical = (FORMAT, sizes, *terms, *cuts, sorted(self.pivot_terms), not self.written)
        return hashlib.sha256(repr((*canonical, *axes)).encode()).hexdigest()

    def _by_query(self, which: Literal["asked", "measured"]) -> dict[str, list[Term]]:
        found: dict[str, list[Term]] = {name: [] for name in self.sections}
        derived = set()
        for name, statistic in statistics_of(self.sections):
            measured = statistic.weighted_terms + statistic.side_terms
            for term in statistic.terms if which == "asked" else measured:
                # Ten quantiles of a column need its prefixes once, and no more exactly than one.
                key = (name, *(factor.digest for factor in term.factors))
                if not term.is_zero and (statistic.is_linear or key not in derived):
                    found[name].append(term)
                derived.add(key)
        if self.filler:
            next(iter(found.values())).append(self.filler)
        return found


def compile_workload(
    columns: Sequence[Column],
    queries: Sequence[Query],
    method: int = 2,
    unstored: Unstored = NOTHING_UNSTORED,
) -> Workload:
    """Checks queries against the columns and the limits. A refusal names the query at fault.

    `method` is unused, and stays for old programs.
    """
    workload = compile_queries(columns, queries, unstored)
    _check_scales(workload.terms_by_query)
    workload = with_filler(replace(workload, sections=balance.balanced(workload.sections)))
    if workload.filler and all(isinstance(query, LinearQuery) for query in queries):
        raise Refusal(
            "These queries count nothing, whatever the table holds. "
            "Loosen their conditions or give a coefficient other than 0.",
            field="queries",
        )
    return workload


def with_filler(workload: Workload) -> Workload:
    """With a count of all the rows to measure, if its queries count nothing."""
    if workload.terms and workload.layout.bind_all(workload.asked_terms):
        return workload
    every_row = InBins(0, np.ones(workload.bin_counts[0], np.bool_))
    return replace(workload, filler=Term((filter_factor(every_row),)))


def compile_queries(
    columns: Sequence[Column], queries: Sequence[Query], unstored: Unstored = NOTHING_UNSTORED
) -> Workload:
    """The queries as sections, with each exact column cut where they need."""
    cuts = {p: Cuts.declared(column) for p, column in enumerate(columns) if is_exact(column)}
    for _ in range(_MOST_PASSES):
        cut = _cut_columns(columns, cuts)
        compiler = QueryCompiler([cut.get(*pair) for pair in enumerate(columns)], unstored)
        sections = dict(_named_sections(compiler, queries))
        wanted = {position: column.wanted() for position, column in cut.items()}
        if all(wanted[position].identity == tried.identity for position, tried in cuts.items()):
            return Workload(tuple(columns), sections, cuts=cuts, unstored=unstored)
        cuts = wanted
    raise AssertionError("What queries ask for depends at most on where their filters cut.")


def compile_follow_up(workload: Workload, queries: Sequence[Query]) -> Workload:
    """New queries on a workload's own bins. Refuses those that would cut a column elsewhere."""
    cut, sections = _cut_columns(workload.columns, workload.cuts), {}
    columns = [cut.get(*pair) for pair in enumerate(workload.columns)]
    compiler = QueryCompiler(columns, workload.unstored)
    for position, (name, parts) in enumerate(_named_sections(compiler, queries)):
        sections[name] = parts
        for column in cut.values():
            if not column.suffices:
                raise Refusal(
                    f"Query {name!r} needs more of the values of {column.name!r} than this release "
                    "measured. Register a workload that has it, and release that.",
                    "not_answerable",
                    f"queries.{position}",
                )
    return replace(workload, sections=sections, filler=None)


def _cut_columns(columns: Sequence[Column], cuts: Mapping[int, Cuts]) -> dict[int, CutColumn]:
    return {p: CutColumn(column, cuts[p]) for p, column in enumerate(columns) if is_exact(column)}


def _named_sections(
    compiler: QueryCompiler, queries: Sequence[Query]
) -> Iterator[tuple[str, list[Section]]]:
    if not 0 < len(queries) <= limits.QUERIES:
        raise Refusal(f"Send from 1 to {limits.QUERIES:,} queries.", field="queries")
    sections: Sections = {}
    terms = answers = entries = cells = 0
    tables: set[frozenset[str]] = set()
    for position, query in enumerate(queries):
        name = query.name or f"query {position + 1}"
        try:
            if name in sections:
                raise Refusal("another query has this name. Give each its own.")
            sections[name] = []
            for section in compiler.sections(query):
                sections[name].append(section)
                terms += len(section.statistics)
                answers += section.size
                entries += _entries(section)
                # The layout will need at least these cells. Counting now makes a refusal quick.
                if (table := frozenset(g.labels.name for g in section.groupings)) not in tables:
                    tables.add(table)
                    cells += prod(len(grouping.bins) for grouping in section.groupings)
                limits.check_size(cells, limits.TABLE_CELLS, "cells in all its tables")
                limits.check_size(terms, limits.TERMS, "tables and statistics")
                limits.check_size(answers, limits.ANSWERS, "answers")
                limits.check_size(entries, limits.COEFFICIENTS, "bins and coefficients")
        except Refusal as refusal:
            raise Refusal(
                f"Query {name!r}: {refusal.detail}", refusal.code, f"queries.{position}"
            ) from refusal
        yield name, sections[name]


def statistics_of(sections: Sections) -> Iterator[tuple[str, Statistic]]:
    """Every statistic, with the name of its query."""
    for name, parts in sections.items():
        for section in parts:
            for statistic in section.statistics:
                yield name, statistic


def _entries(section: Section) -> int:
    """About how many numbers a section keeps in memory."""
    factors = {id(f): f for s in section.statistics for t in s.terms for f in t.factors}.values()
    return sum(
        max(factor.grid.size, *map(len, factor.classes))
        + (factor.operator.entries.size if isinstance(factor.operator, Matrix) else 0)
        for factor in factors
    )


def _check_scales(terms_by_query: Mapping[str, Sequence[Term]]) -> None:
    """Refuses queries so faint beside the others that rounding would lose them."""
    scales = []
    for name, terms in terms_by_query.items():
        for term in terms:
            least = most = term.weight / term.unit
            for factor in term.factors:
                if isinstance(factor.operator, Matrix):
                    rows = factor.operator.row_scales()
                    least, most = least * rows[rows > 0].min(), most * rows.max()
            scales += [(least, name), (most, name)]
            if min(term.weight, term.unit, least / term.weight) < 1 / limits.COEFFICIENT:
                raise Refusal(
                    f"Query {name!r}: its weight or coefficients are under "
                    f"{1 / limits.COEFFICIENT:g}. Scale them up.",
                    "badly_scaled",
                    "queries",
                )
    if scales and max(scales)[0] > limits.SCALE_RATIO * (1 + 1e-9) * min(scales)[0]:
        raise Refusal(
            f"Query {max(scales)[1]!r} has a row more than {limits.SCALE_RATIO:,.0f} times as "
            f"large as one of {min(scales)[1]!r}, counting `weight` and coefficients. "
            "Bring them closer, or put them in separate workloads.",
            "badly_scaled",
            "queries",
        )
