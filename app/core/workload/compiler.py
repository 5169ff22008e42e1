"""From one query, as a client wrote it, to its sections."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import comb, prod

import numpy as np

from app.core.columns import Condition, Unstored
from app.core.errors import Refusal
from app.core.workload import limits
from app.core.workload.bands import declared_bands, own_bands
from app.core.workload.cuts import QueriedColumn
from app.core.workload.queries import (
    CountQuery,
    LinearQuery,
    MarginalsQuery,
    MeanQuery,
    OwnBins,
    ProportionQuery,
    QuantileQuery,
    Query,
    SqlQuery,
)
from app.core.workload.scores import condition_scores
from app.core.workload.sections import (
    Aggregate,
    Section,
    Selection,
    linear_section,
    selection_section,
)
from app.core.workload.selection import AllOf, Bands, InBins
from app.core.workload.terms import matrix_factor


class QueryCompiler:
    def __init__(self, columns: Sequence[QueriedColumn], unstored: Unstored) -> None:
        self._columns, self._unstored, self._allowance = columns, unstored, limits.Allowance()
        self._positions = {column.name: position for position, column in enumerate(columns)}

    def sections(self, query: Query) -> Iterator[Section]:
        if isinstance(query, LinearQuery):
            yield self._linear(query)
            return
        if isinstance(query, SqlQuery):
            # sqlglot is slow to import, and most workloads have no SQL.
            from app.core.workload.sql import compile_sql

            yield from compile_sql(query, self._columns, self._unstored, self._allowance)
            return
        for selection in self._selections(query):
            yield selection_section(selection, self._columns, query.weight)

    def _selections(self, query: Query) -> Iterator[Selection]:
        assert not isinstance(query, LinearQuery | SqlQuery)
        where = self._where(query.where)
        if isinstance(query, CountQuery | MarginalsQuery):
            yield from self._counts(query, where)
            return
        by = self._find(query.by, "by")
        against_rest = isinstance(query, MeanQuery | ProportionQuery) and bool(query.against)
        if against_rest and not by:
            raise Refusal("`against` compares each group with the rest, so it needs a `by`.")
        if isinstance(query, ProportionQuery):
            share = replace(self._proportion(query.of), against_rest=against_rest)
            yield Selection(by, (share,), where, bands=self._bands(query.bins, by, "by"))
            return
        (column,) = self._find([query.column], "column")
        if isinstance(query, QuantileQuery):
            each = (
                Aggregate(f"q{p:.15g}", "quantile", column, options={"probability": p})
                for p in query.probabilities
            )
            bands = self._bands(query.bins, (*by, column), "by")
            yield Selection(by, tuple(each), where, bands=bands)
            return
        aggregate = Aggregate(query.type, query.type, column, against_rest=against_rest)
        yield Selection(by, (aggregate,), where, bands=self._bands(query.bins, by, "by"))

    def _proportion(self, of: Mapping[str, Condition]) -> Aggregate:
        present = {name: Condition(missing=False) for name in of if of[name].missing is None}
        first, *others = self._find(list(of), "of")
        return Aggregate(
            "proportion",
            "proportion",
            None if others else first,
            condition_scores(self._where(of)),
            among=self._where(present),
        )

    def _bands(self, bins: OwnBins | None, grouped: Sequence[int], field: str) -> dict[int, Bands]:
        bands = {}
        for name, edges_or_unit in (bins or {}).items():
            (column,) = self._find([name], "bins")
            if column not in grouped:
                raise Refusal(f"{name!r} is in `bins`. Add it to `{field}` too.")
            bands[column] = own_bands(self._columns[column], edges_or_unit)
        return bands

    def _counts(self, query: CountQuery | MarginalsQuery, where: AllOf) -> Iterator[Selection]:
        field, names = ("by", query.by) if query.type == "count" else ("columns", query.columns)
        grouped = self._find(names, field)
        order = len(grouped) if query.type == "count" else query.order
        if order > len(grouped):
            raise Refusal(f"`order` is {order}, but `columns` lists only {len(grouped)}.")
        limits.check_size(comb(len(grouped), order), limits.TERMS, "tables and statistics")
        cumulative = frozenset(self._find(query.cumulative, "cumulative"))
        ranges = frozenset(self._find(query.ranges, "ranges"))
        for column in sorted(cumulative | ranges):
            name = self._columns[column].name
            if column not in grouped:
                raise Refusal(f"{name!r} is in `cumulative` or `ranges`. Add it to `{field}` too.")
            if column in cumulative & ranges:
                raise Refusal(f"{name!r} is in both `cumulative` and `ranges`. Choose one.")
        bands = self._bands(query.bins, grouped, field)
        for by in combinations(grouped, order):
            yield Selection(by, (Aggregate("count", "count"),), where, cumulative, ranges, bands)

    def _linear(self, query: LinearQuery) -> Section:
        over = self._find(query.columns, "columns")
        bands = [declared_bands(self._columns[column]) for column in over]
        cells = prod(each.labels.size for each in bands)
        for number, row in enumerate(query.matrix):
            if len(row) != cells:
                raise Refusal(
                    f"row {number} of `matrix` has {len(row):,} entries, but `columns` has "
                    f"{cells:,} cells, missing bins included. Give one entry per cell."
                )
        entries = np.array(query.matrix, dtype=np.float64)
        factor = matrix_factor(over, [each.labels.size for each in bands], entries)
        on_bins = factor.through([each.of_bin for each in bands])
        return linear_section(on_bins, self._where(query.where), self._columns, query.weight)

    def _where(self, conditions: Mapping[str, Condition]) -> AllOf:
        pairs = zip(self._find(list(conditions), "where"), conditions.values(), strict=True)
        return AllOf(tuple(InBins(c, self._columns[c].select(condition)) for c, condition in pairs))

    def _find(self, names: Sequence[str], field: str) -> tuple[int, ...]:
        for name in names:
            if name not in self._positions:
                near = difflib.get_close_matches(name[:200], self._positions, n=3, cutoff=0)
                raise Refusal(
                    f"`{field}` names {name[:200]!r}, which is not a column of this dataset. "
                    f"The nearest are {', '.join(map(repr, near))}."
                )
        if len(set(names)) < len(names):
            raise Refusal(f"`{field}` names a column twice. List each once.")
        return tuple(self._positions[name] for name in names)
