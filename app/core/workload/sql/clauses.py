"""The clauses of one SELECT, with every name, alias and position replaced by what it stands for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from sqlglot import exp

from app.core.workload.sql.evaluation import evaluate
from app.core.workload.sql.grouping import GroupingSet, grouping_sets
from app.core.workload.sql.language import Builder, Refer, is_aggregate
from app.core.workload.sql.scope import FROM_DATA, Scope, matches
from app.core.workload.sql.syntax import allow_only, bare, invalid, unsupported

MAX_ITEMS = 1_100
_MOST_ROWS = 10**15


@dataclass(frozen=True)
class Item:
    name: str
    alias: str
    value: exp.Expr


@dataclass(frozen=True)
class Clauses:
    """`sets` is None without GROUP BY, and each of `order` is an `Ordered`."""

    items: list[Item]
    where: exp.Expr | None
    keys: list[Item]
    sets: list[GroupingSet] | None
    having: exp.Expr | None
    qualify: exp.Expr | None
    order: list[exp.Expr]
    is_distinct: bool
    limit: int | None
    offset: int | None

    @property
    def after_grouping(self) -> Iterator[exp.Expr]:
        nodes = (*(item.value for item in self.items), self.having, self.qualify, *self.order)
        return (node for node in nodes if node is not None)

    @property
    def is_grouped(self) -> bool:
        has_aggregate = any(is_aggregate(n) for node in self.after_grouping for n in node.walk())
        return self.sets is not None or self.having is not None or has_aggregate

    def changed(self, change: Callable[[exp.Expr], exp.Expr]) -> "Clauses":
        def changed_items(items: list[Item]) -> list[Item]:
            return [replace(item, value=change(item.value)) for item in items]

        return replace(
            self,
            items=changed_items(self.items),
            keys=changed_items(self.keys),
            where=self.where and change(self.where),
            having=self.having and change(self.having),
            qualify=self.qualify and change(self.qualify),
            order=list(map(change, self.order)),
        )


class ClauseReader:
    def __init__(self, select: exp.Expr, scope: Scope, builder: Builder, subquery: Refer) -> None:
        self._select, self._scope, self._builder, self._subquery = select, scope, builder, subquery
        self._items: list[Item] = []
        self._keys: list[Item] = []

    def read(self) -> Clauses:
        self._inline_windows()
        for node in self._select.expressions:
            self._items += self._expand(node)
            if len(self._items) > MAX_ITEMS:
                raise invalid(f"The SELECT has more than {MAX_ITEMS:,} items. Split the query.")
        if not self._items:
            raise invalid("The SELECT is empty. Try SELECT COUNT(*) FROM data.")
        arguments = self._select.args
        if (distinct := arguments.get("distinct")) and distinct.args.get("on"):
            raise unsupported("DISTINCT ON", "Use QUALIFY ROW_NUMBER() OVER (…) = 1.")
        sets = self._sets(arguments["group"]) if arguments.get("group") else None
        where, having, qualify = (
            arguments.get(name) and self._build(arguments[name].this)
            for name in ("where", "having", "qualify")
        )
        order = self._order(arguments["order"]) if arguments.get("order") else []
        limit, offset = self._row_count("limit"), self._row_count("offset")
        return Clauses(
            self._items,
            where,
            self._keys,
            sets,
            having,
            qualify,
            order,
            bool(distinct),
            limit,
            offset,
        )

    def _build(self, node: exp.Expr) -> exp.Expr:
        return self._builder.build(node, self._refer)

    def _refer(self, node: exp.Expr) -> exp.Expr:
        """A column outranks an alias."""
        if not isinstance(node, exp.Column):
            return self._subquery(node)
        if not self._scope.has(node) and (item := self._aliased(node)):
            return item.value
        return self._scope.values[self._scope.position(node)]

    def _aliased(self, node: exp.Expr) -> Item | None:
        if not isinstance(node, exp.Column) or node.table or not node.name:
            return None
        found = [self._items[at] for at in matches(node.this, [i.alias for i in self._items])]
        if any(item.value != found[0].value for item in found):
            raise invalid(f"Several items have the alias {node.name!r}. Rename one.")
        return found[0] if found else None

    def _expand(self, node: exp.Expr) -> list[Item]:
        if isinstance(node, exp.Star) or (isinstance(node, exp.Column) and node.is_star):
            allow_only(node.this or node, set(), "List the columns.")
            self._scope.check_table(node)
            if not self._scope.names:
                raise invalid(f"The SQL has no FROM. {FROM_DATA}")
            pairs = zip(self._scope.names, self._scope.values, strict=True)
            return [Item(name, "", self._builder.copy(value)) for name, value in pairs]
        written = bare(node.unalias())
        name = node.alias or self._name(written)
        return [Item(name, node.alias, self._build(written))]

    def _name(self, node: exp.Expr) -> str:
        """As PostgreSQL does, a function's value is called after the function."""
        if isinstance(node, exp.Column) and self._scope.has(node):
            return self._scope.names[self._scope.position(node)]
        while isinstance(node, exp.Filter | exp.Window | exp.WithinGroup):
            node = node.this
        if isinstance(node, exp.Anonymous):
            return node.name.lower()
        return node.sql_name().lower() if isinstance(node, exp.AggFunc) else _text(node)

    def _at_position(self, node: exp.Expr, clause: str) -> Item | None:
        if not isinstance(node, exp.Literal) or node.is_string:
            return None
        positions = {str(at): item for at, item in enumerate(self._items, start=1)}
        if node.name not in positions:
            raise invalid(
                f"{clause} {node.name} names no selected item. Use 1 to {len(self._items)}."
            )
        return positions[node.name]

    def _sets(self, group: exp.Group) -> list[GroupingSet]:
        if group.args.get("all") and not group.expressions:
            plain = (item for item in self._items if not item.value.find(exp.AggFunc, exp.Window))
            return [tuple(dict.fromkeys(map(self._key_number, plain)))]

        def number(node: exp.Expr) -> int:
            name = _text(node)
            return self._key_number(
                self._at_position(node, "GROUP BY") or Item(name, "", self._build(node))
            )

        return grouping_sets(group, number)

    def _key_number(self, key: Item) -> int:
        if key.value.find(exp.AggFunc):
            raise unsupported("Grouping by an aggregate", "Group by it in a wrapping SELECT.")
        values = [key.value for key in self._keys]
        if key.value in values:
            return values.index(key.value)
        self._keys.append(next((i for i in self._items if i.value == key.value), key))
        return len(values)

    def _order(self, order: exp.Order) -> list[exp.Expr]:
        allow_only(order, {"expressions"}, "Write ORDER BY.")
        terms: list[exp.Expr] = []
        for term in order.expressions:
            allow_only(term, {"this", "desc", "nulls_first"}, "Write ORDER BY.")
            node = bare(term.this)
            item = self._at_position(node, "ORDER BY") or self._aliased(node) or self._named(node)
            value = self._builder.copy(item.value) if item else self._build(node)
            terms.append(exp.Ordered(**(term.args | {"this": value})))
        return terms

    def _named(self, node: exp.Expr) -> Item | None:
        """An item by the name that it got for want of an alias, as in ORDER BY count."""
        if not isinstance(node, exp.Column) or node.table or self._scope.has(node):
            return None
        found = matches(node.this, [item.name for item in self._items])
        return self._items[found[0]] if len(found) == 1 else None

    def _row_count(self, name: str) -> int | None:
        if (clause := self._select.args.get(name)) is None:
            return None
        way_out = f"{name.upper()} takes a whole number of rows."
        allow_only(clause, {"expression", "count", "direction", "limit_options"}, way_out)
        if options := clause.args.get("limit_options"):
            allow_only(options, {"rows"}, way_out)
        node = clause.args.get("expression") or clause.args.get("count") or exp.convert(1)
        if isinstance(node, exp.Null) or (
            isinstance(node, exp.Column) and node.name.upper() == "ALL"
        ):
            return None

        def refuse(_: exp.Expr) -> exp.Expr:
            raise invalid(way_out)

        count = evaluate(self._builder.build(node, refuse), {})
        if type(count) is not int or count < 0:
            raise invalid(way_out)
        return min(count, _MOST_ROWS)

    def _inline_windows(self) -> None:
        """Writes out each `OVER name` from the WINDOW clause."""
        defined = {w.name.casefold(): w for w in self._select.args.get("windows") or ()}
        for window in list(self._select.find_all(exp.Window)):
            if (name := window.args.get("alias")) and window.arg_key != "windows":
                if (known := defined.get(name.name.casefold())) is None or known.args.get("alias"):
                    continue
                self._builder.count(sum(1 for _ in known.walk()))
                window.set("alias", None)
                for part, value in known.copy().args.items():
                    if part != "this" and value and not window.args.get(part):
                        window.set(part, value)


def _text(node: exp.Expr) -> str:
    return node.sql(comments=False)[:200]
