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
    values = values.alias("")  # polars would take a name such as ^a$ for a pattern
    positions_of, bins_of = _position_finder(column, values.dtype), _bin_finder(column)
    codes = np.empty(len(values), float if is_exact(column) else np.min_scalar_type(column.size))
    counts = np.zeros(column.size, np.int64)
    step = max(_ROWS_AT_ONCE, column.size)
    for start in range(0, len(values), step):
        positions = positions_of(values.slice(start, step))
        positions, _ = admitted(column, positions, np.isnan(positions))
        missing = np.flatnonzero(np.isnan(positions))
        if len(missing) and not column.nullable:
            raise Refusal(
                f'The column {column.name!r} has a value in no bin. Declare "nullable": true.',
                code="missing_value",
                field=column.name,
            )
        with np.errstate(invalid="ignore"):  # the bin that NaN gets is overwritten
            bins = bins_of(positions)
        bins[missing] = column.value_bins
        codes[start : start + step] = positions if is_exact(column) else bins
        counts += np.bincount(bins, minlength=column.size)
    return codes, counts


def _position_finder(column: Column, dtype: pl.DataType) -> Callable[[pl.Series], Floats]:
    if dtype == value_type(column):
        return as_positions
    if column.type == "category" or column.type == "boolean":
        parse = ListedParser(column, ReadOptions())

        def look_up(values: pl.Series) -> Floats:
            parsed = parse(RawCells(values.cast(pl.String), stored=dtype.is_numeric()))
            return parsed.by_row(parsed.values[""])

        return look_up
    return lambda values: as_positions(values.cast(pl.Date if column.type == "date" else float))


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
