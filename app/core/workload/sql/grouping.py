"""GROUP BY, expanded to its grouping sets."""

from collections.abc import Callable
from itertools import chain, product

from sqlglot import exp

from app.core.workload.sql.syntax import allow_only, bare, invalid, unsupported

MAX_GROUPING_SETS = 256
_WAY_OUT = "GROUP BY takes expressions, their aliases or positions, ROLLUP, CUBE and GROUPING SETS."

GroupingSet = tuple[int, ...]
NumberKey = Callable[[exp.Expr], int]


def grouping_sets(group: exp.Group, number: NumberKey) -> list[GroupingSet]:
    """The numbers of each set's keys, finest first, in the order of the SQL standard."""
    if group.args.get("all") is False:
        raise unsupported("GROUP BY DISTINCT", _WAY_OUT)
    allow_only(group, {"expressions", "rollup", "cube"}, _WAY_OUT)
    elements = group.expressions
    if not elements:
        raise invalid(f"GROUP BY is empty. {_WAY_OUT}")
    for suffix in (*group.args.get("rollup", ()), *group.args.get("cube", ())):  # WITH ROLLUP
        elements = [type(suffix)(expressions=elements)]
    sets: list[GroupingSet] = [()]
    for element in elements:
        choices = _choices(element, number)
        _check_count(len(sets) * len(choices))
        sets = [_union([left, right]) for left, right in product(sets, choices)]
    return sets


def _choices(element: exp.Expr, number: NumberKey) -> list[GroupingSet]:
    if isinstance(element, exp.GroupingSets):
        listed: list[GroupingSet] = []
        for member in element.expressions:
            listed += _choices(member, number)
            _check_count(len(listed))
        return listed
    if not isinstance(element, exp.Rollup | exp.Cube):
        return [_keys(element, number)]
    units = [_keys(unit, number) for unit in element.expressions]
    if isinstance(element, exp.Rollup):
        _check_count(len(units) + 1)
        return [_union(units[:kept]) for kept in range(len(units), -1, -1)]
    _check_count(2 ** len(units))
    return [_union(list(kept)) for kept in product(*((unit, ()) for unit in units))]


def _keys(unit: exp.Expr, number: NumberKey) -> GroupingSet:
    parts = unit.expressions if isinstance(unit, exp.Tuple) else [unit]
    return tuple(number(bare(part)) for part in parts)


def _union(sets: list[GroupingSet]) -> GroupingSet:
    return tuple(dict.fromkeys(chain.from_iterable(sets)))


def _check_count(count: int) -> None:
    if count > MAX_GROUPING_SETS:
        raise invalid(
            f"GROUP BY makes more than {MAX_GROUPING_SETS} grouping sets. "
            "Put fewer columns in ROLLUP and CUBE."
        )
