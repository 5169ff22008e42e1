"""Sections: runs of answers that share their groups, and the terms that each statistic needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from app.core.archive import stored
from app.core.arrays import Bools, Ints
from app.core.errors import Refusal
from app.core.workload.bands import declared_bands
from app.core.workload.cuts import QueriedColumn
from app.core.workload.operators import Identity, Prefixes, Ranges
from app.core.workload.scores import Scores, column_scores, quantile_scores
from app.core.workload.selection import (
    EVERY_ROW,
    AllOf,
    Bands,
    InBins,
    Kind,
    Labels,
    Predicate,
)
from app.core.workload.statistics import KINDS, Linear, Quantile, Statistic
from app.core.workload.terms import (
    NOWHERE,
    Factor,
    Term,
    cells_factor,
    filter_factor,
    meets,
    predicate_columns,
)


@stored("grouping")
@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups that one column is split into: runs of the listed bands, which `labels` names."""

    column: int
    bins: Ints
    runs: Identity | Prefixes | Ranges
    labels: Labels

    def labelled(self, rows: Ints) -> tuple[list[str | None], list[list[int]]]:
        """The label of each of some groups, and its first and last band."""
        first, last = self.runs.ends(rows)
        spans = np.column_stack([self.bins[first], self.bins[last]]).tolist()
        if isinstance(self.runs, Identity):
            label = cache(self.labels.label)
            return [label(span[0]) for span in spans], spans
        span_label = cache(self.labels.span_label)
        return [span_label(*span) for span in spans], spans


@stored("section")
@dataclass(frozen=True, eq=False)
class Section:
    """Answers row-major over the groupings, with the statistics varying fastest."""

    groupings: tuple[Grouping, ...]
    statistics: tuple[Statistic, ...]

    @property
    def size(self) -> int:
        return self.statistics[0].counts.rows * len(self.statistics)

    @cached_property
    def terms(self) -> list[Term]:
        """Those that its answers are computed from."""
        return [term for each in self.statistics for term in each.terms if not term.is_zero]

    @cached_property
    def columns(self) -> frozenset[int]:
        """The columns whose bins make a difference to an answer."""
        return frozenset(
            column
            for term in self.terms
            for factor in term.factors
            for column, classes in zip(factor.columns, factor.classes, strict=True)
            if classes.any()
        )

    def scaled(self, factor: float) -> "Section":
        """The same answers, with their weight multiplied."""
        return replace(self, statistics=tuple(each.scaled(factor) for each in self.statistics))


@dataclass(frozen=True)
class Aggregate:
    """One statistic of each group, over the rows that meet `among`.

    Without `scores` of its own, it is of the values of `column` that are not missing. `options` are
    the further fields of its kind's class.
    """

    name: str
    kind: Kind
    column: int | None = None
    scores: Scores | None = None
    among: Predicate = EVERY_ROW
    against_rest: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Selection:
    """Aggregates of the rows that meet `where`, grouped row-major over `by`.

    The aggregates vary fastest. A bin of a grouped column gets no group when a condition on
    that column alone rules it out. `bands` replaces the declared bins of grouped columns, and the
    steps in which a quantile of any other is looked for.
    """

    by: tuple[int, ...]
    aggregates: tuple[Aggregate, ...]
    where: Predicate = EVERY_ROW
    cumulative: frozenset[int] = frozenset()
    ranges: frozenset[int] = frozenset()
    bands: Mapping[int, Bands] = field(default_factory=dict)


def selection_section(
    selection: Selection, columns: Sequence[QueriedColumn], weight: float
) -> Section:
    """The answers to a selection."""
    masks, joint = _split(selection.where, columns)
    bands = {c: selection.bands.get(c) or declared_bands(columns[c]) for c in selection.by}
    groupings = tuple(_grouping(selection, c, columns[c], bands[c], masks.get(c)) for c in bands)
    grouped = [_group_factor(g, bands[g.column], masks.get(g.column)) for g in groupings]

    def statistic(aggregate: Aggregate) -> Statistic:
        kind, column, values = KINDS[aggregate.kind], aggregate.column, aggregate.scores
        filters, ties = _split(aggregate.among, columns)
        filters |= {c: mask & filters.get(c, True) for c, mask in masks.items()}
        if values is None and column is not None:
            present = np.arange(columns[column].size) < columns[column].value_bins
            filters[column] = filters.get(column, present) & present
            if aggregate.kind != "count":
                values = _scores(selection, kind, column, columns[column], filters[column])
                if filters[column].any():
                    del filters[column]
        options = dict(aggregate.options)
        if aggregate.against_rest:
            options["everyone"] = (*_filters(filters), *joint, *ties)
        for factor in grouped:
            (key,), (classes,) = factor.columns, factor.classes
            if key in filters and filters[key][factor.grid[classes] != NOWHERE].all():
                del filters[key]
        counts = Term((*grouped, *_filters(filters), *joint, *ties), weight)
        return kind(aggregate.name, counts, values, column, **options)

    return Section(groupings, tuple(map(statistic, selection.aggregates)))


def linear_section(
    factor: Factor, where: Predicate, columns: Sequence[QueriedColumn], weight: float
) -> Section:
    """The answers to a factor's explicit rows."""
    masks, joint = _split(where, columns)
    term = Term((factor, *_filters(masks), *joint), weight)
    return Section((), (Linear("linear", term),))


def _split(
    where: Predicate, columns: Sequence[QueriedColumn]
) -> tuple[dict[int, Bools], list[Factor]]:
    """A condition as one mask per column, and factors for the parts that tie columns together."""
    masks: dict[int, Bools] = {}
    joint = []
    pending = [where]
    while pending:
        part = pending.pop()
        used = predicate_columns(part)
        if isinstance(part, AllOf):
            pending.extend(part.parts)
        elif len(used) > 1:
            joint.append(filter_factor(part))
        else:
            column = min(used, default=0)  # a constant condition can sit on any column
            bins = np.arange(columns[column].size)
            masks[column] = masks.get(column, bins >= 0) & meets(part, {column: bins})
    return masks, joint


def _filters(masks: dict[int, Bools]) -> list[Factor]:
    return [
        filter_factor(InBins(column, masks[column]))
        for column in sorted(masks)
        if not masks[column].all()
    ]


def _grouping(
    selection: Selection, position: int, column: QueriedColumn, bands: Bands, mask: Bools | None
) -> Grouping:
    labels = bands.labels
    bins = np.arange(labels.size) if mask is None else np.unique(bands.of_bin[mask])
    bins = bins[bins != NOWHERE]
    if position not in selection.cumulative | selection.ranges:
        return Grouping(position, bins, Identity(len(bins)), labels)
    if not labels.is_ordered:
        raise Refusal(
            f"{column.name!r} has no order, so it has no prefixes or ranges. "
            'Declare the column with "ordered": true, or group by it plainly.'
        )
    bins = bins[bins < labels.scale_bins]
    runs = Prefixes if position in selection.cumulative else Ranges
    return Grouping(position, bins, runs(len(bins)), labels)


def _group_factor(grouping: Grouping, bands: Bands, mask: Bools | None) -> Factor:
    cell_of_band = np.full(bands.labels.size + 1, NOWHERE)  # the last is where `NOWHERE` points
    cell_of_band[grouping.bins] = np.arange(len(grouping.bins))
    cells = cell_of_band[bands.of_bin]
    kept = cells if mask is None else np.where(mask, cells, NOWHERE)
    return cells_factor((grouping.column,), kept, grouping.runs)


def _scores(
    selection: Selection, kind: type[Statistic], position: int, column: QueriedColumn, mask: Bools
) -> Scores:
    # Where the condition leaves no bin it stays as a filter, and every group is empty.
    kept = (mask if mask.any() else ~mask)[: column.value_bins]
    if kind is Quantile:
        bands = selection.bands.get(position)
        return quantile_scores(position, column, kept, bands, position in selection.by)
    return column_scores(position, column, kept, kind.power)
