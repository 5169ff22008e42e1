"""SPSS, Stata and SAS files, read from memory by ReadStat."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from app.core.columns.values import written
from app.ingest.limits import check_width
from app.ingest.messages import unreadable
from app.ingest.options import Format
from app.ingest.table import FileTable, Heading, RawCells, Reading, RowBlock

_SIGNATURES: dict[Format, re.Pattern[bytes]] = {
    "sav": re.compile(rb"\$FL[23]@"),
    # Before Stata 13: the release, the byte order, the type of file and a byte that is unused.
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"),
    "sas7bdat": re.compile(rb"\x00{12}\xc2\xea\x81\x60"),
    "xpt": re.compile(rb"HEADER RECORD\*{7}LIB"),
}
STATISTICAL_FORMATS = frozenset(_SIGNATURES)


def statistical_format(data: bytes) -> Format | None:
    return next((format for format, start in _SIGNATURES.items() if start.match(data)), None)


def open_statistical(data: bytes, reading: Reading) -> FileTable:
    # Only when asked to keep SPSS's declared missing values does ReadStat say what they are.
    keep = {"user_missing": True} if reading.detected.format == "sav" else {}
    _, about = _read(data, reading, metadataonly=True, **keep)
    names: list[str] = about.column_names
    check_width(len(names))
    headings = [
        Heading(
            title=about.column_names_to_labels.get(name) or None,
            labels=_value_labels(about, name),
            is_ordinal=about.variable_measure.get(name) == "ordinal",
        )
        for name in names
    ]

    def blocks(positions: Sequence[int]) -> Iterator[RowBlock]:
        limits, chosen = reading.limits, [names[position] for position in positions]
        if not chosen:
            return
        stated_rows = max(0, about.number_rows or 0)
        limits.check_shape(stated_rows, len(chosen))
        row_bytes = sum(about.variable_storage_width.get(name) or 0 for name in chosen)
        if stated_rows * row_bytes > limits.unpacked_bytes:
            limits.check_unpacked(stated_rows * row_bytes, len(data))
        # Some files do not state their rows. One more than is allowed shows that it has too many.
        most = 0 if stated_rows else min(limits.rows, limits.cells // len(chosen)) + 1
        values, _ = _read(data, reading, usecols=chosen, row_limit=most)
        columns = [
            _cells(values.pop(name), about.readstat_variable_types[name], headings[position])
            for name, position in zip(chosen, positions, strict=True)
        ]
        rows = np.arange(len(columns[0].text))
        yield from RowBlock(columns, rows + 1).in_pieces(rows)

    return FileTable(names, "record", blocks, headings)


def _read(data: bytes, reading: Reading, **choices: Any) -> tuple[dict[str, list[Any]], Any]:
    import pyreadstat  # here, so that a server does not load it only to describe its routes

    format = reading.detected.format
    read = getattr(pyreadstat, "read_xport" if format == "xpt" else f"read_{format}")
    try:
        with warnings.catch_warnings(action="ignore"):
            values, about = read(
                io.BytesIO(data), output_format="dict", encoding=reading.options.encoding, **choices
            )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError):
        raise unreadable(
            f"The file is not a .{format} file that can be read: it is cut short, damaged or "
            "encrypted, or its text is not in the encoding that it names. Save it again, or set "
            "encoding."
        ) from None
    return values, about


def _value_labels(about: Any, name: str) -> dict[str, str]:
    """By code, in order, without those of declared missing values."""
    is_text = about.readstat_variable_types[name] == "string"
    gaps = about.missing_ranges.get(name, ())
    labels = {
        code: label
        for code, label in about.variable_value_labels.get(name, {}).items()
        if isinstance(code, str) == is_text  # Stata's .a to .z come as letters
        and label.strip()
        and not any(gap["lo"] <= code <= gap["hi"] for gap in gaps)
    }
    return {written(code): labels[code] for code in sorted(labels)}


def _cells(values: list[Any], kind: str, heading: Heading) -> RawCells:
    column = pl.Series(values, strict=False)
    if isinstance(column.dtype, pl.Datetime):
        column = column.dt.date()
    if not column.dtype.is_numeric():
        return RawCells(column.cast(pl.String), labels=heading.labels)
    if column.dtype.is_float():
        # As a 32-bit number, Stata's 0.7 is written 0.7 and not 0.699999988.
        column = column.fill_nan(None).cast(pl.Float32 if kind == "float" else pl.Float64)
    return RawCells(column.cast(pl.String).str.strip_suffix(".0"), True, labels=heading.labels)
