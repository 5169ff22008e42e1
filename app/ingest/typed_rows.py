"""From a file to a frame of typed values, with each row's person beside it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.core.errors import Refusal
from app.ingest.cells.column import ColumnBlock, ColumnReader
from app.ingest.cells.verdict import Verdict
from app.ingest.formats import open_table
from app.ingest.ids import PersonIds, identify, merger_warnings
from app.ingest.limits import too_many_rows
from app.ingest.messages import Occurrences, counted, grouped, joined, quoted
from app.ingest.names import check_column_formats
from app.ingest.sources import Sources
from app.ingest.table import FileTable, Place, Reading, RowBlock, header_of

_MAX_FAULTS_SHOWN = 5


@dataclass(frozen=True)
class TypedRows:
    """Each value is of its column's `value_type`, and is null or within the column's bounds."""

    values: pl.DataFrame  # under the declared names
    ids: pl.Series  # each row's person, and empty where every row is a person of its own
    lines: pl.Series  # where each row is in the file
    place: Place
    dropped: int  # how many of the file's rows are not here
    blank_warnings: list[str]  # these go last in the reply


@dataclass(frozen=True)
class _TypedBlock:
    columns: list[ColumnBlock]
    people: PersonIds
    lines: pl.Series
    without_id: Occurrences
    empty_rows: int
    undeclared: Counter[tuple[int, str]]


def read_typed_rows(data: bytes, reading: Reading) -> TypedRows:
    """Every cell is checked against its declaration here, while its line and text are known."""
    check_column_formats(reading.wanted, reading)
    table = open_table(data, reading)
    blocks, place = _read_blocks(table, reading), table.place
    without_id = sum((block.without_id for block in blocks), Occurrences())
    if without_id and not reading.options.drop_rows_without_id:
        raise Refusal(
            f"The column {reading.id_column!r} has no person id on {without_id.where(place)}, so "
            "those rows cannot be protected. Fill the ids in, or set drop_rows_without_id=true.",
            code="missing_id",
            field=reading.id_column,
        )
    verdicts = [
        Verdict(column, [block.columns[i] for block in blocks], place)
        for i, column in enumerate(reading.columns)
    ]
    _refuse_faults(verdicts)
    for position, verdict in enumerate(verdicts):
        found = reading.detected.columns[position]
        reading.detected.columns[position] = found.model_copy(update=verdict.detected)
    people = PersonIds.together([block.people for block in blocks])
    rows = TypedRows(
        values=pl.DataFrame({verdict.column.name: verdict.values for verdict in verdicts}),
        ids=people.ids,
        lines=pl.concat([pl.Series(dtype=pl.UInt32), *(block.lines for block in blocks)]),
        place=place,
        dropped=without_id.count,
        blank_warnings=_blank_warnings(verdicts),
    )
    reading.warnings += grouped(notice for verdict in verdicts for notice in verdict.notices)
    _warn_of_empty_rows(rows, sum(block.empty_rows for block in blocks), reading)
    if without_id:
        reading.warnings.append(f"Dropped for lack of a person id: {without_id.where(place)}.")
    if reading.id_column:
        reading.warnings += merger_warnings(people, rows.lines, place, reading.id_column)
    return rows


def _read_blocks(table: FileTable, reading: Reading) -> list[_TypedBlock]:
    columns, options = reading.columns, reading.options
    readers = [ColumnReader(column, options.for_column(column.name), columns) for column in columns]
    sources = Sources(table, reading)
    reading.shortcuts = lambda: sources.shortcuts([reader.shortcut.dtype for reader in readers])

    def read(block: RowBlock) -> _TypedBlock:
        people, without_id = PersonIds(), Occurrences()
        if reading.id_column is not None:
            people = identify(sources.cells(block, -1), options.for_column(reading.id_column))
            if people.ids.has_nulls():
                absent = people.ids.is_null().to_numpy()
                without_id = Occurrences.of(absent, block.lines)
                present = np.flatnonzero(~absent)
                block, people = block.take(present), people.take(present)
        skipped = sources.skipped(block)
        typed = [
            reader.read(sources.cells(block, i), block.lines, skipped[i])
            for i, reader in enumerate(readers)
        ]
        lines, undeclared = pl.Series(block.lines, dtype=pl.UInt32), sources.undeclared(block)
        return _TypedBlock(typed, people, lines, without_id, block.empty_rows, undeclared)

    blocks, rows, empty, max_rows = [], 0, 0, reading.max_rows
    undeclared: Counter[tuple[int, str]] = Counter()
    for block in table.map(sources.positions, read):
        if max_rows is not None and rows + len(block.lines) > max_rows:
            raise too_many_rows(max_rows, table.place, block.lines[max_rows - rows])
        rows += len(block.lines)
        empty += block.empty_rows
        reading.limits.check_shape(rows, len(columns), empty)
        undeclared.update(block.undeclared)
        blocks.append(block)
    reading.warnings += grouped(sources.notices(undeclared))
    return blocks


def _refuse_faults(verdicts: Sequence[Verdict]) -> None:
    """All columns' faults at once, so that one round of edits mends the file."""
    faults = [fault for verdict in verdicts for fault in verdict.faults]
    if faults:
        details = [fault.detail for fault in faults[:_MAX_FAULTS_SHOWN]]
        if len(faults) > len(details):
            details.append(f"That leaves {counted(len(faults) - len(details), 'fault')} unlisted.")
        raise Refusal(" ".join(details), faults[0].code, faults[0].field)


def _warn_of_empty_rows(rows: TypedRows, skipped_rows: int, reading: Reading) -> None:
    if not all(column.nullable for column in reading.columns):
        return
    if skipped_rows and not reading.id_column:
        reading.warnings.append(
            f"Skipped {counted(skipped_rows, 'empty row')}. Set keep_empty_rows=true to count such "
            "rows as missing in every column."
        )
    all_missing = rows.values.select(pl.all_horizontal(pl.all().is_null())).to_series()
    if rows.values.width > 1 and all_missing.any():
        where = Occurrences.of(all_missing.to_numpy(), rows.lines.to_numpy()).where(rows.place)
        reading.warnings.append(
            f"Every declared column is missing on {where}. These count as rows; if they are notes "
            "below the table, set skip_footer."
        )


def _blank_warnings(verdicts: Sequence[Verdict]) -> list[str]:
    """A lenient column refuses nothing, so this is the only sign that its values are gone."""
    blanks = Counter({header_of(v.column): v.blanks for v in verdicts if v.blanks})
    counts = [f"{count:,} in {quoted(name)}" for name, count in blanks.most_common()]
    return [f"Blank cells were counted as missing: {joined(counts, most=8)}."] if counts else []
