"""CSV, and its relatives with other delimiters."""

import re
from contextlib import suppress
from itertools import islice

from app.core.errors import Refusal
from app.ingest.formats import layout
from app.ingest.formats.delimited.blocks import DelimitedBody, RowWidths
from app.ingest.formats.delimited.dialect import find_dialect
from app.ingest.formats.delimited.records import Dialect, Records
from app.ingest.table import FileTable, Reading, Row

_SEP_LINE = re.compile(rb'"?sep=([\x01-\x09\x1f !#-&(-~])"?[,;\t ]*(?:\r*\n|\r)', re.IGNORECASE)
_LEADING_BLANKS = re.compile(rb"[\s,;|]*[\r\n]")
_REST_OF_LINE = re.compile(rb"[^\r\n]*+(?:\r*+\n|\r)?")
_SPACES = b" \r\n"
_HEAD_BYTES = 4 << 20
_TAIL_BYTES = 1 << 16


def open_delimited(data: bytes, reading: Reading) -> FileTable:
    if b"\r" in data[:_HEAD_BYTES] and b"\n" not in data[:_HEAD_BYTES]:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    elif b"\r\r\n" in data[:_TAIL_BYTES]:
        data = data.replace(b"\r\r\n", b"\n")
    stated = _SEP_LINE.match(data)
    start, line = _start(data, stated.end() if stated else 0, reading)
    dialect = find_dialect(data, start, stated[1] if stated else None, reading)

    records = Records(data, dialect, start, line, len(data))
    head, starts = _head(records, start + _HEAD_BYTES)
    header, first = layout.find_layout(head, "line", reading)
    start, line = starts[min(first, len(head))]
    end = _end(data, start, dialect, head[first:], reading)
    widths = RowWidths.of(header, head[first:])
    layout.settle_empty_rows(len(header.names), reading)
    body = DelimitedBody(data, start, end, line, dialect, widths, reading)
    return FileTable(header.names, "line", body.blocks, header.headings)


def _start(data: bytes, position: int, reading: Reading) -> tuple[int, int]:
    """The position and line after the lines that are skipped without being parsed."""
    lines = Records(data, Dialect(b"\x00", b""), position, 2 if position else 1, len(data))
    for _ in islice(
        lines.until(len(data)), max(0, (reading.options.skip_rows or 0) + 1 - lines.line)
    ):
        pass
    position, line = lines.position, lines.line
    if blanks := _LEADING_BLANKS.match(data, position):
        end = blanks.end()
        line += data.count(b"\n", position, end) or data.count(b"\r", position, end)
        position = end
    return position, line


def _head(records: Records, stop: int) -> tuple[list[Row], list[tuple[int, int]]]:
    """The first rows, and the position and line at which each starts, with one for the next."""
    head, starts = [], [(records.position, records.line)]
    for row in islice(records.until(stop), layout.HEAD_ROWS):
        head.append(row)
        starts.append((records.position, records.line))
    return head, starts


def _end(data: bytes, start: int, dialect: Dialect, head: list[Row], reading: Reading) -> int:
    """Where the data ends, before any footer and the empty lines that end the file."""
    filler = _SPACES + b"\t" + dialect.delimiter
    end, last = _last_line(data, start, len(data), filler)
    row = Row(0, [])
    with suppress(Refusal):  # the line may be the end of a quoted field
        row = next(Records(data, dialect, last, 0, end).until(end), row)
    if not (count := layout.footer_rows(row, head, reading)):
        keeps_all = reading.options.keep_empty_rows
        return len(data) if keeps_all else _last_line(data, start, len(data), _SPACES)[0]
    for _ in range(count):
        end, last = _last_line(data, start, last, filler)
    return end


def _last_line(data: bytes, start: int, limit: int, filler: bytes) -> tuple[int, int]:
    """The end and the start of the last line that holds more than `filler`."""
    end = limit
    while end > start:
        low = max(start, end - _TAIL_BYTES)
        end = low + len(data[low:end].rstrip(filler))
        if end > low:
            break
    if end == start:
        return start, start
    newline = data.rfind(b"\n", start, end)
    first = max(newline + 1, data.rfind(b"\r", max(newline, start), end) + 1, start)
    line_end = _REST_OF_LINE.match(data, end, limit)
    return line_end.end() if line_end else end, first
