"""WHERE, compiled to sets of bins under SQL's three-valued logic.

A condition is true, false or unknown for a row, and WHERE keeps the rows for which it is true.
NOT swaps true with false and leaves unknown alone. So each node is compiled for the outcome that
is wanted of it, and no complement of a whole condition is ever taken.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from sqlglot import exp

from app.core.arrays import Bools, Ints
from app.core.workload.selection import AllOf, AnyOf, InBins, Predicate
from app.core.workload.sql.cells import tabulate
from app.core.workload.sql.comparisons import truths
from app.core.workload.sql.source import SourceTable
from app.core.workload.sql.syntax import invalid

_NO_ROW = AnyOf()
_EVERY_ROW = AllOf()


def rows_where(node: exp.Expr, source: SourceTable, outcome: bool = True) -> Predicate:
    """The rows for which `node` has the given outcome. Unknown is neither true nor false."""
    while isinstance(node, exp.Not | exp.Paren):
        outcome ^= isinstance(node, exp.Not)
        node = node.this
    if isinstance(node, exp.And | exp.Or):
        parts = (rows_where(part, source, outcome) for part in node.flatten(unnest=False))
        return _joined(parts, every=isinstance(node, exp.And) == outcome)
    if isinstance(node, exp.Between) and node.find(exp.Null):
        sides = (exp.GTE, node.args["low"]), (exp.LTE, node.args["high"])
        bounds = (kind(this=node.this.copy(), expression=end.copy()) for kind, end in sides)
        return _joined((rows_where(bound, source, outcome) for bound in bounds), every=outcome)
    if found := truths(node, source):
        is_never = not isinstance(node, exp.Is) and _is_null_bound(node, outcome)
        return _NO_ROW if is_never else InBins(found.column, found.where(outcome))
    cells = tabulate(node, source, {})
    if not all(value is None or value in (False, True) for value in cells.outcomes.flat):
        raise invalid(f"{node.sql()[:200]} is not a boolean. Compare it with a value.")
    met = np.asarray(cells.outcomes == outcome)
    return _marked(cells.columns, cells.classes, met, source)


def masks_of(predicate: Predicate) -> dict[int, Bools]:
    """For some columns, the only bins in which a row can meet the predicate."""
    if isinstance(predicate, InBins):
        return {predicate.column: predicate.mask}
    masks: dict[int, Bools] = {}
    for part in predicate.parts if isinstance(predicate, AllOf) else ():
        for column, mask in masks_of(part).items():
            masks[column] = mask & masks.get(column, True)
    return masks


def _is_null_bound(node: exp.Expr, outcome: bool) -> bool:
    """Whether NULL rules the outcome out. That is no condition on the column, whose groups stay."""
    nulls = [isinstance(part, exp.Null) for part in node.iter_expressions()]
    return sum(nulls) == len(nulls) - 1 or (any(nulls) and not outcome)


def _marked(
    columns: Sequence[int], classes: Sequence[Ints], met: Bools, source: SourceTable
) -> Predicate:
    """The cells that are marked in `met`, which has an axis for each column's classes."""
    if not columns:
        return _EVERY_ROW if met else _NO_ROW
    source.count_comparison(columns[0])
    if len(columns) == 1:
        return InBins(columns[0], met[classes[0]])
    slices, numbers = np.unique(met.reshape(len(met), -1), axis=0, return_inverse=True)
    parts = []
    for number, marks in enumerate(slices):
        if marks.any():
            on_first_column = InBins(columns[0], numbers.ravel()[classes[0]] == number)
            on_later_columns = _marked(
                columns[1:], classes[1:], marks.reshape(met.shape[1:]), source
            )
            parts.append(AllOf((on_first_column, on_later_columns)))
    return AnyOf(tuple(parts))


def _joined(parts: Iterable[Predicate], every: bool) -> Predicate:
    """AND or OR. Parts on one column become one mask, so a long chain takes little memory."""
    masks: dict[int, InBins] = {}
    others: list[Predicate] = []
    for part in parts:
        if not isinstance(part, InBins):
            others.append(part)
            continue
        earlier = masks.get(part.column, part).mask
        masks[part.column] = InBins(
            part.column, earlier & part.mask if every else earlier | part.mask
        )
    kept = (*masks.values(), *others)
    if len(kept) == 1:
        return kept[0]
    return AllOf(kept) if every else AnyOf(kept)
