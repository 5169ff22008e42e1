"""Dates as people write them. A date is the day that is written: no time zone is applied."""

import math
import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import polars as pl

from app.core.columns import DateColumn
from app.core.columns.dates import MONTHS_IN
from app.ingest.cells.missing import MissingTexts, cell_key
from app.ingest.cells.parsed import Parsed, contradictions, distinct
from app.ingest.options import ReadOptions
from app.ingest.table import RawCells

ORDERS = ("dmy", "mdy", "ymd")

_CLOCK = r"(?:[01]?[0-9]|2[0-4]):[0-5][0-9](?::[0-6][0-9](?:[.,][0-9]+)?)?"
_ISO_STAMP = rf"^[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}[T ]{_CLOCK}(?:Z|[+-][0-9:]{{2,5}})?$"
_TIME = (
    rf"(?:[Tt_]|[\s,]+(?:at\s+)?){_CLOCK}(?:\s*[AaPp]\.?\s?[Mm]\.?)?"
    r"(?:\s*(?:[Zz]|[Uu][Tt][Cc]|[A-Z]{2,5}))?(?:\s*[+-][0-9]{1,2}(?::?[0-9]{2})?)?"
    r"(?:\s*\([^)]*\)|\[[^\]]*\])?(?:\s|$)"
)
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
MONTHS = {
    name[:length]: month
    for language in _MONTH_NAMES
    for month, name in enumerate(language.split(), 1)
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
} | {"mrz": 3, "mrt": 3}
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b[.,]* *")
_FILLER = re.compile(r"(?<=[0-9])(st|nd|rd|th|er)\b|\b(of|de)\b")
_ISO_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_NUMERIC = re.compile(r"([0-9]{1,4}) ?([-/. ]) ?([0-9]{1,2}) ?\2 ?([0-9]{1,4})\.?")
_YEAR_FIRST = re.compile(
    r"([0-9]{4})([0-9]{2})([0-9]{2})(?:t[0-9]{6}z?|\.0)?"
    r"|([0-9]{4})[年년] ?([0-9]{1,2})[月월] ?([0-9]{1,2})[日일]"
)
_PERIODS = (
    re.compile(r"(?P<year>[0-9]{4})(\.0)?"),
    re.compile(r"(?P<year>[0-9]{4})[-/](?P<month>[0-9]{1,2})"),
    re.compile(r"(?P<month>[0-9]{1,2})[-/](?P<year>[0-9]{4})"),
    re.compile(r"(?P<name>[a-z]+)[-/., ]+(?P<year>[0-9]{4})"),
    re.compile(r"(?P<year>[0-9]{4})[- ]?q(?P<quarter>[1-4])"),
    re.compile(r"q(?P<quarter>[1-4])[-/ ]?(?P<year>[0-9]{4})"),
)
_COUNT = re.compile(r"-?[0-9]{1,16}([.,][0-9]+)?")
_DAY_MS = 86_400_000
_EPOCHS = {  # the day that is 0, and the units in a day
    "excel": (date(1899, 12, 30), 1),
    "excel1904": (date(1904, 1, 1), 1),
    "unix": (date(1970, 1, 1), 86_400),
    "unix_ms": (date(1970, 1, 1), _DAY_MS),
}
_Parts = tuple[str, str | int, str | int]  # year as written, month, day


@dataclass(frozen=True)
class _Day:
    by_order: tuple[float, ...]  # the day's number under each of ORDERS
    remark: str = ""


_NO_DAY = _Day((math.nan,) * 3)


class DateParser:
    """Reads each different text of a column once."""

    def __init__(self, column: DateColumn, options: ReadOptions):
        self._column, self._options = column, options
        self._missing = MissingTexts(options)
        self._read = lru_cache(maxsize=1 << 17)(self._read_text)

    def __call__(self, cells: RawCells) -> Parsed:
        entries, index = distinct(_without_times(cells.text))
        days = [self._read(text) for text in entries]
        table = np.array([(day or _NO_DAY).by_order for day in days]).reshape(-1, len(ORDERS))
        values = dict(zip(ORDERS, table.T, strict=True))
        if order := self._options.date_order:
            values = {order: values[order]}
        said = np.array([(day or _NO_DAY).remark for day in days])
        remarks = {remark: said == remark for remark in set(said.tolist()) - {""}}
        absent = np.array([day is None for day in days], dtype=np.bool_)
        return Parsed(values, absent, index, contradictions(values), remarks)

    def _read_text(self, text: str) -> _Day | None:
        key = cell_key(text)
        if key in self._missing:
            return None
        if len(key) > 60:
            return _NO_DAY
        if _ISO_DAY.fullmatch(key):
            found = _date(int(key[:4]), int(key[5:7]), int(key[8:]))
            return _Day((float(found.toordinal()),) * 3) if found else _NO_DAY
        if _COUNT.fullmatch(key) and (counted := self._counted(float(key.replace(",", ".")))):
            return counted
        if match := _YEAR_FIRST.fullmatch(key):
            year, month, day = filter(None, match.groups())
            return self._day([(year, month, day)] * 3)
        key = _WEEKDAY.sub("", key)
        if match := _NUMERIC.fullmatch(key):
            return self._numeric(*match.groups())
        plain = "".join(
            c for c in unicodedata.normalize("NFD", key) if not unicodedata.combining(c)
        )
        return self._period(plain) or self._named(_FILLER.sub(" ", plain))

    def _counted(self, number: float) -> _Day | None:
        epoch, remark = self._options.epoch, ""
        # Midnights in milliseconds are how data frames write dates to JSON, and are nothing else.
        if epoch is None and number and number % _DAY_MS == 0:
            epoch, remark = "unix_ms", "epoch"
        if epoch is None:
            return None
        origin, per_day = _EPOCHS[epoch]
        # The 1900 system counts a 29 February 1900 that never was.
        shift = epoch == "excel" and number < 60
        return _Day((float(origin.toordinal() + number // per_day + shift),) * 3, remark)

    def _numeric(self, first: str, mark: str, second: str, third: str) -> _Day:
        year_first = (first, second, third)
        if len(first) > 2:
            return self._day([year_first] * 3) if len(third) <= 2 else _NO_DAY
        # Unless told so, take only dashes for a sign that a short year may come first.
        may_lead = len(third) <= 2 and (mark == "-" or self._options.date_order == "ymd")
        return self._day(
            [(third, second, first), (third, first, second), year_first if may_lead else None]
        )

    def _named(self, key: str) -> _Day:
        words = re.findall(r"[a-z]+|[0-9]+|[^-/., ]", key)
        months = [word for word in words if word in MONTHS]
        numbers = [word for word in words if word.isascii() and word.isdigit()]
        if (len(words), len(months), len(numbers)) != (3, 1, 2):
            return _NO_DAY
        day, year = numbers
        if len(day) == 4 or (len(year) == 2 and self._options.date_order == "ymd"):
            day, year = year, day
        return self._day([(year, MONTHS[months[0]], day)] * 3)

    def _period(self, key: str) -> _Day | None:
        """A month, quarter or year will do where it lies within one bin."""
        match = next(filter(None, (pattern.fullmatch(key) for pattern in _PERIODS)), None)
        if match is None:
            return None
        parts = match.groupdict()
        if "quarter" in parts:
            month, months = 3 * int(parts["quarter"]) - 2, 3
        elif "name" in parts or "month" in parts:
            month, months = int(parts.get("month") or MONTHS.get(parts.get("name", ""), 0)), 1
        else:
            month, months = 1, 12
        if months > MONTHS_IN.get(self._column.unit, 0):
            return _NO_DAY
        low = self._column.min
        if int(parts["year"]) == low.year and 0 < month <= low.month < month + months:
            return _Day((float(low.toordinal()),) * 3)
        return self._day([(parts["year"], month, 1)] * 3)

    def _day(self, by_order: list[_Parts | None]) -> _Day:
        numbers, remark = [], ""
        for parts in by_order:
            days = self._candidates(*parts) if parts else []
            numbers.append(float(days[0].toordinal()) if days else math.nan)
            if parts and days and len(parts[0]) == 2 and self._options.first_year is None:
                remark = max(remark, "which_century" if len(days) > 1 else "short_year")
        return _Day(tuple(numbers), remark)

    def _candidates(self, year: str, month: str | int, day: str | int) -> list[date]:
        """The days that could be meant. A short year means those within the column's bounds."""
        low, high = self._column.min, self._column.max
        if len(year) == 4:
            years = [int(year)]
        elif len(year) != 2:
            years = []
        elif (first := self._options.first_year) is not None:
            years = [first + (int(year) - first) % 100]
        else:
            middle = (low.year + high.year) // 2
            nearest = middle - 50 + (int(year) - middle + 50) % 100
            years = [nearest, nearest - 100, nearest + 100]
        days = [found for number in years if (found := _date(number, int(month), int(day)))]
        return [found for found in days if low <= found <= high] or days[:1]


def _date(year: int, month: int, day: int) -> date | None:
    try:
        return date(year, month, day)
    except (ValueError, OverflowError):
        return None


def _without_times(text: pl.Series) -> pl.Series:
    """Few days have many times, so these go before the different texts are counted."""
    longest = text.str.len_bytes().max()
    if not isinstance(longest, int) or longest <= len("2024-03-31"):
        return text
    if text.str.contains(_ISO_STAMP).all():
        return text.str.head(10)
    return text.str.replace(_TIME, " ")
