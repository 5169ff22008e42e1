"""Where an exact column must be cut, for an expression to be a polynomial on every piece."""

import math
from collections.abc import Callable, Iterator
from itertools import combinations, pairwise

import numpy as np
from sqlglot import exp

from app.core.workload.cuts import CutColumn
from app.core.workload.sql.comparisons import compared_column
from app.core.workload.sql.declared import ROUNDING, point
from app.core.workload.sql.evaluation import Evaluated, between, evaluate, is_single
from app.core.workload.sql.source import SourceTable

_ROUNDINGS = (exp.Floor, exp.Ceil, exp.Round, exp.Trunc)
_STEPPED = (
    *(exp.Predicate, exp.Sign, exp.IntDiv, exp.TimestampTrunc, exp.Extract, exp.TimeToStr),
    *(exp.Cast, *_ROUNDINGS),
)
_LINEAR = (exp.Add, exp.Sub, exp.Neg, exp.Paren, exp.Coalesce, exp.Case, exp.Cast)
_STEPS_PER_RANGE = 5
"""A range takes about this many times as long to work out as a single value."""

_Over = Callable[[float, float], Evaluated]
_Run = tuple[float, Evaluated]
"""Where some values start on which an expression does not change, and what it is there."""


class Pieces:
    """Cuts one column for one expression. `steps` are its parts that no piece varies."""

    def __init__(self, source: SourceTable, position: int) -> None:
        column = source.columns[position]
        assert isinstance(column, CutColumn)
        self._source, self._position, self._column = source, position, column
        self._bounds = column.declared.bounds
        self.steps: list[exp.Expr] = []

    def degree(self, node: exp.Expr) -> float:
        """The power of the column that `node` is on each piece. Infinite if it is no polynomial."""
        used = self._source.positions(node)
        if self._position not in used or compared_column(node):
            return 0
        if isinstance(node, exp.Column) or self._keeps_value(node):
            return 1
        is_alone = len(used) == 1
        is_stepped = isinstance(node, _STEPPED) and not _is_real_cast(node)
        if is_stepped and is_alone:
            self._cut_where_it_changes(node)
            self.steps.append(node)
            return 0
        parts = list(node.iter_expressions())
        degrees = [self.degree(part) for part in parts]
        if not any(degrees):
            return 0
        match node:
            case exp.Mul():
                return sum(degrees)
            case exp.Div() if not self._varies(node.right, parts, degrees):
                return max(degrees)
            case exp.If() if not self._varies(node.this, parts, degrees):
                return max(degrees)
            case exp.Pow() if node.right == exp.convert(2):
                return 2 * max(degrees)
            case exp.Abs() | exp.Least() | exp.Greatest() if is_alone:
                rivals = [*parts, exp.convert(0)] if isinstance(node, exp.Abs) else parts
                for left, right in combinations(rivals, 2):
                    self._cut_where_it_changes(exp.LT(this=left.copy(), expression=right.copy()))
                return max(degrees)
        return max(degrees) if isinstance(node, _LINEAR) and not is_stepped else math.inf

    @staticmethod
    def _varies(part: exp.Expr, parts: list[exp.Expr], degrees: list[float]) -> bool:
        return any(degree for child, degree in zip(parts, degrees, strict=True) if child is part)

    def _keeps_value(self, node: exp.Expr) -> bool:
        """Whether it rounds a whole column, which changes nothing."""
        is_cast = isinstance(node, exp.Cast) and node.to.is_type("bigint", "decimal")
        is_rounding = isinstance(node, _ROUNDINGS) and not node.args.get("decimals")
        is_whole = isinstance(node.this, exp.Column) and self._column.declared.type == "integer"  # type: ignore[attr-defined]
        return is_whole and (is_cast or is_rounding)

    def _cut_where_it_changes(self, node: exp.Expr) -> None:
        declared, (least, greatest) = self._source.declared(self._position), self._bounds
        named, size = list(map(id, node.find_all(exp.Column))), sum(1 for _ in node.walk())

        def over(low: float, high: float) -> Evaluated:
            self._source.count_steps(_STEPS_PER_RANGE * size)
            values = between(point(declared, low), point(declared, high))
            return evaluate(node, dict.fromkeys(named, values))

        if self._column.cuts.is_whole:
            runs = list(_whole_runs(over, least, greatest))
        else:
            tolerance = ROUNDING * (max(-least, greatest) or 1)
            inside = _real_runs(over, least, greatest, tolerance)
            runs = [(least, over(least, least)), *inside, (greatest, over(greatest, greatest))]
        cuts = [start for (_, old), (start, new) in pairwise(runs) if old != new]
        self._column.cut_at(np.array(cuts, np.float64))


def _whole_runs(over: _Over, low: float, high: float) -> Iterator[_Run]:
    """By halving, the runs from `low` to `high`."""
    if is_single(outcome := over(low, high)):
        yield low, outcome
        return
    middle = (low + high) // 2
    yield from _whole_runs(over, low, middle)
    yield from _whole_runs(over, middle + 1, high)


def _real_runs(over: _Over, low: float, high: float, tolerance: float) -> Iterator[_Run]:
    """The runs strictly between `low` and `high`, split at the roundest numbers first.

    Rounding can move a step by a hair, which would set it apart from a filter's cut at the same
    number. So the values within `tolerance` of a split go with the others on their side of it.
    """
    is_last = high - low < 8 * tolerance
    outcome = over(high, high) if is_last else over(low + tolerance, high - tolerance)
    if is_single(outcome):
        yield math.nextafter(low, high), outcome
        return
    digits = -math.ceil(math.log10(max(-low, high)))
    while not low < (split := round((low + high) / 2, digits) + 0.0) < high:
        digits += 1
    yield from _real_runs(over, low, split, tolerance)
    yield split, over(split, split)
    yield from _real_runs(over, split, high, tolerance)


def _is_real_cast(node: exp.Expr) -> bool:
    return isinstance(node, exp.Cast) and node.to.is_type("double")
