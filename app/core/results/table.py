"""From a split statement and what is known, to a table like a database's reply."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlglot import exp

from app.core.columns import PERIOD, Column
from app.core.results.dialect import engine_text
from app.core.results.engine import Field, OuterQuery
from app.core.results.estimates import Figure, Group, has_rows
from app.core.results.groups import GroupReader, KnownPeriod, Table
from app.core.results.intervals import Formula
from app.core.results.parts import Ends, Parts
from app.core.workload.sql.aggregation import Measure
from app.core.workload.sql.declared import SqlType, key_type, type_of, value_type
from app.core.workload.sql.outer import DIVISION, NO_ROWS, ROW, Output, outer_reference
from app.core.workload.sql.scalars import Scalar, text_of
from app.core.workload.sql.spellings import case
from app.core.workload.sql.statement import Statement
from app.core.workload.sql.syntax import bounded_depth

MAX_INTERVAL_STEPS = 2_000_000
_ROUNDING = 1e-6
_KEEP_WHOLE = (exp.Add, exp.Sub, exp.Mul, exp.Neg, exp.Abs, exp.Coalesce, exp.Least, exp.Greatest)

Engine = Callable[[OuterQuery], list[Field]]


@dataclass(frozen=True)
class Result:
    """`low` and `high` have the shape of `rows`."""

    columns: list[dict[str, str]]
    rows: list[tuple[Any, ...]]
    low: list[tuple[float | None, ...]]
    high: list[tuple[float | None, ...]]
    notes: list[str]


def spans_periods(statement: Statement) -> bool:
    names = (aggregation.names(PERIOD) for aggregation in statement.aggregations)
    return statement.unstored.has_periods and any(names)


def result_of(
    statement: Statement,
    columns: Sequence[Column],
    periods: Sequence[KnownPeriod],
    confidence: float,
    engine: Engine,
) -> Result:
    """`periods` has just one, unless the statement `spans_periods`."""
    reader = GroupReader(columns, statement.unstored, periods, spans_periods(statement))
    with bounded_depth():
        return _Results(statement, columns, reader, confidence).result(engine)


class _Results:
    def __init__(
        self,
        statement: Statement,
        columns: Sequence[Column],
        reader: GroupReader,
        confidence: float,
    ) -> None:
        self._statement, self._reader, self._confidence = statement, reader, confidence
        self._columns = {column.name: column for column in columns}
        self._tables = [reader.table(each, confidence) for each in statement.aggregations]
        self._parts = [
            Parts(table, f"t{number}", self._values(table), reader)
            for number, table in enumerate(self._tables)
        ]
        self._origins = [
            (n, group) for n, table in enumerate(self._tables) for group in table.shown
        ]
        self._steps = 0

    def result(self, engine: Engine) -> Result:
        outer = self._statement.outer
        assert outer.query is not None
        query = outer.query.copy()
        inputs = self._inputs(query) | self._correct_divisions(query)
        *fields, origins = engine(OuterQuery(engine_text(query), inputs))
        pairs = list(zip(outer.outputs, fields, strict=True))
        limits = [list(self._limits(output, field, origins.values)) for output, field in pairs]
        low, high = (
            list(zip(*([ends and ends[end] for ends in column] for column in limits), strict=True))
            for end in (0, 1)
        )
        return Result(
            [{"name": output.name, "type": field.type} for output, field in pairs],
            list(zip(*(field.values for field in fields), strict=True)),
            low,
            high,
            list(self._reader.notes),
        )

    def _inputs(self, query: exp.Expr) -> dict[str, list[Field]]:
        inputs, first_row = {}, 0
        for number, table in enumerate(self._tables):
            rows = Field(ROW, "integer", list(range(first_row, first_row + len(table.shown))))
            inputs[f"t{number}"] = [rows, *self._keys(table), *self._measures(self._parts[number])]
            first_row += len(table.shown)
        read = {table.name for table in query.find_all(exp.Table)}
        types = [*map(value_type, self._columns.values()), *["text"] * 2]  # and the unstored
        inputs[NO_ROWS] = [Field(f"c{at}", kind, []) for at, kind in enumerate(types)]
        return {name: fields for name, fields in inputs.items() if name in read}

    def _correct_divisions(self, query: exp.Expr) -> dict[str, list[Field]]:
        """Has the query look up the ratios that plain division gets wrong, in these tables."""
        inputs = {}
        rows = {origin: row for row, origin in enumerate(self._origins)}
        for node in [each for each in query.find_all(exp.Div) if DIVISION in each.meta]:
            corrections = {
                rows[number, group]: value
                for number, formula in self._statement.divisions[node.meta[DIVISION]].items()
                if (ratio := self._parts[number].ratio(formula))
                for group, value in ratio.corrections().items()
            }
            if corrections:
                name = f"x{node.meta[DIVISION]}"
                inputs[name] = [
                    Field(ROW, "integer", list(corrections)),
                    Field("ratio", "number", list(corrections.values())),
                ]
                is_this_row = exp.column(ROW, name).eq(outer_reference(ROW))
                is_listed = exp.Exists(this=exp.select(ROW).from_(name).where(is_this_row))
                looked_up = exp.select("ratio").from_(name).where(is_this_row).subquery()
                node.replace(case(is_listed, looked_up, node.copy()))
        return inputs

    def _keys(self, table: Table) -> Iterator[Field]:
        aggregation, groups = table.aggregation, list(table.figures)
        if not groups and not all(isinstance(key, exp.Column) for key in aggregation.keys):
            groups = self._reader.possible_groups(aggregation)
        for at, key in enumerate(aggregation.keys):
            kind = self._key_type(key, [group.keys[at] for group in groups])
            yield Field(f"k{at}", kind, [_plain(group.keys[at], kind) for group in table.shown])
            totalled = [int(at not in aggregation.sets[group.set]) for group in table.shown]
            yield Field(f"g{at}", "integer", totalled)

    def _key_type(self, key: exp.Expr, values: list[Scalar]) -> SqlType:
        if isinstance(key, exp.Column) and key.name in self._columns:
            return key_type(self._columns[key.name])
        return type_of(values) or "text"

    def _values(self, table: Table) -> dict[Group, list[float | None]]:
        """Those of the groups that are shown."""
        kinds = [
            (measure, self._has_whole_values(measure)) for measure in table.aggregation.measures
        ]
        return {
            group: [
                _value(*kind, figure)
                for kind, figure in zip(kinds, table.figures[group], strict=False)
            ]
            for group in table.shown
        }

    def _measures(self, parts: Parts) -> Iterator[Field]:
        for at, measure in enumerate(parts.table.aggregation.measures):
            kind = "integer" if self._has_whole_values(measure) else "number"
            yield Field(f"v{at}", kind, [values[at] for values in parts.shown.values()])

    def _has_whole_values(self, measure: Measure) -> bool:
        return measure.kind == "count" or (
            measure.kind == "sum" and self._is_whole(measure.argument)
        )

    def _is_whole(self, node: exp.Expr) -> bool:
        match node:
            case exp.Column():
                column = self._columns.get(node.name)
                return column is not None and value_type(column) in ("integer", "boolean")
            case exp.Case():
                values = [branch.args["true"] for branch in node.args["ifs"]]
                return all(map(self._is_whole, [*values, node.args.get("default") or exp.Null()]))
            case exp.Cast():
                return node.to.is_type("bigint")
            case _ if isinstance(node, _KEEP_WHOLE):
                return all(map(self._is_whole, node.iter_expressions()))
        is_truth = isinstance(node, exp.Predicate | exp.Connector | exp.Not | exp.Boolean)
        return is_truth or node.is_int or isinstance(node, exp.Null)

    def _limits(
        self, output: Output, field: Field, origins: Sequence[int | None]
    ) -> Iterator[Ends | None]:
        formulas: dict[int, Formula] = {}
        for value, origin in zip(field.values, origins, strict=True):
            if value is None or origin is None or field.type not in ("integer", "number"):
                yield None
                continue
            number, group = self._origins[origin]
            if number not in formulas:
                node = output.formulas.get(number, exp.Placeholder())
                formulas[number] = Formula(node, number, self._parts, self._confidence)
            limits = self._within_budget(formulas[number], group)
            yield limits and _around(value, limits)

    def _within_budget(self, formula: Formula, group: Group) -> Ends | None:
        self._steps += formula.size
        if self._steps <= MAX_INTERVAL_STEPS:
            return formula.limits(group)
        self._reader.notes["The result is too large for every figure to have an interval."] = None
        return None


def _value(measure: Measure, is_whole: bool, figure: Figure) -> float | None:
    """As in a database, the sum of no rows is null."""
    if figure.value is None or (measure.kind == "sum" and not has_rows(figure)):
        return None
    return round(figure.value) if is_whole else figure.value


def _around(value: float, limits: Ends) -> Ends:
    """Stretched to hold the value. A whole figure's true value is whole too."""
    low, high = limits
    if isinstance(value, int):
        low, high = math.ceil(low - _ROUNDING), math.floor(high + _ROUNDING)
    return min(low, value), max(high, value)


def _plain(value: Any, kind: SqlType) -> Any:
    if value is None or kind == "boolean":
        return value
    if isinstance(value, datetime) or kind == "text":
        return text_of(value)
    return int(value) if kind == "integer" else float(value)
