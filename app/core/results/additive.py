"""Formulas of counts and sums, restated as single aggregates.

The noise of several figures adds up to far less than their margins do. One aggregate has the exact
error, whatever their correlations are.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeAlias

from sqlglot import exp

from app.core.workload.sql.aggregation import ROW_COUNT, Measure, both
from app.core.workload.sql.language import is_constant
from app.core.workload.sql.spellings import case

Weights: TypeAlias = dict[int, float]
"""A factor for each of some measures, by their numbers."""

_ZERO = exp.convert(0)


def scaled(node: exp.Expr) -> tuple[float, exp.Expr]:
    """`node` as a constant times something, without the casts and guards that tools add."""
    match node:
        case exp.Cast() if node.to.is_type("double"):
            return scaled(node.this)
        case exp.Coalesce() if node.expressions == [_ZERO]:
            return scaled(node.this)
        case exp.Case() if (kept := node.args.get("default")) is not None:
            is_zero = exp.EQ(this=kept.copy(), expression=_ZERO.copy())
            if node == case(is_zero, exp.Null(), kept.copy()):
                return scaled(kept)
        case exp.Mul():
            for constant, other in ((node.left, node.right), (node.right, node.left)):
                if constant.is_number and is_constant(constant):
                    factor, rest = scaled(other)
                    return factor * float(constant.to_py()), rest
    return 1.0, node


def weights_of(node: exp.Expr, table: str, measures: Sequence[Measure]) -> Weights | None:
    """If `node` only adds and scales the counts and sums of that table."""
    factor, node = scaled(node)
    if isinstance(node, exp.Column) and node.table == table and node.name.startswith("v"):
        number = int(node.name[1:])
        return {number: factor} if measures[number].is_additive else None
    if not isinstance(node, exp.Add | exp.Sub):
        return None
    left, right = (weights_of(side, table, measures) for side in (node.left, node.right))
    if left is None or right is None:
        return None
    sign = -1 if isinstance(node, exp.Sub) else 1
    return {n: factor * (left.get(n, 0) + sign * right.get(n, 0)) for n in left | right}


def as_sum(weights: Weights, measures: Sequence[Measure]) -> Measure:
    scores = [
        exp.Mul(this=exp.convert(weight), expression=_score(measures[number]))
        for number, weight in weights.items()
    ]
    return Measure("sum", reduce(lambda a, b: exp.Add(this=a, expression=b), scores, _ZERO.copy()))


def as_mean(weights: Weights, measures: Sequence[Measure], bottom: Measure) -> Measure | None:
    """Their sum over `bottom`, if that surely counts every row that they do."""
    tops = [measures[number] for number in weights]
    if bottom.kind != "count":
        return None
    if tops == [replace(bottom, kind="sum")] and list(weights.values()) == [1]:
        return replace(bottom, kind="mean")
    if bottom.argument != ROW_COUNT.argument or not all(_is_within(top, bottom) for top in tops):
        return None
    return Measure("mean", as_sum(weights, measures).argument, bottom.among)


def rest_of(part: Measure, whole: Measure) -> Measure | None:
    """What `whole` has beyond `part`, if `part` is the same aggregate of some of its rows."""
    part = _as_filtered(part)
    is_alike = (part.kind, part.argument) == (whole.kind, whole.argument)
    if not is_alike or part.among is None or not _is_within(part, whole):
        return None
    met = exp.Is(this=exp.Paren(this=part.among.copy()), expression=exp.true())
    return replace(whole, among=both(whole.among, exp.Not(this=met)))


def _as_filtered(measure: Measure) -> Measure:
    """`SUM(CASE WHEN c THEN x ELSE 0 END)` as the sum of x where c holds."""
    argument = measure.argument
    if measure.kind != "sum" or not isinstance(argument, exp.Case):
        return measure
    first, *others = argument.args["ifs"]
    if others or argument.args.get("default") != _ZERO:
        return measure
    return replace(measure, argument=first.args["true"], among=both(measure.among, first.this))


def _is_within(part: Measure, whole: Measure) -> bool:
    return _conditions(whole.among) <= _conditions(part.among)


def _conditions(among: exp.Expr | None) -> set[exp.Expr]:
    if among is None:
        return set()
    if isinstance(among := among.unnest(), exp.And):
        return _conditions(among.left) | _conditions(among.right)
    return {among}


def _score(measure: Measure) -> exp.Expr:
    """What a row adds to a count or a sum."""
    score: exp.Expr = exp.Coalesce(this=measure.argument.copy(), expressions=[_ZERO.copy()])
    if measure.kind == "count":
        missing = exp.Is(this=measure.argument.copy(), expression=exp.Null())
        score = case(missing, _ZERO.copy(), exp.convert(1))
    return score if measure.among is None else case(measure.among.copy(), score, _ZERO.copy())
