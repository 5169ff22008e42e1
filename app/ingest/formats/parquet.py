"""Parquet. Only the wanted columns are unpacked, a slice at a time."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import polars as pl

from app.ingest.limits import MAX_NESTING, check_width, over_limit
from app.ingest.messages import unreadable
from app.ingest.table import BLOCK_CELLS, FileTable, RawCells, Reading, RowBlock

_BLOCKS_IN_A_SLICE = 8
_NESTED = "[nested]"


def open_parquet(data: bytes, reading: Reading) -> FileTable:
    with _damage_explained():
        frame = pl.scan_parquet(io.BytesIO(data))
        schema = frame.collect_schema()
        check_width(len(schema))
        height: int = frame.select(pl.len()).collect().item()
    reading.limits.check_shape(height, 1)
    fields = [
        leaf
        for position, (name, dtype) in enumerate(schema.items())
        for leaf in _leaves(name, pl.nth(position), dtype, 1)
    ]

    def blocks(positions: Sequence[int]) -> Iterator[Callable[[], RowBlock]]:
        reading.limits.check_shape(height, len(positions))
        chosen = frame.select(fields[position][1].alias(str(position)) for position in positions)
        step = max(1, BLOCK_CELLS // max(1, len(positions)))
        text_bytes, slice_rows = 0, _BLOCKS_IN_A_SLICE * step
        for start in range(0, height if positions else 0, slice_rows):
            with _damage_explained():
                part = chosen.slice(start, slice_rows).collect()
            # One long text, stored once, may stand in every row.
            text_bytes += sum(map(_text_bytes, part))
            if text_bytes > reading.limits.unpacked_bytes:
                reading.limits.check_unpacked(text_bytes, len(data))
            for first in range(0, part.height, step):
                yield partial(_block, part.slice(first, step), start + first)

    return FileTable([name for name, _ in fields], "record", blocks)


def _leaves(
    name: str, column: pl.Expr, dtype: pl.DataType, depth: int
) -> Iterator[tuple[str, pl.Expr]]:
    if depth > MAX_NESTING:
        raise over_limit(f"more than {MAX_NESTING} levels of nesting", "Flatten it.")
    if isinstance(dtype, pl.Struct):
        for position, field in enumerate(dtype.fields):
            inner = field.dtype() if isinstance(field.dtype, type) else field.dtype
            yield from _leaves(f"{name}.{field.name}", column.struct[position], inner, depth + 1)
    elif dtype.is_nested():
        yield name, pl.when(column.is_not_null()).then(pl.lit(_NESTED))
    elif isinstance(dtype, pl.Datetime):
        yield name, column.dt.date()  # in the column's own time zone
    elif isinstance(dtype, pl.Duration):
        yield name, column.dt.to_string()
    else:
        yield name, column


def _text_bytes(column: pl.Series) -> int:
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        sizes = column.cat.len_bytes()
    elif column.dtype in (pl.String, pl.Binary):
        sizes = column.cast(pl.Binary).bin.size()
    else:
        return 0
    return int(sizes.cast(pl.Int64).sum())


def _block(part: pl.DataFrame, start: int) -> RowBlock:
    with _damage_explained():
        # Through text, a 32-bit 0.7 is 0.7 and not 0.699999988, which is in the bin below.
        columns = [RawCells(column.cast(pl.String), column.dtype.is_numeric()) for column in part]
    return RowBlock(columns, np.arange(start + 1, start + 1 + part.height))


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise unreadable(
            "The file is not Parquet that can be read: it is cut short, damaged or encrypted, or "
            "a column holds bytes that are not text. Export it again."
        ) from None
