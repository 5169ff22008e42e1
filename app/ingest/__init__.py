"""From the bytes of a file to bin codes, or to a proposal of columns.

The parsers are imported at the first call. An API process names these functions and hands them to
a child, so it never carries polars itself.
"""

from typing import Any

from app.ingest.findings import CodedTable, Draft
from app.ingest.limits import Limits
from app.ingest.options import Detected, ReadOptions

__all__ = [
    "CodedTable",
    "Detected",
    "Draft",
    "Limits",
    "ReadOptions",
    "draft_columns",
    "read_table",
]


def draft_columns(data: bytes, *given: Any, **named: Any) -> Draft:
    from app.ingest.draft import draft_columns

    return draft_columns(data, *given, **named)


def read_table(data: bytes, *given: Any, **named: Any) -> CodedTable:
    from app.ingest.reading import read_table

    return read_table(data, *given, **named)
