"""An expression's value when some of its inputs are known only to lie in a range.

It tells whether an expression is the same for every row of a bin, and carries confidence
intervals through arithmetic. A range that it returns holds every value that is possible.
"""

import enum
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from itertools import product
from typing import Any, TypeAlias

from sqlglot import exp

from app.core.workload.sql import scalars
from app.core.workload.sql.scalars import COMPARISONS, FUNCTIONS, Duration, Scalar
from app.core.workload.sql.syntax import invalid, unsupported

_LARGEST = 1e30


@dataclass(frozen=True)
class Range:
    """Some number or date from `low` to `high`, and never null."""

    low: Any
    high: Any


class Unknown(enum.Enum):
    ANYTHING = enum.auto()


ANYTHING = Unknown.ANYTHING
Evaluated: TypeAlias = Scalar | Range | Unknown
Given: TypeAlias = Mapping[int, Evaluated]
"""What some nodes come to, by their `id`. Every column must be in or under one."""

# These take their extremes at the ends of their arguments' ranges, given `_is_monotonic`.
_MONOTONIC = (
    *(exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg, exp.Abs, exp.Sign),
    *(exp.Floor, exp.Ceil, exp.Round, exp.Trunc, exp.Pow, exp.Sqrt, exp.Exp, exp.Ln, exp.Log),
    *(exp.Atan, exp.Cast, exp.TimestampTrunc, exp.Extract, exp.Least, exp.Greatest, exp.TimeToStr),
)
# The longest unit of time in which each field of a date's format stays the same.
_FORMAT_UNITS = {"DAY": "djaA", "MONTH": "mbB", "YEAR": ""}


def between(low: Any, high: Any) -> Evaluated:
    return low if low == high else Range(low, high)


def ends(outcome: Evaluated) -> tuple[Any, ...]:
    return (outcome.low, outcome.high) if isinstance(outcome, Range) else (outcome,)


def is_single(outcome: Evaluated) -> bool:
    return not isinstance(outcome, Range | Unknown)


def evaluate(node: exp.Expr, given: Given) -> Evaluated:
    """`node` must be in the form that `language` gives."""
    if id(node) in given:
        return given[id(node)]
    try:
        return _evaluate(node, given)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise invalid(f"{node.sql()[:200]} cannot be worked out: {error}.") from None


def literal_number(text: str) -> int | Decimal | float:
    try:
        value = float(text)
    except ValueError:
        raise invalid(f"{text[:40]!r} is not a number.") from None
    if not math.isfinite(value):
        raise invalid(f"The number {text[:40]} is too large.")
    if text.isdecimal():
        return int(text.lstrip("0") or 0)
    return value if "e" in text.lower() else Decimal(text)


def _evaluate(node: exp.Expr, given: Given) -> Evaluated:
    def of(name: str) -> Evaluated:
        return evaluate(node.args[name], given)

    def apply(function: Callable[..., Any], *names: str) -> Evaluated:
        return _apply(node, function, [of(name) for name in names if node.args.get(name)])

    if type(node) in FUNCTIONS:
        names, function = FUNCTIONS[type(node)]
        return apply(function, *names.split())
    if type(node) in COMPARISONS:
        return _compare(type(node), of("this"), of("expression"))
    match node:
        case exp.Literal():
            return node.name if node.is_string else literal_number(node.name)
        case exp.Boolean():
            return bool(node.this)
        case exp.Null():
            return None
        case exp.Paren():
            return of("this")
        case exp.Interval():
            step, count = scalars.DURATIONS[node.text("unit")], int(node.this.name)
            return Duration(step.months * count, step.fixed * count)
        case exp.Not():
            value = _truth(of("this"))
            return not value if isinstance(value, bool) else value
        case exp.And() | exp.Or():
            return _connect(map(of, ("this", "expression")), isinstance(node, exp.Or))
        case exp.Is():
            value = of("this") if isinstance(node.right, exp.Null) else _truth(of("this"))
            return value if value is ANYTHING else value is of("expression")
        case exp.In():
            value, listed = of("this"), (evaluate(item, given) for item in node.expressions)
            return _connect((_compare(exp.EQ, value, item) for item in listed), True)
        case exp.Between():
            value = of("this")
            sides = _compare(exp.GTE, value, of("low")), _compare(exp.LTE, value, of("high"))
            return _connect(sides, False)
        case exp.Case():
            for branch in node.args["ifs"]:
                if met := _truth(evaluate(branch.this, given)):
                    return met if met is ANYTHING else evaluate(branch.args["true"], given)
            return of("default") if node.args.get("default") else None
        case exp.Coalesce():
            values = (evaluate(part, given) for part in node.iter_expressions())
            return next((value for value in values if value is not None), None)
        case exp.Least() | exp.Greatest():
            return _extreme(node, [evaluate(part, given) for part in node.iter_expressions()])
        case exp.Concat():
            parts = [evaluate(part, given) for part in node.expressions]
            return scalars.joined(*parts) if all(map(is_single, parts)) else ANYTHING
        case exp.TryCast():
            try:
                return apply(lambda value: scalars.cast(value, node.to), "this")
            except (TypeError, ValueError):
                return None
        case exp.Cast():
            return apply(lambda value: scalars.cast(value, node.to), "this")
        case exp.TimestampTrunc():
            return apply(lambda day: scalars.truncated(day, node.text("unit")), "this")
        case exp.Extract():
            part = scalars.DATE_PARTS[node.name][0]
            return apply(lambda day: part(scalars.moment(day)), "expression")
        case exp.Trim():
            side = {"LEADING": str.lstrip, "TRAILING": str.rstrip}.get(node.text("position"))
            strip = side or str.strip
            return apply(lambda text, marks=" ": strip(text, marks), "this", "expression")
        case exp.Escape():
            return _like(node.this, node.expression.name, given)
        case exp.Like() | exp.ILike():
            return _like(node, "", given)
    raise unsupported(node, "Use it on the aggregates, and not on the table's rows.")


def _like(node: exp.Binary, escape: str, given: Given) -> Evaluated:
    fold = str.lower if isinstance(node, exp.ILike) else lambda text: text
    arguments = [evaluate(side, given) for side in (node.left, node.right)]
    return _apply(node, lambda a, b: scalars.is_like(fold(a), fold(b), escape), arguments)


def _apply(node: exp.Expr, function: Callable[..., Any], arguments: list[Any]) -> Evaluated:
    if any(argument is None for argument in arguments):
        return None
    if all(map(is_single, arguments)):
        return _checked(function(*arguments))
    if any(argument is ANYTHING for argument in arguments) or not _is_monotonic(node, arguments):
        return ANYTHING
    corners = list(product(*map(ends, arguments)))
    if isinstance(node, exp.Abs | exp.Pow) and _holds_zero(arguments[0]):
        corners += product([0], *map(ends, arguments[1:]))
    values: list[Any] = [_checked(function(*corner)) for corner in corners]
    if any(value is None for value in values):
        return ANYTHING
    if isinstance(values[0], str):
        return values[0] if len(set(values)) == 1 else ANYTHING
    return between(min(values), max(values))


def _is_monotonic(node: exp.Expr, arguments: list[Any]) -> bool:
    first, last = arguments[0], arguments[-1]
    match node:
        case exp.Div() | exp.IntDiv():
            return not _holds_zero(last)
        case exp.Mod():
            return (
                is_single(last) and bool(last) and len({_laps(e, last) for e in ends(first)}) == 1
            )
        case exp.Round() | exp.Trunc():
            return len(arguments) == 1 or is_single(last)
        case exp.Pow():
            return is_single(last) or ends(first)[0] > 0
        case exp.Log():
            return is_single(first)
        case exp.Cast():
            is_truth = node.to.this == exp.DType.BOOLEAN
            return node.to.this != exp.DType.TEXT and not (is_truth and _holds_zero(first))
        case exp.Extract():
            return _is_within(first, scalars.DATE_PARTS[node.name][1])
        case exp.TimeToStr():
            units = (u for u, marks in _FORMAT_UNITS.items() if any(f"%{m}" in last for m in marks))
            return _is_within(first, next(units, "YEAR"))
    return isinstance(node, _MONOTONIC)


def _laps(value: Any, modulus: Any) -> int:
    return math.trunc(float(value) / float(modulus))


def _is_within(days: Range, unit: str | None) -> bool:
    return unit is None or len({scalars.truncated(day, unit) for day in ends(days)}) == 1


def _holds_zero(outcome: Evaluated) -> bool:
    return bool(ends(outcome)[0] <= 0 <= ends(outcome)[-1])


def _checked(value: Scalar) -> Scalar:
    if isinstance(value, int | Decimal | float) and not -_LARGEST <= value <= _LARGEST:
        raise OverflowError("a number is too large")
    return value


def _extreme(node: exp.Expr, values: list[Evaluated]) -> Evaluated:
    pick = min if isinstance(node, exp.Least) else max

    def better(left: Evaluated, right: Evaluated) -> Evaluated:
        return _apply(node, lambda *pair: pick(scalars.alike(*pair)), [left, right])

    present: list[Evaluated] = [value for value in values if value is not None]
    return reduce(better, present) if present else None


def _compare(kind: type[exp.Expr], left: Evaluated, right: Evaluated) -> Evaluated:
    if left is None or right is None:
        return None
    if left is ANYTHING or right is ANYTHING:
        return ANYTHING
    pairs = [scalars.alike(*pair) for pair in product(ends(left), ends(right))]
    if len(pairs) > 1 and kind in (exp.EQ, exp.NEQ):
        is_apart = all(a < b for a, b in pairs) or all(a > b for a, b in pairs)
        return kind is exp.NEQ if is_apart else ANYTHING
    found = {COMPARISONS[kind](*pair) for pair in pairs}
    return found.pop() if len(found) == 1 else ANYTHING


def _truth(outcome: Evaluated) -> Evaluated:
    if isinstance(outcome, Range):
        return ANYTHING if _holds_zero(outcome) else True
    return outcome if outcome is None or outcome is ANYTHING else scalars.truth(outcome)


def _connect(parts: Iterable[Evaluated], decisive: bool) -> Evaluated:
    """OR if true is `decisive`, and otherwise AND."""
    found = set(map(_truth, parts))
    if decisive in found:
        return decisive
    return ANYTHING if ANYTHING in found else None if None in found else not decisive
