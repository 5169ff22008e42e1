"""GROUP BY, expanded to its grouping sets."""

from itertools import chain, product

from sqlglot import exp

from app.core.workload.sql.scope import Scope, matches
from app.core.workload.sql.syntax import allow_only, bare, invalid, unsupported

MAX_GROUPING_SETS = 256
_WAY_OUT = "GROUP BY takes columns, their aliases or positions, ROLLUP(…) and CUBE(…)."

GroupingSet = tuple[int, ...]


def grouping_sets(select: exp.Select, scope: Scope) -> list[GroupingSet]:
    """The columns of each grouping set, finest first, in the order of the SQL standard."""
    group = select.args.get("group")
    if group is None:
        return [()]
    if group.args.get("all") is False:
        raise unsupported("GROUP BY DISTINCT", _WAY_OUT)
    allow_only(group, {"expressions"}, _WAY_OUT)
    if not group.expressions:
        raise invalid(f"GROUP BY is empty. {_WAY_OUT}")
    sets: list[GroupingSet] = [()]
    for element in group.expressions:
        choices = _choices(element, select, scope)
        _check_count(len(sets) * len(choices))
        sets = [_union([left, right]) for left, right in product(sets, choices)]
    return sets


def _choices(element: exp.Expr, select: exp.Select, scope: Scope) -> list[GroupingSet]:
    if not isinstance(element, exp.Rollup | exp.Cube):
        return [_columns(element, select, scope)]
    units = [_columns(unit, select, scope) for unit in element.expressions]
    if isinstance(element, exp.Rollup):
        _check_count(len(units) + 1)
        return [_union(units[:kept]) for kept in range(len(units), -1, -1)]
    _check_count(2 ** len(units))
    return [_union(list(kept)) for kept in product(*((unit, ()) for unit in units))]


def _columns(unit: exp.Expr, select: exp.Select, scope: Scope) -> GroupingSet:
    parts = unit.expressions if isinstance(unit, exp.Tuple) else [unit]
    return tuple(scope.position(_referent(bare(part), select, scope), _WAY_OUT) for part in parts)


def _referent(node: exp.Expr, select: exp.Select, scope: Scope) -> exp.Expr:
    """The selected item that a position or an alias stands for. A column outranks an alias."""
    items: list[exp.Expr] = select.expressions
    if isinstance(node, exp.Literal) and not node.is_string:
        positions = {str(at): item for at, item in enumerate(items, start=1)}
        if node.name not in positions:
            raise invalid(f"GROUP BY {node.name} names no selected item. Use 1 to {len(items)}.")
        return _groupable(positions[node.name])
    if isinstance(node, exp.Column) and not node.table and not scope.candidates(node):
        found = matches(node.this, [item.alias for item in items])
        if len(found) > 1:
            raise invalid(f"Several items have the alias {node.name!r}. Rename one.")
        if found:
            return _groupable(items[found[0]])
    return node


def _groupable(item: exp.Expr) -> exp.Expr:
    node = bare(item.unalias())
    if isinstance(node, exp.AggFunc):
        raise unsupported("Grouping by an aggregate", _WAY_OUT)
    return node


def _union(sets: list[GroupingSet]) -> GroupingSet:
    return tuple(dict.fromkeys(chain.from_iterable(sets)))


def _check_count(count: int) -> None:
    if count > MAX_GROUPING_SETS:
        raise invalid(
            f"GROUP BY makes more than {MAX_GROUPING_SETS} grouping sets. "
            "Put fewer columns in ROLLUP and CUBE."
        )
