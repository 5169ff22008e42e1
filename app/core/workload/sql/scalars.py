"""SQL's scalar functions, on single values that are not null.

They mean what DuckDB's do. A range of values is settled by trying its ends and halving it, a
call at a time. Any function can be part of such an expression, a text function too, and through
DuckDB that takes 20 times as long or more.
"""

import calendar
import math
import operator
import re
from collections.abc import Callable
from datetime import datetime, time, timedelta
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal
from typing import Any, NamedTuple, TypeAlias

from sqlglot import exp

MAX_TEXT = 2_000


class Duration(NamedTuple):
    months: int
    fixed: timedelta


Scalar: TypeAlias = bool | int | Decimal | float | str | datetime | Duration | None
"""A date is its midnight. A constant with a decimal point is a `Decimal`, as in a database."""

DURATIONS = {
    "YEAR": Duration(12, timedelta()),
    "QUARTER": Duration(3, timedelta()),
    "MONTH": Duration(1, timedelta()),
    "WEEK": Duration(0, timedelta(weeks=1)),
    "DAY": Duration(0, timedelta(days=1)),
    "HOUR": Duration(0, timedelta(hours=1)),
    "MINUTE": Duration(0, timedelta(minutes=1)),
    "SECOND": Duration(0, timedelta(seconds=1)),
}

# Each part of a date, and the unit within which it only rises.
DATE_PARTS: dict[str, tuple[Callable[[datetime], int], str | None]] = {
    "YEAR": (lambda day: day.year, None),
    "ISOYEAR": (lambda day: day.isocalendar().year, None),
    "DECADE": (lambda day: day.year // 10, None),
    "EPOCH": (lambda day: calendar.timegm(day.timetuple()), None),
    "QUARTER": (lambda day: (day.month + 2) // 3, "YEAR"),
    "MONTH": (lambda day: day.month, "YEAR"),
    "DOY": (lambda day: day.timetuple().tm_yday, "YEAR"),
    "WEEK": (lambda day: day.isocalendar().week, "WEEK"),
    "DAY": (lambda day: day.day, "MONTH"),
    "ISODOW": (lambda day: day.isoweekday(), "WEEK"),
    "DOW": (lambda day: day.isoweekday() % 7, "DAY"),
    "HOUR": (lambda day: day.hour, "DAY"),
    "MINUTE": (lambda day: day.minute, "HOUR"),
    "SECOND": (lambda day: day.second, "MINUTE"),
}
_TRUTHS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


def number(value: Any) -> Any:
    if not isinstance(value, int | Decimal | float):
        raise TypeError(f"{text_of(value)[:40]!r} is not a number")
    return +value


def moment(value: Any) -> datetime:
    if isinstance(value, str):
        value = datetime.fromisoformat(value.strip()).replace(tzinfo=None)
    if not isinstance(value, datetime):
        raise TypeError(f"{text_of(value)[:40]} is not a date")
    return value


def truth(value: Any) -> bool:
    if isinstance(value, str) and value.strip().lower() in _TRUTHS:
        return _TRUTHS[value.strip().lower()]
    return bool(number(value))


def text_of(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return f"{value:f}" if isinstance(value, Decimal) else str(value)


def alike(left: Any, right: Any) -> tuple[Any, Any]:
    """Two values as one type. Text beside anything else is read as that."""
    for kind, read in ((datetime, moment), (bool, truth), (int | Decimal | float, _decimal)):
        if isinstance(left, str) and isinstance(right, kind):
            left = read(left)
        elif isinstance(right, str) and isinstance(left, kind):
            right = read(right)
    if isinstance(left, float) or isinstance(right, float):
        return float(left), float(right)
    if isinstance(left, datetime) != isinstance(right, datetime):
        raise TypeError("a date is compared with a number")
    return left, right


def truncated(value: Any, unit: str) -> datetime:
    day = moment(value)
    step = DURATIONS[unit]
    if step.months:
        return datetime(day.year, (day.month - 1) // step.months * step.months + 1, 1)
    return day - (day - datetime.min) % step.fixed  # the first day of all was a Monday


def cast(value: Any, to: exp.DataType) -> Scalar:
    """`to` is one of the types that `language` keeps."""
    match to.this:
        case exp.DType.TEXT:
            return text_of(value)
        case exp.DType.BOOLEAN:
            return truth(value)
        case exp.DType.DATE:
            return truncated(value, "DAY")
        case exp.DType.TIMESTAMP:
            return moment(value)
    value = _decimal(value) if isinstance(value, str) else number(value)
    if to.this == exp.DType.DOUBLE:
        return float(value)
    if to.this == exp.DType.DECIMAL:
        return Decimal(str(_rounded(value, int(to.expressions[1].name))))
    return round(value) if isinstance(value, float) else int(_rounded(value))


def is_like(text: Any, pattern: Any, escape: str = "") -> bool:
    """Takes the leftmost match of each run between `%` signs, which never needs undoing."""
    runs, characters = [""], iter(_text(pattern))
    for character in characters:
        if character == escape:
            runs[-1] += re.escape(next(characters, escape))
        elif character == "%":
            runs.append("")
        else:
            runs[-1] += "." if character == "_" else re.escape(character)
    first_run, *later_runs = runs
    middle = "".join(f"(?>.*?{run})" for run in later_runs[:-1])
    regex = first_run + middle + "".join(f".*{run}" for run in later_runs[-1:])
    return re.fullmatch(regex, _text(text), re.DOTALL) is not None


def joined(*values: Any) -> str:
    return _bounded("".join(text_of(value) for value in values if value is not None))


def _decimal(text: str) -> Decimal:
    if not re.fullmatch(r"\s*[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?\s*", text):
        raise ValueError(f"{text[:40]!r} is not a number")
    return Decimal(text)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{text_of(value)} is not text, so it needs CAST(… AS TEXT)")
    return value


def _bounded(text: str) -> str:
    if len(text) > MAX_TEXT:
        raise ValueError(f"a text is longer than {MAX_TEXT:,} characters")
    return text


def _numbers(left: Any, right: Any) -> tuple[Any, Any]:
    return alike(number(left), number(right))


def _add(left: Any, right: Any) -> Any:
    if isinstance(right, datetime):
        left, right = right, left
    if not isinstance(left, datetime):
        return operator.add(*_numbers(left, right))
    if not isinstance(right, Duration):
        return left + timedelta(days=operator.index(right))
    year, month = divmod(left.year * 12 + left.month - 1 + right.months, 12)
    day = min(left.day, calendar.monthrange(year, month + 1)[1])
    return left.replace(year, month + 1, day) + right.fixed


def _subtract(left: Any, right: Any) -> Any:
    if isinstance(right, datetime):
        return (moment(left) - right).days
    return _add(left, _multiply(right, -1))


def _multiply(left: Any, right: Any) -> Any:
    if isinstance(right, Duration):
        left, right = right, left
    if isinstance(left, Duration):
        return Duration(left.months * operator.index(right), left.fixed * right)
    return operator.mul(*_numbers(left, right))


def _divide(left: Any, right: Any) -> float | None:
    return float(number(left)) / float(right) if number(right) else None


def _whole_quotient(left: Any, right: Any) -> int | None:
    left, right = operator.index(left), operator.index(right)
    return (left - _remainder(left, right)) // right if right else None


def _remainder(left: Any, right: Any) -> Any:
    left, right = _numbers(left, right)
    return abs(left) % abs(right) * (-1 if left < 0 else 1) if right else None


def _rounded(value: Any, digits: Any = 0, rounding: str = ROUND_HALF_UP) -> Any:
    value = number(value)
    if abs(operator.index(digits)) > 20:
        raise ValueError("at most 20 digits can be kept")
    if isinstance(value, float):
        scale = 10.0 ** abs(digits)
        scaled = value * scale if digits >= 0 else value / scale
        rounded = float(Decimal(scaled).to_integral_value(rounding))
        return rounded / scale if digits >= 0 else rounded * scale
    return type(value)(Decimal(value).scaleb(digits).to_integral_value(rounding).scaleb(-digits))


def _real(function: Callable[..., float]) -> Callable[..., float | None]:
    """Null outside the function's domain, as for a division by zero."""

    def guarded(*values: Any) -> float | None:
        arguments = [float(number(value)) for value in values]
        try:
            return function(*arguments)
        except (ValueError, ZeroDivisionError):
            return None

    return guarded


def _substring(text: Any, start: Any, length: Any = 2 * MAX_TEXT) -> str:
    if length < 0 or start < 0:
        raise ValueError("SUBSTRING counts from 1, forwards")
    return _text(text)[max(start - 1, 0) : max(start - 1 + length, 0)]


def _replace(text: Any, old: Any, new: Any) -> str:
    return _bounded(_text(text).replace(_text(old), _text(new)) if old else text)


def _split_part(text: Any, separator: Any, place: Any) -> str:
    parts = _text(text).split(_text(separator))
    return str(parts[place - (place > 0)]) if 0 < abs(place) <= len(parts) else ""


# For each function, the names of its arguments in sqlglot, and what it does to their values.
FUNCTIONS: dict[type[exp.Expr], tuple[str, Callable[..., Any]]] = {
    exp.Add: ("this expression", _add),
    exp.Sub: ("this expression", _subtract),
    exp.Mul: ("this expression", _multiply),
    exp.Div: ("this expression", _divide),
    exp.IntDiv: ("this expression", _whole_quotient),
    exp.Mod: ("this expression", _remainder),
    exp.Neg: ("this", lambda value: _multiply(value, -1)),
    exp.Abs: ("this", lambda value: abs(number(value))),
    exp.Sign: ("this", lambda value: (number(value) > 0) - (value < 0)),
    exp.Floor: ("this", lambda value: type(number(value))(math.floor(value))),
    exp.Ceil: ("this", lambda value: type(number(value))(math.ceil(value))),
    exp.Round: ("this decimals", _rounded),
    exp.Trunc: ("this decimals", lambda value, digits=0: _rounded(value, digits, ROUND_DOWN)),
    exp.Pow: ("this expression", _real(math.pow)),
    exp.Sqrt: ("this", _real(math.sqrt)),
    exp.Exp: ("this", _real(math.exp)),
    exp.Ln: ("this", _real(math.log)),
    exp.Log: ("this expression", _real(lambda base, x: math.log10(x) / math.log10(base))),
    exp.Sin: ("this", _real(math.sin)),
    exp.Cos: ("this", _real(math.cos)),
    exp.Tan: ("this", _real(math.tan)),
    exp.Asin: ("this", _real(math.asin)),
    exp.Acos: ("this", _real(math.acos)),
    exp.Atan: ("this", _real(math.atan)),
    exp.Atan2: ("this expression", _real(math.atan2)),
    exp.Pi: ("", lambda: math.pi),
    exp.DPipe: ("this expression", joined),
    exp.Lower: ("this", lambda text: _text(text).lower()),
    exp.Upper: ("this", lambda text: _text(text).upper()),
    exp.Length: ("this", lambda text: len(_text(text))),
    exp.Substring: ("this start length", _substring),
    exp.Left: ("this expression", lambda text, count: _text(text)[:count]),
    exp.Right: ("this expression", lambda text, count: _text(text)[-count:] if count else ""),
    exp.Replace: ("this expression replacement", _replace),
    exp.SplitPart: ("this delimiter part_index", _split_part),
    exp.StrPosition: ("this substr", lambda text, part: _text(text).find(_text(part)) + 1),
    exp.StartsWith: ("this expression", lambda text, part: _text(text).startswith(_text(part))),
    exp.EndsWith: ("this expression", lambda text, part: _text(text).endswith(_text(part))),
    exp.TimeToStr: ("this format", lambda day, form: _bounded(moment(day).strftime(form))),
}

COMPARISONS: dict[type[exp.Expr], Callable[[Any, Any], bool]] = {
    exp.EQ: operator.eq,
    exp.NEQ: operator.ne,
    exp.LT: operator.lt,
    exp.LTE: operator.le,
    exp.GT: operator.gt,
    exp.GTE: operator.ge,
}
