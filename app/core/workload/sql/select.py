"""A statement's aggregations as sections."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pydantic import ConfigDict, SkipValidation
from sqlglot import exp

from app.core.arrays import Bools
from app.core.columns import PERIOD, CategoryColumn, Unstored
from app.core.workload.bands import KeyValues
from app.core.workload.cuts import QueriedColumn
from app.core.workload.limits import Allowance
from app.core.workload.operators import Identity
from app.core.workload.queries import SqlQuery
from app.core.workload.sections import Aggregate, Grouping, Section, Selection, selection_section
from app.core.workload.selection import AllOf, Predicate
from app.core.workload.sql.aggregation import ROW_COUNT, Aggregation, Measure, is_column
from app.core.workload.sql.cells import LEFT_OUT, tabulate
from app.core.workload.sql.declared import type_of
from app.core.workload.sql.evaluation import evaluate
from app.core.workload.sql.language import is_constant
from app.core.workload.sql.scalars import Duration, Scalar, text_of
from app.core.workload.sql.scoring import expression_scores
from app.core.workload.sql.source import SourceTable
from app.core.workload.sql.statement import split
from app.core.workload.sql.syntax import bounded_depth, invalid, unsupported
from app.core.workload.sql.where import masks_of, rows_where
from app.core.workload.statistics import Statistic
from app.core.workload.terms import NOWHERE, Factor, cells_factor

_STEPS_PER_NODE = 10


class AggregationQuery(SqlQuery):
    """One aggregation of a statement that has been split already."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    aggregation: SkipValidation[Aggregation]


def compile_sql(
    query: SqlQuery, columns: Sequence[QueriedColumn], unstored: Unstored, allowance: Allowance
) -> Iterator[Section]:
    """What the statement needs measured: a section for each grouping set of each aggregation."""
    source = SourceTable(columns, allowance)
    if isinstance(query, AggregationQuery):
        aggregations = [query.aggregation]
    else:
        declared = [source.declared(position) for position in range(len(columns))]
        statement = split(query.text, declared, unstored)
        # The limit on length bounds the work for the nodes that the text itself has.
        source.count_steps(_STEPS_PER_NODE * max(statement.nodes - 2 * len(query.text), 0))
        aggregations = statement.aggregations
        if statement.unstored.has_periods:
            aggregations = list(map(_within_a_period, aggregations))
    if not aggregations:
        raise unsupported(
            "A SELECT with no aggregate of the rows",
            "There is nothing to measure. POST /v1/datasets/{id}/sql answers it for free.",
        )
    with bounded_depth():
        for aggregation in aggregations:
            yield from _Sections(aggregation, source, query.weight)


def _within_a_period(aggregation: Aggregation) -> Aggregation:
    """A release is of one period, so grouping by the period splits nothing."""
    keys = [exp.Null() if is_column(key, PERIOD) else key for key in aggregation.keys]
    if (within := replace(aggregation, keys=keys)).names(PERIOD):
        raise unsupported(
            f"In a workload, `{PERIOD}` anywhere but in GROUP BY",
            'A release is of one period, which its request names with "period".',
        )
    return within


class _Sections:
    def __init__(self, aggregation: Aggregation, source: SourceTable, weight: float) -> None:
        self._aggregation, self._source, self._weight = aggregation, source, weight
        self._where = self._predicate(aggregation.where)
        self._masks = masks_of(self._where)

    def __iter__(self) -> Iterator[Section]:
        aggregation = self._aggregation
        measures = aggregation.measures or [ROW_COUNT]
        aggregates = list(map(self._aggregate, measures))
        computed = self._computed_keys()
        for numbers in aggregation.sets:
            varying = [at for at in numbers if not is_constant(aggregation.keys[at])]
            by = tuple(
                self._source.position(aggregation.keys[at]) for at in varying if at not in computed
            )
            plain = (*aggregates, Aggregate("", "count"))
            section = selection_section(
                Selection(by, plain, self._where), self._source.columns, self._weight
            )
            for place, at in enumerate(varying):
                if at in computed:
                    section = _with_key(section, place, *computed[at])
            *statistics, rows = section.statistics
            if numbers and not any(_counts_all(statistic, rows) for statistic in statistics):
                statistics[0] = replace(statistics[0], whole_groups=rows.counts)
            yield replace(section, statistics=tuple(statistics))

    def _predicate(self, condition: exp.Expr | None) -> Predicate:
        return AllOf() if condition is None else rows_where(condition, self._source)

    def _computed_keys(self) -> dict[int, tuple[Grouping, Factor]]:
        keys, computed = self._aggregation.keys, {}
        taken = {key.name for key in keys if isinstance(key, exp.Column)}
        for at, (key, name) in enumerate(zip(keys, self._aggregation.key_names, strict=True)):
            if not isinstance(key, exp.Column) and not is_constant(key):
                while name in taken:
                    name += "_"
                taken.add(name)
                computed[at] = _key(key, name, self._source, self._masks)
        return computed

    def _aggregate(self, measure: Measure) -> Aggregate:
        argument = self._without_cast(measure.argument)
        among = self._predicate(measure.among)
        if measure.is_additive and argument == ROW_COUNT.argument:
            return Aggregate(measure.name, "count", among=among)
        aggregate = Aggregate(measure.name, measure.kind, among=among, options=measure.options)
        if isinstance(argument, exp.Column):
            position = self._source.position(argument)
            is_listed = isinstance(self._source.declared(position), CategoryColumn)
            if measure.kind == "count" or not is_listed:
                return replace(aggregate, column=position)
        if measure.kind == "count":
            missing = exp.Is(this=argument.copy(), expression=exp.Null())
            present = rows_where(missing, self._source, outcome=False)
            return replace(aggregate, among=AllOf((among, present)))
        masks = masks_of(AllOf((self._where, among)))
        return replace(
            aggregate, scores=expression_scores(argument, measure.kind, self._source, masks)
        )

    def _without_cast(self, argument: exp.Expr) -> exp.Expr:
        """Tools cast a column before they average it, which changes no number."""
        inner = argument
        while type(inner) is exp.Cast and inner.to.is_type("double"):
            inner = inner.this
        if not isinstance(inner, exp.Column):
            return argument
        column = self._source.declared(self._source.position(inner))
        return inner if column.type in ("integer", "number", "boolean") else argument


def _counts_all(statistic: Statistic, rows: Statistic) -> bool:
    """Whether the statistic is over all the rows of its groups, and so measures their number."""
    digests = [f.digest for f in statistic.sizes.factors if not f.is_filter or NOWHERE in f.grid]
    if statistic.values is not None and NOWHERE not in statistic.values.grid:
        digests = [f.digest for f in statistic.counts.factors]
    return digests == [f.digest for f in rows.counts.factors]


def _key(
    node: exp.Expr, name: str, source: SourceTable, masks: Mapping[int, Bools]
) -> tuple[Grouping, Factor]:
    """A group for each value that the expression has in some bin that the filter keeps."""
    cells = tabulate(node, source, masks)
    found = set(cells.outcomes.flat) - {LEFT_OUT}
    if type_of(list(found)) is None:
        raise invalid(f"The values of {name!r} are not all of one type. Cast them.")
    values = sorted(found - {None}) + [None] * (None in found)
    numbers = {value: number for number, value in enumerate(values)}
    grid = np.array([numbers.get(outcome, NOWHERE) for outcome in cells.outcomes.flat])
    runs = Identity(len(values))
    factor = cells_factor(cells.columns, grid.reshape(cells.outcomes.shape), runs)
    labels = KeyValues(name, tuple(map(_label, values)), values)
    grouping = Grouping(cells.columns[0], np.arange(len(values)), runs, labels)
    return grouping, factor.through(cells.classes)


def _label(value: Scalar) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return None if value is None else text_of(value)


def _with_key(section: Section, place: int, grouping: Grouping, factor: Factor) -> Section:
    def subdivided(statistic: Statistic) -> Statistic:
        factors = statistic.counts.factors
        counts = replace(statistic.counts, factors=(*factors[:place], factor, *factors[place:]))
        return replace(statistic, counts=counts)

    groupings = (*section.groupings[:place], grouping, *section.groupings[place:])
    return Section(groupings, tuple(map(subdivided, section.statistics)))


def constant_key(node: exp.Expr) -> Scalar:
    value = evaluate(node, {})
    if isinstance(value, Duration):
        raise invalid("An INTERVAL cannot be a group. Add it to a date.")
    return value  # type: ignore[return-value]
