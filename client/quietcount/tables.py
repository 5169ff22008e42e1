"""Answers as rows with intervals, and as data frames."""

import datetime
import importlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import starmap
from typing import TYPE_CHECKING, Any

from quietcount.errors import QuietcountError
from quietcount.transport import Json

if TYPE_CHECKING:
    import pandas
    import polars

Row = tuple[Any, ...]

_MISSING = "(missing)"
_SHOWN_ROWS = 20
_LEADING = {"period": "text", "query": "text", "statistic": "text", "column": "text"}
_TRAILING = {
    "redefined": "boolean",
    "index": "integer",
    "release_id": "text",
    "released_at": "timestamp",
}
_FIRST_FIGURES = ("value", "low", "high", "change", "change_low", "change_high")
_PARSERS = {"date": datetime.date.fromisoformat, "timestamp": datetime.datetime.fromisoformat}
_PANDAS_TYPES = {"number": "float64", "date": "datetime64[s]", "timestamp": "datetime64[us, UTC]"}


@dataclass(frozen=True, repr=False)
class Table:
    """`types` are `text`, `integer`, `number`, `boolean`, `date` or `timestamp`.

    The table of a statement has `low` and `high`, shaped like `rows`, with None where no interval
    is known. A table of answers has its intervals as columns. `reply` is what the server sent.
    """

    columns: list[str]
    types: list[str]
    rows: list[Row]
    low: list[Row] = field(default_factory=list)
    high: list[Row] = field(default_factory=list)
    reply: Json = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __repr__(self) -> str:
        series = self._series(intervals=True)
        columns = [[name, *map(_shown, values[:_SHOWN_ROWS])] for name, _, values in series]
        padded = [[cell.ljust(max(map(len, cells))) for cell in cells] for cells in columns]
        lines = ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
        rest = [f"… {len(self):,} rows in all"] if len(self) > _SHOWN_ROWS else []
        return "\n".join([*lines, *rest, *self.notes])

    @property
    def notes(self) -> list[str]:
        """What a reader of the figures should know."""
        return list(self.reply.get("notes", []))

    def to_dicts(self, intervals: bool = True) -> list[Json]:
        series = self._series(intervals)
        return [{name: values[i] for name, _, values in series} for i in range(len(self))]

    def to_pandas(self, intervals: bool = True) -> "pandas.DataFrame":
        """A column `x` that has intervals is followed by `x_low` and `x_high`."""
        pd = _library("pandas")
        nullable = {"integer": "Int64", "boolean": "boolean"}
        columns = {}
        for name, kind, values in self._series(intervals):
            dtype = _PANDAS_TYPES.get(kind) or (nullable.get(kind) if None in values else None)
            columns[name] = pd.Series(values, dtype=dtype)
        return pd.DataFrame(columns)

    def to_polars(self, intervals: bool = True) -> "polars.DataFrame":
        """A column `x` that has intervals is followed by `x_low` and `x_high`."""
        pl = _library("polars")
        dtypes = {
            "text": pl.String,
            "integer": pl.Int64,
            "number": pl.Float64,
            "boolean": pl.Boolean,
            "date": pl.Date,
            "timestamp": pl.Datetime("us", "UTC"),
        }
        series = self._series(intervals)
        frame: polars.DataFrame = pl.DataFrame(
            [pl.Series(name, values, dtypes.get(kind)) for name, kind, values in series]
        )
        return frame

    def _series(self, intervals: bool) -> list[tuple[str, str, list[Any]]]:
        """Each column of a frame: a name that no other has, a type and the values."""
        taken: set[str] = set()
        names = [_unused(name, taken) for name in self.columns]
        series = []
        for position, (name, kind) in enumerate(zip(names, self.types, strict=True)):
            series.append((name, kind, [row[position] for row in self.rows]))
            low, high = ([row[position] for row in end] for end in (self.low, self.high))
            if intervals and any(end is not None for end in low + high):
                series.append((_unused(f"{name}_low", taken), "number", low))
                series.append((_unused(f"{name}_high", taken), "number", high))
        return series


def of_statement(reply: Json) -> Table:
    types = [column["type"] for column in reply["columns"]]
    return Table(
        columns=[column["name"] for column in reply["columns"]],
        types=types,
        rows=_typed(reply["rows"], types),
        low=[tuple(row) for row in reply["low"]],
        high=[tuple(row) for row in reply["high"]],
        reply=reply,
    )


def of_answers(page: Json) -> Table:
    """A row for each answer, and a column for each column that some answer is grouped by.

    That is None where the answer is not grouped by it, and `(missing)` for the missing bin.
    """
    answers = page["items"]
    fields = dict.fromkeys(name for answer in answers for name in answer)
    leading = [name for name in _LEADING if name in fields]
    figures = [
        name
        for name in dict.fromkeys([*_FIRST_FIGURES, *fields])
        if name in fields
        and name not in _LEADING | _TRAILING
        and all(isinstance(answer.get(name), int | float | None) for answer in answers)
    ]
    trailing = [name for name in _TRAILING if name in fields]
    grouped = list(dict.fromkeys(name for answer in answers for name in answer["cell"]))
    taken = {*leading, *figures, *trailing}
    headings = [_unused(f"cell.{name}" if name in taken else name, taken) for name in grouped]
    types = [
        *(_LEADING[name] for name in leading),
        *["text"] * len(grouped),
        *["number"] * len(figures),
        *(_TRAILING[name] for name in trailing),
    ]
    rows = (
        [
            *map(answer.get, leading),
            *(_label(answer["cell"], name) for name in grouped),
            *map(answer.get, figures + trailing),
        ]
        for answer in answers
    )
    columns = leading + headings + figures + trailing
    return Table(columns, types, _typed(rows, types), reply=page)


def _label(cell: Json, column: str) -> str | None:
    return _MISSING if cell.get(column, "") is None else cell.get(column)


def _typed(rows: Iterable[Sequence[Any]], types: Sequence[str]) -> list[Row]:
    return [tuple(starmap(_parsed, zip(row, types, strict=True))) for row in rows]


def _parsed(value: Any, kind: str) -> Any:
    if value is None or kind not in _PARSERS:
        return value
    try:
        return _PARSERS[kind](value)
    except ValueError:
        detail = (
            f"The result has the date {value}, and Python holds only the years 1 to 9999. Check "
            "the arithmetic on dates, or select it with CAST(… AS TEXT)."
        )
        raise QuietcountError(detail, {"code": "date_out_of_range", "detail": detail}) from None


def _unused(name: str, taken: set[str]) -> str:
    """`name`, numbered if need be, which is then taken too."""
    chosen, number = name, 1
    while chosen in taken:
        number += 1
        chosen = f"{name}_{number}"
    taken.add(chosen)
    return chosen


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "-" if value is None else str(value)


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name}: pip install {name}") from error
