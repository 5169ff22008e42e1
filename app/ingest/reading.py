"""The steps of an upload, from a file to the codes of its declared columns."""

from collections.abc import Sequence

from app.core.columns import Column, PrivacyUnit
from app.ingest.codes import to_codes
from app.ingest.findings import CodedTable
from app.ingest.limits import Limits
from app.ingest.options import ReadOptions
from app.ingest.people import within_limit
from app.ingest.table import Reading
from app.ingest.typed_rows import read_typed_rows


def read_table(
    data: bytes,
    columns: Sequence[Column],
    *,
    max_rows: int,
    privacy_unit: PrivacyUnit | None = None,
    options: ReadOptions | None = None,
    limits: Limits | None = None,
) -> CodedTable:
    """Every row of the file as `Codes`, or a `Refusal`. Nothing is written anywhere."""
    reading = Reading(options or ReadOptions(), limits or Limits(), columns)
    if privacy_unit:
        reading.id_column = privacy_unit.column
    else:
        reading.max_rows = max_rows

    rows = read_typed_rows(data, reading)
    # Whatever is worked out from one person's values belongs here, while all their rows are held.
    if privacy_unit:
        rows = within_limit(rows, privacy_unit, max_rows, reading.warnings)
    coded = [to_codes(column, rows.values.get_column(column.name)) for column in columns]

    return CodedTable(
        codes=[codes for codes, _ in coded],
        counts=[counts for _, counts in coded],
        rows=rows.values.height,
        dropped_rows=rows.dropped,
        detected=reading.detected,
        warnings=[*reading.warnings, *rows.blank_warnings],
    )
