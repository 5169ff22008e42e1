"""Tells formats apart by their bytes, and opens each as a `FileTable`."""

import re
from dataclasses import replace

from app.core.errors import Refusal
from app.ingest.formats.delimited import open_delimited
from app.ingest.formats.encoding import to_utf8
from app.ingest.formats.json_records import open_json
from app.ingest.formats.packing import unpacked, workbook_format
from app.ingest.formats.parquet import open_parquet
from app.ingest.formats.statistical import STATISTICAL_FORMATS, open_statistical, statistical_format
from app.ingest.formats.workbook import open_workbook
from app.ingest.limits import check_width
from app.ingest.messages import unreadable
from app.ingest.names import as_name
from app.ingest.table import FileTable, Reading

_BINARY_OPENERS = (
    {"parquet": open_parquet}
    | dict.fromkeys(("xlsx", "xls", "ods"), open_workbook)
    | dict.fromkeys(STATISTICAL_FORMATS, open_statistical)
)
_FORMATS = "Send CSV, xlsx, Parquet, JSON, JSON Lines, or an SPSS, Stata or SAS file."
_OTHER_FILES = {
    b"%PDF-": "a PDF",
    b"SQLite format 3\x00": "a SQLite database",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"ARROW1\x00": "an Arrow file",
}
_FENCE = re.compile(rb"\s*```[\w-]*[ \t]*(?=[\r\n])")
_JSON = re.compile(rb"(?:\s*//[^\r\n]*+)*+\s*(?:\{\s*[\"}]|\[\s*(?:[\[{]|\]\s*\Z))")
_MARKUP = re.compile(rb"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)
_FORM = re.compile(rb"--[^\r\n]{1,100}\r?\ncontent-disposition: *form-data", re.IGNORECASE)


def open_table(data: bytes, reading: Reading) -> FileTable:
    table = _open(unpacked(data, reading), reading)
    check_width(len(table.names))
    names = reading.options.names
    if names and len(names) != len(table.names):
        raise Refusal(
            f"names has {len(names):,} entries, but the file has {len(table.names):,} columns. "
            "Repeat names=NAME once for each column, in order.",
            field="names",
        )
    return replace(table, names=names) if names else _with_short_names(table)


def _with_short_names(table: FileTable) -> FileTable:
    """A question that is too long to be a name becomes the title."""
    names, headings = list(table.names), list(map(table.heading, range(len(table.names))))
    for position, name in enumerate(names):
        if (short := as_name(name)) != name:
            names[position] = short
            headings[position] = replace(headings[position], title=" ".join(name.split()))
    return replace(table, names=names, headings=headings)


def _open(data: bytes, reading: Reading) -> FileTable:
    is_parquet = data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15")
    format = reading.options.format or ("parquet" if is_parquet else workbook_format(data))
    format = format or statistical_format(data)
    if format and format in _BINARY_OPENERS:
        reading.detected.format = format
        return _BINARY_OPENERS[format](data, reading)
    if format is None:
        _refuse_other_files(data)
    text = _unwrapped(to_utf8(data, reading))
    if not text or text.isspace():
        raise unreadable("The file is empty. A table with no rows still needs its header.")
    if format != "csv" and (format or _JSON.match(text)):
        return open_json(text, reading)
    return open_delimited(text, reading)


def _refuse_other_files(data: bytes) -> None:
    for magic, kind in _OTHER_FILES.items():
        if data.startswith(magic):
            raise unreadable(f"The file is {kind}. {_FORMATS}")
    if _MARKUP.match(data):
        raise unreadable(f"The file is HTML or XML, whatever its name says. {_FORMATS}")
    if _FORM.match(data):
        raise unreadable(
            "The body is a multipart form. Send the file itself as the body, as curl does with "
            "--data-binary @FILE."
        )


def _unwrapped(text: bytes) -> bytes:
    """Without DOS's end-of-file mark or a Markdown fence. Every line keeps its number."""
    if text.endswith((b"\x1a", b"\x00")):
        text = text.rstrip(b"\x1a\x00")
    if (fence := _FENCE.match(text)) and (closed := text.rstrip()).endswith(b"```"):
        return b"\n" * fence[0].count(b"\n") + closed[fence.end() : -3]
    return text
