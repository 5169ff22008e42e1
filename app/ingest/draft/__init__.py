"""Proposes columns for a file. Nothing is stored, and no number of rows is proposed."""

from collections import Counter

import polars as pl

from app.core.columns import MAX_COLUMNS
from app.core.columns.values import MAX_TEXT, fold
from app.ingest.draft.findings import RARE_BELOW, Draft, LeftOut, RareValues
from app.ingest.draft.proposal import Tally, propose
from app.ingest.formats import open_table
from app.ingest.limits import Limits
from app.ingest.names import check_column_formats
from app.ingest.options import DetectedColumn, ReadOptions
from app.ingest.spots import joined, quoted
from app.ingest.table import Block, Reading

__all__ = ["Draft", "draft_columns"]

_PUBLIC = (
    "Whatever you declare becomes public: names, categories and bounds are shown to every analyst, "
    "with no noise. These were read from your rows, so check that none gives a person away, and "
    "take them from a codebook where there is one."
)


def draft_columns(
    data: bytes, options: ReadOptions | None = None, limits: Limits | None = None
) -> Draft:
    """Columns with which `read_table` loads this file, given the same options."""
    reading = Reading(options or ReadOptions(), limits or Limits())
    table = open_table(data, reading)
    check_column_formats(table.names, reading)
    parts: list[list[pl.DataFrame]] = [[] for _ in table.names]
    rows = empty = 0
    for size, passed_over, tallies in table.map(range(len(table.names)), _tallied):
        rows, empty = rows + size, empty + passed_over
        reading.limits.check_shape(rows, len(table.names), empty)
        for part, tally in zip(parts, tallies, strict=True):
            part.append(tally)
    draft = Draft(columns=[], left_out=[], rare_values=[], detected=reading.detected, warnings=[])
    repeats = Counter(map(fold, table.names))
    for position, (name, part) in enumerate(zip(table.names, parts, strict=True)):
        if repeats[fold(name)] > 1 or not fold(name) or len(name) > MAX_TEXT:
            detail = "Its name is repeated, blank or too long. Rename it in the file."
            draft.left_out.append(LeftOut(name=name, reason="bad_name", detail=detail))
        elif len(draft.columns) == MAX_COLUMNS:
            detail = f"A dataset has at most {MAX_COLUMNS:,} columns."
            draft.left_out.append(LeftOut(name=name, reason="too_many_columns", detail=detail))
        else:
            _add(draft, Tally.of(name, part), position, reading)
    draft.warnings = [_PUBLIC, *_cautions(draft), *reading.warnings]
    return draft


def _tallied(block: Block) -> tuple[int, int, list[pl.DataFrame]]:
    return len(block.lines), block.empty_rows, [Tally.part(cells) for cells in block.columns]


def _add(draft: Draft, tally: Tally, position: int, reading: Reading) -> None:
    name = tally.name
    proposal = propose(tally, position, reading)
    if isinstance(proposal, LeftOut):
        draft.left_out.append(proposal)
        draft.detected.ignored_columns.append(name)
        return
    draft.columns.append(proposal.column)
    found = DetectedColumn(name=name, header=name, position=position + 1)
    draft.detected.columns.append(found.model_copy(update=proposal.detected))
    if proposal.rare:
        draft.rare_values.append(RareValues(column=name, values=proposal.rare))


def _cautions(draft: Draft) -> list[str]:
    cautions = [
        f"The column {rare.column!r} has rare values, each in fewer than {RARE_BELOW} rows: "
        f"{joined(map(quoted, rare.values), most=8)}. Declaring one shows that someone has it. "
        'Merge them in the file, or remove them and set "nullable": true and "out_of_range": '
        '"missing".'
        for rare in draft.rare_values
    ]
    cautions += [
        f"The column {each.name!r} looks like an id, and some ids have several rows. If it names "
        "people, declare it as the privacy_unit. Otherwise only single rows are protected."
        for each in draft.left_out
        if each.reason == "repeated_id"
    ]
    if not draft.columns:
        cautions.append("No column could be proposed. left_out says why.")
    return cautions
