"""How a declared column looks from SQL: its type, and the value or range of each bin."""

from datetime import datetime
from decimal import Decimal
from typing import Literal, TypeAlias

from app.core.columns import BooleanColumn, CategoryColumn, Column, DateColumn, IntegerColumn
from app.core.columns.numbers import NumberColumn
from app.core.workload.sql.evaluation import Evaluated, between, ends
from app.core.workload.sql.scalars import Scalar

SqlType: TypeAlias = Literal["text", "integer", "number", "boolean", "date", "timestamp"]

ROUNDING = 1e-12
"""Relative to a column's size, how far rounding may move the place where an expression steps."""


def value_type(column: Column) -> SqlType:
    """A category has the type that its values share. One with labels is text."""
    if not isinstance(column, CategoryColumn):
        return column.type
    kinds = set(map(type, column.bin_values)) if column.labels is None else {str}
    if kinds <= {int, float}:
        return "number" if float in kinds else "integer"
    return "boolean" if kinds == {bool} else "text"


def is_banded(column: Column) -> bool:
    """Whether a bin holds several values."""
    if isinstance(column, DateColumn):
        return column.unit != "day"
    return isinstance(column, NumberColumn) or (
        isinstance(column, IntegerColumn) and column.step > 1
    )


def is_coded(column: Column) -> bool:
    """Whether a comparison with a constant means more than that of the keys which are shown."""
    if isinstance(column, CategoryColumn):
        return column.ordered or value_type(column) == "text"
    return is_banded(column)


def key_type(column: Column) -> SqlType:
    return "text" if is_banded(column) and column.type != "date" else value_type(column)


def keys_of(column: Column) -> list[Scalar]:
    """What stands for each bin in a table. No number could stand for a band, so its label does."""
    if key_type(column) == "text":
        return [column.label(bin) for bin in range(column.size)]
    return [ends(contents)[0] for contents in contents_of(column)]


def contents_of(column: Column) -> list[Evaluated]:
    """All that the rows of each bin can hold."""
    values: list[Evaluated]
    if isinstance(column, BooleanColumn):
        values = [False, True]
    elif isinstance(column, CategoryColumn):
        if (kind := value_type(column)) == "text":
            values = [column.label(bin) for bin in range(column.value_bins)]
        else:
            values = [float(v) if kind == "number" else v for v in column.bin_values]
    elif isinstance(column, NumberColumn):
        low, high = column.extents()
        high = high.copy()
        high[:-1] -= ROUNDING * max(map(abs, column.bounds))
        values = list(map(between, low.tolist(), high.clip(low).tolist()))
    else:
        starts = column.bin_starts().tolist()
        stops = [*starts[1:], column.bounds[1] + 1]
        runs = zip(starts, stops, strict=True)
        values = [between(point(column, a), point(column, b - 1)) for a, b in runs]
    return values + [None] * column.nullable


def point(column: Column, number: float) -> Scalar:
    """The value that a quantity stores as this number."""
    if isinstance(column, DateColumn):
        return datetime.fromordinal(int(number))
    return int(number) if isinstance(column, IntegerColumn) and number % 1 == 0 else number


def type_of(values: list[Scalar]) -> SqlType | None:
    """The type that holds them all, if there is one."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {str}:
        return "text"
    if kinds == {datetime}:
        return (
            "timestamp" if any(isinstance(v, datetime) and _has_time(v) for v in values) else "date"
        )
    if kinds <= {bool, int, float, Decimal}:
        return "boolean" if kinds == {bool} else "integer" if kinds <= {bool, int} else "number"
    return None


def _has_time(moment: datetime) -> bool:
    return moment.time() != datetime.min.time()
