"""From a file to the bin codes of its declared columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.core.arrays import Ints
from app.core.columns import Column, PrivacyUnit, is_exact
from app.core.errors import Refusal
from app.ingest.cells.coding import Coded, ColumnCoder
from app.ingest.cells.verdict import Verdict, judge
from app.ingest.findings import CodedTable
from app.ingest.formats import open_table
from app.ingest.limits import Limits, too_many_rows
from app.ingest.names import check_column_formats
from app.ingest.notices import grouped
from app.ingest.occurrences import Occurrences, counted, joined, quoted
from app.ingest.options import ReadOptions
from app.ingest.people import People, first_rows, identify, merger_warning, random_rows
from app.ingest.sources import Sources
from app.ingest.table import Place, Reading, RowBlock, Table, header_of

_MAX_FAULTS_SHOWN = 5


@dataclass(frozen=True)
class _CodedBlock:
    columns: list[Coded]
    people: People | None
    lines: Ints
    without_id: Occurrences
    without_values: Occurrences
    empty_rows: int
    undeclared: Counter[tuple[int, str]]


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
    id_column = privacy_unit.column if privacy_unit else None
    reading = Reading(options or ReadOptions(), limits or Limits(), columns, id_column)
    reading.max_rows = None if privacy_unit else max_rows
    check_column_formats(reading.wanted, reading)
    table = open_table(data, reading)
    coders = [ColumnCoder(c, reading.options.for_column(c.name), columns) for c in columns]
    blocks = _code_blocks(table, coders, reading)

    without_id = sum((block.without_id for block in blocks), Occurrences())
    if without_id and not reading.options.drop_rows_without_id:
        raise Refusal(
            f"The column {id_column!r} has no person id on {without_id.where(table.place)}, so "
            "those rows cannot be protected. Fill the ids in, or set drop_rows_without_id=true.",
            code="missing_id",
            field=id_column,
        )
    verdicts = [
        judge(coder.column, [block.columns[i] for block in blocks], table.place)
        for i, coder in enumerate(coders)
    ]
    _refuse_faults(verdicts)
    _report(verdicts, blocks, table.place, reading)
    rows_read = len(verdicts[0].codes) + without_id.count
    kept: Ints | slice = slice(None)
    if privacy_unit:
        kept = _kept_rows(blocks, privacy_unit, max_rows, table.place, reading)
    codes, counts = [], []
    for verdict, column in zip(verdicts, columns, strict=True):
        bins = verdict.codes[kept]
        codes.append(verdict.values[kept] if is_exact(column) else bins)
        counts.append(_histogram(bins, column.size))
    _report_blanks(columns, verdicts, reading)
    rows = len(codes[0])
    return CodedTable(codes, counts, rows, rows_read - rows, reading.detected, reading.warnings)


def _code_blocks(table: Table, coders: list[ColumnCoder], reading: Reading) -> list[_CodedBlock]:
    may_lack_values = len(coders) > 1 and all(coder.column.nullable for coder in coders)
    sources = Sources(table, reading)
    reading.shortcuts = lambda: sources.shortcuts([coder.shortcut.dtype for coder in coders])

    def code(block: RowBlock) -> _CodedBlock:
        people, without_id, without_values = None, Occurrences(), Occurrences()
        if reading.id_column is not None:
            people = identify(
                sources.cells(block, -1), reading.options.for_column(reading.id_column)
            )
            if people.ids.has_nulls():
                absent = people.ids.is_null().to_numpy()
                without_id = Occurrences.of(absent, block.lines)
                present = np.flatnonzero(~absent)
                block, people = block.take(present), people.take(present)
        skipped = sources.skipped(block)
        coded = [
            coder.code(sources.cells(block, i), block.lines, skipped[i])
            for i, coder in enumerate(coders)
        ]
        if may_lack_values:
            lacking = np.ones(len(block.lines), np.bool_)
            for coder, each in zip(coders, coded, strict=True):
                lacking &= each.rows_in(coder.column.value_bins)
            without_values = Occurrences.of(lacking, block.lines)
        return _CodedBlock(
            coded,
            people,
            block.lines,
            without_id,
            without_values,
            block.empty_rows,
            sources.undeclared(block),
        )

    blocks, rows, empty, max_rows = [], 0, 0, reading.max_rows
    for block in table.map(sources.positions, code):
        if max_rows is not None and rows + len(block.lines) > max_rows:
            raise too_many_rows(max_rows, table.place, block.lines[max_rows - rows])
        rows += len(block.lines)
        empty += block.empty_rows
        reading.limits.check_shape(rows, len(coders), empty)
        blocks.append(block)
    reading.warnings += grouped(sources.notices(block.undeclared for block in blocks))
    return blocks


def _refuse_faults(verdicts: list[Verdict]) -> None:
    """All columns' faults at once, so that one round of edits mends the file."""
    faults = [fault for verdict in verdicts for fault in verdict.faults]
    if faults:
        details = [fault.detail for fault in faults[:_MAX_FAULTS_SHOWN]]
        if len(faults) > len(details):
            details.append(f"That leaves {counted(len(faults) - len(details), 'fault')} unlisted.")
        raise Refusal(" ".join(details), faults[0].code, faults[0].field)


def _report(
    verdicts: list[Verdict], blocks: list[_CodedBlock], place: Place, reading: Reading
) -> None:
    reading.warnings += grouped(notice for verdict in verdicts for notice in verdict.notices)
    for position, verdict in enumerate(verdicts):
        found = reading.detected.columns[position]
        reading.detected.columns[position] = found.model_copy(update=verdict.detected)
    empty = sum(block.empty_rows for block in blocks)
    if empty and all(column.nullable for column in reading.columns) and not reading.id_column:
        reading.warnings.append(
            f"Skipped {counted(empty, 'empty row')}. Set keep_empty_rows=true to count such rows "
            "as missing in every column."
        )
    if lacking := sum((block.without_values for block in blocks), Occurrences()):
        reading.warnings.append(
            f"Every declared column is missing on {lacking.where(place)}. These count as rows; "
            "if they are notes below the table, set skip_footer."
        )
    if without_id := sum((block.without_id for block in blocks), Occurrences()):
        reading.warnings.append(f"Dropped for lack of a person id: {without_id.where(place)}.")


def _report_blanks(columns: Sequence[Column], verdicts: list[Verdict], reading: Reading) -> None:
    """A lenient column refuses nothing, so this is the only sign that its values are gone."""
    blanks = {
        header_of(column): verdict.blanks
        for column, verdict in zip(columns, verdicts, strict=True)
        if verdict.blanks
    }
    if blanks:
        most_first = sorted(blanks.items(), key=lambda item: -item[1])
        counts = (f"{count:,} in {quoted(name)}" for name, count in most_first)
        reading.warnings.append(f"Blank cells were counted as missing: {joined(counts, most=8)}.")


def _kept_rows(
    blocks: list[_CodedBlock], unit: PrivacyUnit, max_rows: int, place: Place, reading: Reading
) -> Ints:
    people = [block.people for block in blocks if block.people is not None]
    lines = [block.lines for block in blocks]
    if merger := merger_warning(people, lines, place, unit.column):
        reading.warnings.append(merger)
    choose = first_rows if unit.keep == "first" else random_rows
    kept = np.flatnonzero(choose([each.ids for each in people], unit.max_rows))
    if len(kept) > max_rows:
        raise too_many_rows(max_rows, place, np.concatenate(lines)[kept[max_rows]])
    if surplus := sum(map(len, lines)) - len(kept):
        which = "the first" if unit.keep == "first" else "a random"
        advice = ' If the file is sorted, a privacy_unit with "keep": "random" is fairer.'
        reading.warnings.append(
            f"Dropped {counted(surplus, 'row')}, to keep only {which} {unit.max_rows:,} of each "
            f"{unit.column!r}.{advice if unit.keep == 'first' else ''}"
        )
    return kept


def _histogram(codes: np.ndarray, size: int) -> Ints:
    # In pieces, because bincount first widens its input to 64 bits.
    step = max(1 << 17, size)
    counts = np.zeros(size, np.int64)
    for start in range(0, len(codes), step):
        counts += np.bincount(codes[start : start + step], minlength=size)
    return counts
