"""Round bounds and bins around what was seen, so that no one's exact value is declared.

They leave room above, and take in blanks and stray values, so that the next file loads too.
"""

import calendar
import math
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from itertools import count
from typing import Any

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.columns import Column, DateColumn, IntegerColumn, NumberColumn
from app.core.columns.dates import Unit
from app.core.columns.values import MAX_MAGNITUDE
from app.ingest.findings import RARE_BELOW

_CODES_UP_TO = 10
_SINGLE_INTEGERS = 130
_BINS = 20
_DAYS_AHEAD = 366
_CLAMPED: dict[str, Any] = {"nullable": True, "out_of_range": "clamp"}
_MISSING: dict[str, Any] = {"nullable": True, "out_of_range": "missing"}


def integer_column(name: str, values: Floats, counts: Ints) -> Column:
    low, high = int(values.min()), int(values.max())
    is_common = counts[values == high].sum() >= RARE_BELOW
    if low >= 0 and high <= _CODES_UP_TO and (is_common or high <= 1):  # codes, or a scale
        # Only a count has a nearest bin. Past the end of a scale come codes such as 99.
        fate = _CLAMPED if low == 0 and 1 < high < _CODES_UP_TO else _MISSING
        return IntegerColumn(name=name, min=min(low, 1), max=max(high, 1), **fate)
    if high - low < _SINGLE_INTEGERS and max(-low, high) < MAX_MAGNITUDE - 100:
        grain = 5 if high - low <= 30 else 10
        room = 0 if high == 100 else max(1, (high - low) // 5)  # 100 ends a percentage
        low = low - room if low < 0 else 0 if low == high == 100 else max(0, low - room // 2)
        low, high = low // grain * grain, -(-(high + room) // grain) * grain
        fate = _MISSING if 1900 <= low <= high <= 2100 else _CLAMPED  # no year stands for another
        return IntegerColumn(name=name, min=low, max=high, **fate)
    return number_column(name, values, counts)


def stepped_column(name: str, values: Floats) -> Column:
    """Integers in equal bins. Being integers is what tells 1,234 from 1.234 in an upload."""
    low, high = int(values.min()), int(values.max())
    step = int(_round_above(Decimal(high - low) / _BINS + 1))
    low, high = low // step * step, high // step * step + 2 * step - 1
    low, high = max(low, -MAX_MAGNITUDE), min(high, MAX_MAGNITUDE)
    return IntegerColumn(name=name, min=low, max=high, step=step, exact=step > 1, **_CLAMPED)


def number_column(name: str, values: Floats, counts: Ints) -> Column:
    low, high = Decimal(repr(float(values.min()))), Decimal(repr(float(values.max())))
    size = max(-low, high)
    width = _round_above(
        max((high - low or size or Decimal(1)) / _BINS, size / 10**9, Decimal("1e-100"))
    )
    first, last = math.floor(low / width), math.floor(high / width) + 2
    if first > 0 and 4 * first <= last:
        first = 0
    edges = [step * width for step in range(first, last + 1)]
    order = np.argsort(values)
    shares = np.cumsum(counts[order]) / counts.sum()
    typical = Decimal(repr(float(values[order][np.searchsorted(shares, 0.9)])))
    # Incomes and the like would fill only the first few equal bins, so theirs widen instead.
    if low >= 0 and first == 0 and typical < high / 4:
        positive = values[order][values[order] > 0]
        start = max(Decimal(repr(float(positive[len(positive) // 20]))), high / 10**4)
        edges = [Decimal(0)]
        for edge in _round_numbers(start):
            edges.append(edge)
            if edge > high * Decimal("1.1"):
                break
    bounded = sorted({min(max(float(edge), -MAX_MAGNITUDE), MAX_MAGNITUDE) for edge in edges})
    if len(bounded) == 1:
        bounded.insert(0, 0)
    return NumberColumn(name=name, edges=bounded, exact=True, **_CLAMPED)


def date_column(name: str, first: date, last: date, coarsest: Unit) -> DateColumn:
    """Whole months or years, to a year ahead, in the finest unit with at most some 80 bins."""
    days = (last - first).days
    last = date.fromordinal(min(last.toordinal() + _DAYS_AHEAD, date.max.toordinal()))
    units: list[tuple[Unit, int]] = [("week", 180), ("month", 1460), ("quarter", 3650)]
    if coarsest != "day":
        units = units[[unit for unit, _ in units].index(coarsest) :] if coarsest != "year" else []
    unit = next((unit for unit, most in units if days <= most), "year")
    bins: dict[str, Any] = {"unit": unit, "exact": unit != coarsest, **_MISSING}
    if unit == "week":
        end = last.replace(day=calendar.monthrange(last.year, last.month)[1])
        return DateColumn(name=name, min=first.replace(day=1), max=end, **bins)
    grain = 5 if 20 <= last.year - first.year <= 90 else 1
    start = date(max(1, first.year // grain * grain), 1, 1)
    end = date(min(9999, last.year // grain * grain + grain - 1), 12, 31)
    return DateColumn(name=name, min=start, max=end, **bins)


def _round_numbers(start: Decimal) -> Iterator[Decimal]:
    """1, 2, 5, 10, 20 and so on, from the first that is at least `start`."""
    steps = (
        Decimal(digit).scaleb(power) for power in count(start.adjusted()) for digit in (1, 2, 5)
    )
    return (step for step in steps if step >= start)


def _round_above(number: Decimal) -> Decimal:
    return next(_round_numbers(number))
