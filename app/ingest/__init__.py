"""From the bytes of a file to bin codes, or to a proposal of columns."""

from app.ingest.draft import Draft, draft_columns
from app.ingest.limits import Limits
from app.ingest.options import Detected, ReadOptions
from app.ingest.reading import CodedTable, read_table

__all__ = [
    "CodedTable",
    "Detected",
    "Draft",
    "Limits",
    "ReadOptions",
    "draft_columns",
    "read_table",
]
