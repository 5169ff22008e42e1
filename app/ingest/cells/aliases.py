"""Gives the cells that a column lists among its `aliases` the value that they stand for."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

from app.core.columns import Column
from app.core.columns.values import as_number
from app.ingest.cells.missing import cell_key
from app.ingest.cells.parsed import Parsed, distinct
from app.ingest.table import RawCells


class AliasParser:
    """Wraps a parser. An alias outranks whatever else its text could mean."""

    def __init__(self, parse: Callable[[RawCells], Parsed], column: Column):
        self._parse = parse
        self._by_text = column.alias_positions
        self._by_number = {
            float(number): position
            for alias, position in self._by_text.items()
            if (number := as_number(alias)) is not None
        }
        self._position_of = lru_cache(maxsize=1 << 17)(self._look_up)

    def __call__(self, cells: RawCells) -> Parsed:
        positions = self._positions(cells.text)
        is_alias = ~np.isinf(positions)
        if not is_alias.any():
            parsed = self._parse(cells)
            # Read as bare numbers, later blocks would not come this way.
            may_hide = self._by_number or self._by_text.keys() & {"", "nan", "inf", "-inf"}
            return replace(parsed, bare=None) if may_hide else parsed
        unaliased = replace(cells, text=cells.text.set(pl.Series(is_alias), None))
        parsed = self._parse(unaliased).row_by_row()
        return replace(
            parsed,
            values={c: np.where(is_alias, positions, read) for c, read in parsed.values.items()},
            missing=np.where(is_alias, np.isnan(positions), parsed.missing),
        )

    def _positions(self, text: pl.Series) -> np.ndarray:
        """What each cell stands for, and infinity where it is no alias."""
        numbers = text.cast(pl.Float64, strict=False).to_numpy()
        positions = np.full(len(text), np.inf)
        for number, position in self._by_number.items():
            positions[numbers == number] = position
        words = np.flatnonzero(~np.isfinite(numbers))
        entries, index = distinct(text.gather(words))
        positions[words] = np.array([self._position_of(word) for word in entries]).take(index)
        return positions

    def _look_up(self, text: str) -> float:
        return self._by_text.get(cell_key(text), np.inf)
