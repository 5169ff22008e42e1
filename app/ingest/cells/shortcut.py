"""Lets polars do more of the work, once a column's first blocks have shown what it holds.

A column of bare numbers is then read as numbers, and one with few different texts as an enumeration
of them. Either is strict: a block with any other cell fails, and is read as text after all. So the
result never depends on whether a shortcut was taken.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from app.ingest.cells.parsed import Parsed
from app.ingest.table import RawCells, text_numbers

_MAX_TEXTS = 20_000
_MIN_ROWS = 1000


class Shortcut:
    """Wraps a parser. Blocks come from several threads, and a lost update only costs time."""

    def __init__(self, parse: Callable[[RawCells], Parsed]):
        self._parse = parse
        self.dtype: pl.DataType = pl.String()
        self._texts: pl.Series | None = pl.Series([""])  # None once there are too many
        self._known: tuple[pl.DataType, Parsed] | None = None
        self._conventions: tuple[str, ...] = ()

    def __call__(self, cells: RawCells) -> Parsed:
        column = cells.text
        if isinstance(column.dtype, pl.Enum):
            known = self._known
            if known is None or known[0] != column.dtype:
                parsed = self._parse(RawCells(column.dtype.categories)).row_by_row()
                known = self._known = column.dtype, parsed
            return replace(known[1], index=text_numbers(column))
        if column.dtype.is_numeric():
            values = column.to_numpy().astype(np.float64, copy=False)
            conventions = ("point",) if column.dtype.is_float() else self._conventions
            return Parsed(dict.fromkeys(conventions, values), np.isnan(values))
        parsed = self._parse(cells)
        if cells.is_delimited and len(column) >= _MIN_ROWS:
            self._learn(column, parsed)
        return parsed

    def _learn(self, text: pl.Series, parsed: Parsed) -> None:
        if parsed.bare is not None:
            if parsed.bare.is_integer():
                self._conventions = tuple(parsed.values)
            self.dtype = parsed.bare
            return
        self.dtype = pl.String()
        if (texts := self._texts) is None:
            return
        grown = pl.concat([texts, text.drop_nulls().unique()]).unique(maintain_order=True)
        self._texts = grown if len(grown) <= min(_MAX_TEXTS, len(text) // 4) else None
        # Wait while new texts keep coming, as the dates of a sorted file do.
        if self._texts is not None and len(grown) - len(texts) <= max(100, len(grown) // 100):
            self.dtype = pl.Enum(grown)
