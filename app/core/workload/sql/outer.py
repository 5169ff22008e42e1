"""Builds the outer query, and notes how each of its columns follows from the aggregations.

Every relation has the columns `c0…`, and `r`: the number of the aggregation's row that each of its
rows came from, or null once rows have been merged.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from app.core.columns import PERIOD, Column
from app.core.workload.limits import Allowance
from app.core.workload.sql.aggregation import SUBQUERIES, Aggregation
from app.core.workload.sql.clauses import Clauses
from app.core.workload.sql.comparisons import compared_column, truths
from app.core.workload.sql.declared import is_coded, key_type, keys_of
from app.core.workload.sql.language import (
    Builder,
    is_aggregate,
    is_constant,
    nodes_outside_subqueries,
)
from app.core.workload.sql.scalars import Scalar, text_of
from app.core.workload.sql.scope import reference
from app.core.workload.sql.source import SourceTable
from app.core.workload.sql.syntax import invalid

NO_ROWS = "no_rows"
"""An empty table with the dataset's columns, as `c0…`."""
ROW = "r"
DIVISION = "division"
"""In a node's `meta`, its number among a statement's divisions."""
_SOURCE = "s"


@dataclass(frozen=True)
class Output:
    """One column of a relation.

    `formulas` gives it, for the rows that came from each aggregation, in terms of the columns of
    the aggregations' tables. `key_of` names the declared column whose keys it holds, if any.
    """

    name: str
    column: str
    formulas: Mapping[int, exp.Expr] = field(default_factory=dict)
    key_of: str | None = None


@dataclass(frozen=True)
class Outer:
    """`tables` are the aggregations that its rows came from. It `is_whole` if it has them all."""

    query: exp.Expr | None
    outputs: list[Output]
    tables: tuple[int, ...] = ()
    is_whole: bool = False
    is_one_row: bool = False

    @property
    def names(self) -> list[str]:
        return [output.name for output in self.outputs]

    @property
    def values(self) -> list[exp.Expr]:
        return [outer_reference(output.column) for output in self.outputs]


def outer_reference(column: str) -> exp.Expr:
    return reference(column, _SOURCE)


class OuterBuilder:
    def __init__(self, columns: Sequence[Column], periods: Sequence[str], builder: Builder) -> None:
        self._columns = {column.name: column for column in columns}
        self._source, self._periods, self._builder = (
            SourceTable(columns, Allowance()),
            periods,
            builder,
        )
        self._scalars: list[Outer] = []
        self.divisions: list[dict[int, exp.Expr]] = []

    def table(self, number: int, aggregation: Aggregation) -> Outer:
        def output(name: str, key_of: str | None = None) -> Output:
            return Output(name, name, {number: reference(name, f"t{number}")}, key_of)

        keys = list(enumerate(aggregation.keys))
        outputs = [
            *(output(f"k{at}", k.name if isinstance(k, exp.Column) else None) for at, k in keys),
            *(output(f"g{at}") for at, _ in keys),
            *(output(f"v{at}") for at in range(len(aggregation.measures))),
        ]
        is_whole = len(aggregation.sets) == 1
        return Outer(exp.table_(f"t{number}"), outputs, (number,), is_whole, is_whole and not keys)

    def scalar(self, relation: Outer) -> exp.Expr:
        """What stands for a subquery in an expression."""
        if len(relation.outputs) != 1:
            raise invalid("A subquery in an expression must select one value.")
        self._scalars.append(relation)
        return reference(str(len(self._scalars) - 1), SUBQUERIES)

    def combined(self, operation: exp.SetOperation, left: Outer, right: Outer) -> Outer:
        if len(left.outputs) != len(right.outputs):
            raise invalid(f"Both sides of {operation.key.upper()} must have as many columns.")
        keeps_rows = isinstance(operation, exp.Union) and not operation.args.get("distinct")
        first, second = (_reading(side, side.values, keeps_rows) for side in (left, right))
        query = type(operation)(this=first, expression=second, distinct=operation.args["distinct"])
        outputs = [
            Output(a.name, a.column, {**a.formulas, **b.formulas}, _same(a.key_of, b.key_of))
            for a, b in zip(left.outputs, right.outputs, strict=True)
        ]
        return Outer(query, outputs, (*left.tables, *right.tables) if keeps_rows else ())

    def select(self, source: Outer, clauses: Clauses) -> Outer:
        known = {output.column: output for output in source.outputs}
        keeps_rows = bool(source.tables) and not (clauses.is_grouped or clauses.is_distinct)
        tables = source.tables if keeps_rows else ()
        sees_all = source.is_whole and clauses.where is None
        outputs = []
        for at, item in enumerate(clauses.items):
            formulas = {
                t: self._formula(item.value, known, t, sees_all, self._builder) for t in tables
            }
            outputs.append(Output(item.name, f"c{at}", formulas, _key_of(item.value, known)))

        emitted = clauses.changed(lambda node: self._emitted(node, known))
        query = _reading(source, [item.value for item in emitted.items], keeps_rows)
        order = [term for term in emitted.order if not is_constant(term)]
        if keeps_rows and isinstance(source.query, exp.Table):
            order.append(exp.Ordered(this=outer_reference(ROW), nulls_first=False))
        parts = {
            "where": emitted.where and exp.Where(this=emitted.where),
            "group": _group(emitted),
            "having": emitted.having and exp.Having(this=emitted.having),
            "qualify": emitted.qualify and exp.Qualify(this=emitted.qualify),
            "distinct": exp.Distinct() if clauses.is_distinct else None,
            "order": exp.Order(expressions=order) if order else None,
            "limit": None
            if clauses.limit is None
            else exp.Limit(expression=exp.convert(clauses.limit)),
            "offset": exp.Offset(expression=exp.convert(clauses.offset))
            if clauses.offset
            else None,
        }
        for name, part in parts.items():
            query.set(name, part)
        self._mark_divisions(query, source.tables, known, sees_all, clauses.is_grouped)
        is_whole = (
            sees_all and keeps_rows and not any(map(parts.get, ("qualify", "limit", "offset")))
        )
        return Outer(query, outputs, tables, is_whole, is_whole and source.is_one_row)

    def _mark_divisions(
        self,
        query: exp.Select,
        tables: Sequence[int],
        known: Mapping[str, Output],
        sees_all: bool,
        is_grouped: bool,
    ) -> None:
        """Those that are worked out on one of an aggregation's rows at a time."""
        for node in nodes_outside_subqueries(query):
            if not isinstance(node, exp.Div) or any(
                side.find(exp.Subquery, exp.Div) for side in (node.left, node.right)
            ):
                continue
            if is_grouped and not any(map(is_aggregate, _ancestors(node))):
                continue
            node.meta[DIVISION] = len(self.divisions)
            formulas = {t: self._formula(node, known, t, sees_all, Builder()) for t in tables}
            self.divisions.append(formulas)

    def _formula(
        self,
        node: exp.Expr,
        known: Mapping[str, Output],
        table: int,
        sees_all: bool,
        builder: Builder,
    ) -> exp.Expr:
        """A placeholder stands for whatever cannot be followed back."""

        def new(part: exp.Expr) -> exp.Expr | None:
            if isinstance(part, exp.Window) and not sees_all:
                return exp.Placeholder()
            if not isinstance(part, exp.Column):
                return None
            if part.table == _SOURCE:
                return known[part.name].formulas.get(table, exp.Placeholder())
            scalar = self._scalars[int(part.name)]
            formula = scalar.is_one_row and scalar.outputs[0].formulas[scalar.tables[0]]
            return formula or exp.Placeholder()

        return builder.substituted(node, new)

    def _emitted(self, node: exp.Expr, known: Mapping[str, Output]) -> exp.Expr:
        """With subqueries written out, and keys compared and sorted as their columns are."""

        def new(part: exp.Expr) -> exp.Expr | None:
            if isinstance(part, exp.Column) and part.table == SUBQUERIES:
                scalar = self._scalars[int(part.name)]
                value = _reading(scalar, scalar.values, False)
                value.set("expressions", value.expressions[:1])
                return exp.Subquery(this=value)
            if isinstance(part, exp.Ordered) and (
                ranked := self._ranked(_key_of(part.this, known))
            ):
                listed = exp.Array(expressions=list(map(_literal, ranked)))
                place = exp.Anonymous(this="list_position", expressions=[listed, part.this.copy()])
                return exp.Ordered(**(part.args | {"this": place}))
            if (key := compared_column(part)) and not isinstance(part, exp.Is):
                column = self._columns.get(_key_of(key, known) or "")
                return self._compared(part, key, column) if column and is_coded(column) else None
            return None

        return self._builder.substituted(node, new)

    def _ranked(self, name: str | None) -> Sequence[Scalar]:
        """A column's keys in their order, if that is not the order of the keys themselves."""
        if (column := self._columns.get(name or "")) is None:
            return self._periods if name == PERIOD else ()
        if key_type(column) != "text" or not column.is_ordered:
            return ()
        self._builder.count(column.size)
        return keys_of(column)[: column.value_bins]

    def _compared(self, test: exp.Expr, key: exp.Expr, column: Column) -> exp.Expr | None:
        named = test.transform(lambda n: reference(column.name) if isinstance(n, exp.Column) else n)
        if (found := truths(named, self._source)) is None:
            return None
        self._builder.count(column.size)
        keys, ifs = keys_of(column), []
        for outcome in (True, False):
            listed = [_literal(keys[bin]) for bin in found.where(outcome).nonzero()[0]]
            is_listed = exp.In(this=key.copy(), expressions=listed or [exp.Null()])
            ifs.append(exp.If(this=is_listed, true=exp.convert(outcome)))
        return exp.Case(ifs=ifs)


def summed_within(source: Outer, clauses: Clauses) -> Iterator[set[str | None]]:
    """For each sum or average of several rows, the columns whose keys those rows share."""
    known = {output.column: output for output in source.outputs}
    for node in (
        part for clause in clauses.after_grouping for part in clause.find_all(exp.Sum, exp.Avg)
    ):
        call = node.parent if isinstance(node.parent, exp.Filter) else node
        if isinstance(window := call.parent, exp.Window):
            yield {_key_of(key, known) for key in window.args.get("partition_by") or ()}
        else:
            for numbers in clauses.sets or [()]:
                yield {_key_of(clauses.keys[at].value, known) for at in numbers}


def _reading(source: Outer, values: Sequence[exp.Expr], keeps_rows: bool) -> exp.Select:
    row = outer_reference(ROW) if keeps_rows else exp.cast(exp.Null(), "BIGINT")
    items = [exp.alias_(value, f"c{at}") for at, value in enumerate(values)]
    select = exp.Select(expressions=[*items, exp.alias_(row, ROW)])
    if source.query is not None:
        query = source.query.copy()
        table = query if isinstance(query, exp.Table) else exp.Subquery(this=query)
        table.set("alias", exp.TableAlias(this=exp.to_identifier(_SOURCE)))
        select.set("from_", exp.From(this=table))
    return select


def _group(clauses: Clauses) -> exp.Expr | None:
    if clauses.sets is None:
        return None
    keys = [key.value for key in clauses.keys]
    sets = [
        exp.Tuple(expressions=[keys[at].copy() for at in numbers if not is_constant(keys[at])])
        for numbers in clauses.sets
    ]
    return exp.Group(expressions=[exp.GroupingSets(expressions=sets)])


def _key_of(node: exp.Expr, known: Mapping[str, Output]) -> str | None:
    is_passed_on = isinstance(node, exp.Column) and node.table == _SOURCE
    return known[node.name].key_of if is_passed_on else None


def _ancestors(node: exp.Expr) -> Iterator[exp.Expr]:
    while node.parent is not None:
        yield (node := node.parent)


def _same(left: str | None, right: str | None) -> str | None:
    return left if left == right else None


def _literal(value: Scalar) -> exp.Expr:
    if isinstance(value, bool | int | float):
        return exp.convert(value)
    return exp.Literal.string(text_of(value))
