"""A table in a grid that is already in memory: a sheet, or JSON's list of lists."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from app.core.errors import Refusal
from app.ingest.formats import layout
from app.ingest.table import FileTable, RawCells, Reading, Row, RowBlock, empty_rows


def grid_rows(frame: pl.DataFrame, start: int, count: int = layout.HEAD_ROWS) -> list[Row]:
    rows = frame.slice(start, count).fill_null("").rows()
    return [Row(start + offset + 1, list(cells)) for offset, cells in enumerate(rows)]


def grid_head(frame: pl.DataFrame, reading: Reading) -> list[Row]:
    start = reading.options.skip_rows or 0
    empty = empty_rows(frame.slice(start).get_columns())
    return grid_rows(frame, start + int((empty == np.arange(len(empty))).sum()))


def open_grid(
    frame: pl.DataFrame, cells_of: Callable[[int], RawCells], reading: Reading
) -> FileTable:
    """`frame` is all text. `cells_of` gives one of its columns as it should be read."""
    head = grid_head(frame, reading)
    header, first = layout.find_layout(head, "row", reading)
    start = head[0].line - 1 + first
    filled = np.delete(np.arange(frame.height), empty_rows(frame.get_columns()))
    rows = filled[filled >= start]
    if len(rows):
        (last,) = grid_rows(frame, int(rows[-1]), 1)
        rows = rows[: max(0, len(rows) - layout.footer_rows(last, head, reading))]
    passed_over = int(rows[-1]) + 1 - start - len(rows) if len(rows) else 0
    if layout.settle_empty_rows(len(header.names), reading) and passed_over:
        rows, passed_over = np.arange(start, rows[-1] + 1), 0

    def blocks(positions: Sequence[int]) -> Iterator[RowBlock]:
        if max(positions, default=0) >= frame.width:
            raise Refusal(f"The table has only {frame.width:,} columns.", field="names")
        columns = [cells_of(position) for position in positions]
        return RowBlock(columns, np.arange(frame.height) + 1, passed_over).in_pieces(rows)

    return FileTable(header.names, "row", blocks, header.headings)
