"""Splits a statement into aggregations of the table, and an outer query on their small tables.

Selects that only rename, compute or filter rows are folded into the aggregation that reads them.
The outer query is built anew, and has none of the statement's own names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from app.core.columns import PERIOD, Column, Unstored
from app.core.workload.sql.aggregation import (
    SUBQUERIES,
    Aggregation,
    both,
    check_of_rows,
    is_column,
    is_never,
    measure_of,
)
from app.core.workload.sql.clauses import ClauseReader, Clauses, Item
from app.core.workload.sql.language import Builder, is_aggregate
from app.core.workload.sql.outer import (
    NO_ROWS,
    Outer,
    OuterBuilder,
    Output,
    outer_reference,
    summed_within,
)
from app.core.workload.sql.scope import FROM_DATA, TABLE, Scope, matches, reference
from app.core.workload.sql.syntax import (
    allow_only,
    bounded_depth,
    invalid,
    parse_query,
    unsupported,
)

MAX_SELECTS = 64
_ENDINGS = {"order", "limit", "offset"}
_CLAUSES = {"expressions", "from_", "where", "group", "having", "qualify", "windows", "distinct"}
_ONE_TABLE = (
    f"There is one table, {TABLE}. To set figures side by side, use FILTER (WHERE …), a window or "
    "a subquery that gives one value."
)
_SINGLE_ROWS = "Ask about groups: SELECT team, COUNT(*) FROM data GROUP BY team."


@dataclass(frozen=True)
class Statement:
    """In `outer`, the table `t0` is that of the first aggregation, and so on."""

    aggregations: list[Aggregation]
    outer: Outer
    unstored: Unstored
    nodes: int
    """How many were built, with every name written out."""
    divisions: list[dict[int, exp.Expr]]
    """For each division that `outer` marks, its formula on the rows of each aggregation."""


@dataclass(frozen=True)
class _Rows:
    """The table's own rows that meet `where`, as some expressions of its columns."""

    names: list[str]
    values: list[exp.Expr]
    where: exp.Expr | None = None
    are_people: bool = False
    """Whether DISTINCT has made them one for each person, whatever the period."""


@dataclass(frozen=True)
class _Cte:
    definition: exp.CTE
    earlier: Mapping[str, "_Cte"] = field(repr=False)


def split(
    text: str, columns: Sequence[Column], unstored: Unstored, periods: Sequence[str] = ()
) -> Statement:
    """Reads only the text and the declaration. `periods` gives the order of the periods."""
    with bounded_depth():
        return _Splitter(columns, unstored.beside(columns), periods).split(parse_query(text))


class _Splitter:
    def __init__(
        self, columns: Sequence[Column], unstored: Unstored, periods: Sequence[str]
    ) -> None:
        self._unstored, self._builder = unstored, Builder()
        self._names = [column.name for column in columns] + unstored.names
        self._outer = OuterBuilder(columns, periods if unstored.has_periods else (), self._builder)
        self._aggregations: list[Aggregation] = []
        self._selects = 0
        self._open_subqueries = 0

    def split(self, query: exp.Expr) -> Statement:
        outer = self._as_outer(self._query(query, {}))
        outer = _with_distinct_names(outer)
        nodes, divisions = self._builder.nodes, self._outer.divisions
        return Statement(self._aggregations, outer, self._unstored, nodes, divisions)

    def _as_outer(self, relation: _Rows | Outer) -> Outer:
        if isinstance(relation, _Rows):
            raise unsupported("A SELECT of single rows, with no aggregate,", _SINGLE_ROWS)
        return relation

    def _query(self, node: exp.Expr, ctes: Mapping[str, _Cte]) -> _Rows | Outer:
        self._selects += 1
        if self._selects > MAX_SELECTS:
            raise invalid(f"The SQL has more than {MAX_SELECTS} selects, counting each use of one.")
        if named := node.args.get("with_"):
            allow_only(named, {"expressions"}, "Write each step out.")
            for cte in named.expressions:
                ctes = {**ctes, cte.alias.casefold(): _Cte(cte, ctes)}
        first = len(self._aggregations)
        if isinstance(node, exp.Select):
            allow_only(node, {*_CLAUSES, *_ENDINGS, "with_"}, _ONE_TABLE)
            return self._select(node, *self._from(node, ctes), ctes, first)
        if isinstance(node, exp.Subquery):
            allow_only(node, {"this", "alias", "with_", *_ENDINGS}, _ONE_TABLE)
            inner = self._query(node.this, ctes)
        elif isinstance(node, exp.SetOperation):
            allow_only(node, {"this", "expression", "distinct", "with_", *_ENDINGS}, _ONE_TABLE)
            sides = [self._as_outer(self._query(side, ctes)) for side in (node.left, node.right)]
            inner = self._outer.combined(node, *sides)
        else:
            raise unsupported(node, FROM_DATA)
        if endings := {name: node.args[name].copy() for name in _ENDINGS if node.args.get(name)}:
            select_all = exp.Select(expressions=[exp.Star()], **endings)
            return self._select(select_all, inner, frozenset(), ctes, first)
        return inner

    def _from(
        self, select: exp.Select, ctes: Mapping[str, _Cte]
    ) -> tuple[_Rows | Outer, frozenset[str]]:
        """What a SELECT reads, and the names that it goes by."""
        if not select.args.get("from_"):
            return Outer(None, []), frozenset()
        table = select.args["from_"].this
        if isinstance(table, exp.Subquery):
            return _renamed(self._query(table, ctes), table), frozenset({table.alias.casefold()})
        if not isinstance(table, exp.Table):
            raise unsupported(table, FROM_DATA)
        allow_only(table, {"this", "alias", "db", "catalog"}, _ONE_TABLE)
        if not isinstance(table.this, exp.Identifier):
            raise unsupported(table.this, FROM_DATA)
        name = table.name.casefold()
        relation: _Rows | Outer
        if name in ctes and not table.db:
            cte = ctes[name]
            relation = _renamed(self._query(cte.definition.this, cte.earlier), cte.definition)
        elif name == TABLE:
            relation = _Rows(self._names, [reference(name) for name in self._names])
        else:
            raise invalid(f"There is no table {table.name!r}. {FROM_DATA}")
        # In a subquery, a name that an alias hides would be that of the enclosing select's table.
        is_hidden = bool(table.alias and self._open_subqueries)
        return _renamed(relation, table), frozenset(
            {table.alias.casefold(), "" if is_hidden else name}
        )

    def _select(
        self,
        select: exp.Select,
        source: _Rows | Outer,
        table_names: frozenset[str],
        ctes: Mapping[str, _Cte],
        first: int,
    ) -> _Rows | Outer:
        """The aggregations from number `first` on are those that it reads."""

        def subquery(node: exp.Expr) -> exp.Expr:
            self._open_subqueries += 1
            relation = self._as_outer(self._query(node, ctes))
            self._open_subqueries -= 1
            return self._outer.scalar(relation)

        read = self._aggregations[first:]
        scope = Scope(source.names, source.values, table_names)
        clauses = ClauseReader(select, scope, self._builder, subquery).read()
        if isinstance(source, _Rows):
            clauses = replace(clauses, where=both(source.where, clauses.where))
            if clauses.is_grouped or self._merges_rows(clauses):
                source, clauses = self._aggregate(clauses, source.are_people)
                read = self._aggregations[-1:]
            elif clauses.limit == 0 or is_never(clauses.where):
                source, clauses = self._no_rows(clauses)
            else:
                return self._rows(clauses, source.are_people)
        elif source.query is None and clauses.is_grouped:
            raise invalid(f"The SQL has no FROM. {FROM_DATA}")
        elif clauses.is_grouped:
            for aggregation in read:
                aggregation.is_reaggregated = True
        for aggregation in read:
            for keys in summed_within(source, clauses):
                aggregation.is_summed = True
                aggregation.is_summed_over_periods |= PERIOD not in keys
        if clauses.limit == 0 or (is_never(clauses.where) and not clauses.is_grouped):
            for aggregation in self._aggregations[first:]:
                aggregation.is_read = False
        return self._outer.select(source, clauses)

    def _merges_rows(self, clauses: Clauses) -> bool:
        """DISTINCT merges none if each person has one row, and it names the person."""
        unit = self._unstored.unit
        if (
            unit
            and unit.max_rows == 1
            and any(is_column(i.value, unit.column) for i in clauses.items)
        ):
            return False
        return clauses.is_distinct and clauses.limit != 0

    def _rows(self, clauses: Clauses, are_people: bool) -> _Rows:
        if clauses.limit is not None or clauses.offset or clauses.qualify:
            raise unsupported("Picking single rows, with no aggregate,", _SINGLE_ROWS)
        names, values = [item.name for item in clauses.items], [i.value for i in clauses.items]
        are_people |= clauses.is_distinct and not any(is_column(value, PERIOD) for value in values)
        return _Rows(names, values, clauses.where, are_people)

    def _no_rows(self, clauses: Clauses) -> tuple[Outer, Clauses]:
        """Tools ask for no rows to learn the columns."""

        def column(node: exp.Expr) -> exp.Expr | None:
            if isinstance(node, exp.Column) and not node.table:
                return outer_reference(f"c{self._names.index(node.name)}")
            return None

        outputs = [Output(name, f"c{at}") for at, name in enumerate(self._names)]
        bare = replace(clauses, where=None, order=[], qualify=None)
        changed = bare.changed(lambda node: self._builder.substituted(node, column))
        return Outer(exp.table_(NO_ROWS), outputs), changed

    def _aggregate(self, clauses: Clauses, are_people: bool) -> tuple[Outer, Clauses]:
        """Adds an aggregation. What is left of the SELECT reads its table, and groups nothing."""
        keys, sets = clauses.keys, clauses.sets or [()]
        if not clauses.is_grouped:
            keys = list({item.value: item for item in reversed(clauses.items)}.values())[::-1]
            sets = [tuple(range(len(keys)))]
        values = [key.value for key in keys]
        aggregation = Aggregation(values, [key.name for key in keys], sets, clauses.where)
        rewriter = _GroupedRewriter(aggregation, self._unstored, self._builder)
        items = rewriter.items(clauses.items)
        outer_clauses = replace(
            clauses, items=[], keys=[], sets=None, where=clauses.having, having=None
        )
        outer_clauses = replace(outer_clauses.changed(rewriter.rewritten), items=items)
        for node in aggregation.expressions:
            check_of_rows(node, self._unstored)
        if are_people:
            aggregation.of_people.update(range(len(aggregation.measures)))
        self._aggregations.append(aggregation)
        if not clauses.is_grouped:
            outer_clauses = replace(outer_clauses, is_distinct=False)
        return self._outer.table(len(self._aggregations) - 1, aggregation), outer_clauses


class _GroupedRewriter:
    """Rewrites expressions of groups to read an aggregation's table, and adds its measures."""

    def __init__(self, aggregation: Aggregation, unstored: Unstored, builder: Builder) -> None:
        self._aggregation, self._unstored, self._builder = aggregation, unstored, builder
        self._keys = {key: at for at, key in enumerate(aggregation.keys)}
        self._items: list[Item] = []

    def items(self, items: list[Item]) -> list[Item]:
        """Those that are plain aggregates become the first measures, under their aliases."""
        plain = {
            at: self._measure(item.value, item.alias, is_item=True)
            for at, item in enumerate(items)
            if is_aggregate(item.value)
        }
        values = [plain.get(at) or self.rewritten(item.value) for at, item in enumerate(items)]
        self._items = [replace(i, value=value) for i, value in zip(items, values, strict=True)]
        return self._items

    def rewritten(self, node: exp.Expr) -> exp.Expr:
        return self._builder.substituted(node, self._new)

    def _new(self, node: exp.Expr) -> exp.Expr | None:
        if node in self._keys and (node.find(exp.Column) or node.parent is None):
            return outer_reference(f"k{self._keys[node]}")
        if is_aggregate(node):
            return self._measure(node)
        if isinstance(node, exp.Grouping):
            return self._grouping(node)
        if not isinstance(node, exp.Column):
            return None
        if node.table == SUBQUERIES:
            return node
        # In HAVING and ORDER BY, a column that is not grouped gives way to an alias of its name.
        if found := matches(exp.to_identifier(node.name, False), [i.alias for i in self._items]):
            return self._items[found[0]].value
        raise invalid(f"{node.name!r} is selected but not grouped. Add it to GROUP BY.")

    def _measure(self, call: exp.Expr, alias: str = "", *, is_item: bool = False) -> exp.Expr:
        if isinstance(call, exp.Min | exp.Max | exp.AnyValue):
            # Tools wrap a key in MIN or MAX, which changes nothing.
            key = self._keys.get(call.this)
            if key is not None and all(key in numbers for numbers in self._aggregation.sets):
                return outer_reference(f"k{key}")
            if isinstance(call.this, exp.Literal):
                return call.this.copy()
        measure = measure_of(call, self._unstored, alias)
        number = self._aggregation.number(measure, is_item=is_item)
        if call.find(exp.Distinct):
            self._aggregation.of_people.add(number)
        return outer_reference(f"v{number}")

    def _grouping(self, call: exp.Grouping) -> exp.Expr:
        total: exp.Expr = exp.convert(0)
        for key in call.expressions:
            if key not in self._keys:
                raise invalid("GROUPING takes expressions that are in GROUP BY.")
            doubled = exp.Mul(this=total, expression=exp.convert(2))
            total = exp.Add(this=doubled, expression=outer_reference(f"g{self._keys[key]}"))
        return total


def _with_distinct_names(outer: Outer) -> Outer:
    """A name that comes again is numbered, as in `avg` and `avg_2`."""
    written, given, outputs = set(outer.names), set(), []
    for output in outer.outputs:
        name, number = output.name, 1
        while name in given or (number > 1 and name in written):
            number += 1
            name = f"{output.name}_{number}"
        given.add(name)
        outputs.append(replace(output, name=name))
    return replace(outer, outputs=outputs)


def _renamed(relation: _Rows | Outer, named: exp.Expr) -> _Rows | Outer:
    """With the column names that follow an alias, as in `t(a, b)`."""
    given = named.alias_column_names
    if len(given) > len(relation.names):
        raise invalid(f"{named.alias!r} is given more column names than it has columns.")
    names = [*given, *relation.names[len(given) :]]
    if isinstance(relation, _Rows):
        return replace(relation, names=names)
    outputs = [replace(o, name=name) for o, name in zip(relation.outputs, names, strict=True)]
    return replace(relation, outputs=outputs)
