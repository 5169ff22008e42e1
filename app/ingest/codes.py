"""From a column of typed values, wherever they came from, to the codes that are stored."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.core.arrays import Floats, Ints
from app.core.columns import Column, is_exact
from app.core.errors import Refusal
from app.ingest.cells.listed import ListedParser
from app.ingest.options import ReadOptions
from app.ingest.table import RawCells
from app.ingest.values import admitted, as_positions, position_bounds, value_type

_ROWS_AT_ONCE = 1 << 17  # the arrays in between have 8 bytes for each
_FEW_EDGES = 48


def to_codes(column: Column, values: pl.Series) -> tuple[NDArray[Any], Ints]:
    """The column's part of `Codes`, and the rows in each bin. A row's code is of its value alone.

    A value that is in no bin goes where `out_of_range` puts it, or else is missing.
    """
    # Unnamed, since polars would take a name such as ^a$ for a pattern.
    values, bins_of = _as_numbers_or_dates(column, values.alias("")), _bin_finder(column)
    may_be_flawed = values.dtype.is_float() or not _is_within_bounds(column, values)
    codes = np.empty(len(values), float if is_exact(column) else np.min_scalar_type(column.size))
    counts = np.zeros(column.size, np.int64)
    step = max(_ROWS_AT_ONCE, column.size)
    for start in range(0, len(values), step):
        positions = as_positions(values.slice(start, step))
        if may_be_flawed:
            positions, _ = admitted(column, positions, np.isnan(positions))
        with np.errstate(invalid="ignore"):  # the bin that NaN gets is overwritten
            bins = bins_of(positions)
        if (missing := np.isnan(positions)).any():
            if not column.nullable:
                raise Refusal(
                    f'The column {column.name!r} has a value in no bin. Declare "nullable": true.',
                    code="missing_value",
                    field=column.name,
                )
            bins[missing] = column.value_bins
        codes[start : start + step] = positions if is_exact(column) else bins
        counts += np.bincount(bins, minlength=column.size)
    return codes, counts


def _as_numbers_or_dates(column: Column, values: pl.Series) -> pl.Series:
    """A category or a boolean becomes its place in the column's list."""
    if column.type == "date":
        return values.cast(pl.Date)
    if column.type == "integer" or column.type == "number":
        return values if values.dtype.is_integer() else values.cast(pl.Float64)
    if values.dtype == value_type(column):
        return values.cast(pl.UInt8) if column.type == "boolean" else values.to_physical()
    cells = RawCells(values.cast(pl.String), stored=values.dtype.is_numeric())
    parsed = ListedParser(column, ReadOptions())(cells)
    return pl.Series(parsed.by_row(parsed.values[""]))


def _is_within_bounds(column: Column, values: pl.Series) -> bool:
    low, high = position_bounds(column)
    least, greatest = as_positions(pl.Series([values.min(), values.max()], dtype=values.dtype))
    return bool(low <= least and greatest <= high)


def _bin_finder(column: Column) -> Callable[[Floats], NDArray[Any]]:
    """A function from positions that are within bounds to their bins."""
    low, high = position_bounds(column)
    if column.type == "number":
        inner_edges = column.bin_starts()[1:]
        return lambda positions: _edges_reached(inner_edges, positions)
    if column.type == "date" and column.unit != "day":
        bin_of_day = np.searchsorted(column.bin_starts()[1:], np.arange(low, high + 1), "right")
        return lambda days: bin_of_day.take((days - low).astype(np.int64), mode="clip")
    if column.type == "integer" and (step := column.step) > 1:
        return lambda positions: (positions - low).astype(np.int64) // step
    return lambda positions: (positions - low).astype(np.int64)


def _edges_reached(edges: Floats, positions: Floats) -> NDArray[Any]:
    if len(edges) > _FEW_EDGES:
        return np.searchsorted(edges, positions, side="right")
    # A search mispredicts its branches, so that counting is quicker for a few edges.
    reached = np.zeros(len(positions), np.uint8)
    for edge in edges:
        reached += (positions >= edge).view(np.uint8)
    return reached
