"""Proposes columns for a file. Nothing is stored, and no number of rows is proposed."""

from collections import Counter
from dataclasses import replace

import polars as pl

from app.core.columns import MAX_COLUMNS
from app.core.columns.values import MAX_TEXT, fold
from app.ingest.draft.multi_select import find_spread
from app.ingest.draft.proposal import Proposer
from app.ingest.draft.tally import Tally
from app.ingest.findings import RARE_BELOW, Draft, LeftOut, Proposal, RareValues, as_title
from app.ingest.formats import open_table
from app.ingest.limits import Limits
from app.ingest.messages import Notice, grouped, joined, quoted
from app.ingest.names import check_column_formats
from app.ingest.options import DetectedColumn, ReadOptions
from app.ingest.table import FileTable, Reading, RowBlock, choice_of

__all__ = ["draft_columns"]

_PUBLIC = (
    "Whatever you declare becomes public: names, categories and bounds are shown to every analyst, "
    "with no noise. These were read from your rows, so check that none gives a person away, and "
    "take them from a codebook where there is one."
)
_STRAYS = "They set no bound, and will count as missing. Widen the bounds if they are real."
_DECLARED = (
    f"Each is in fewer than {RARE_BELOW} rows, and declaring one shows that someone has it. Remove "
    'it from the column, and set out_of_range to "other".'
)
_WITHHELD = (
    "They are not proposed, since declaring one shows that someone gave it. A category counts "
    "them as (other). Add those that the questionnaire offered."
)
_ALIASES = "They are proposed as aliases, which are public too. Check what each is read as."
_SAMPLE_ROWS = 5000


def draft_columns(
    data: bytes, options: ReadOptions | None = None, limits: Limits | None = None
) -> Draft:
    """Columns with which `read_table` loads this file, given the same options."""
    reading = Reading(options or ReadOptions(), limits or Limits())
    table = open_table(data, reading)
    check_column_formats(table.names, reading)
    tallies, sample = _tallied(table, reading)
    draft = Draft(columns=[], left_out=[], rare_values=[], detected=reading.detected, warnings=[])
    notices: list[Notice] = []
    repeats = Counter(fold(tally.name) for tally in tallies)
    spread = find_spread(tallies)
    questions = {choice.of for option in spread.values() if (choice := choice_of(option.column))}
    for position, tally in enumerate(tallies):
        name = tally.name
        found: list[Proposal] | LeftOut
        if repeats[fold(name)] > 1 or not fold(name) or len(name) > MAX_TEXT:
            detail = "Its name is repeated, blank or too long. Rename it in the file."
            found = LeftOut(name=name, reason="bad_name", detail=detail)
        elif position in spread:
            found = [spread[position]]
        elif name in questions and f"{name}/" in "".join(table.names[position + 1 :][:1]):
            detail = "Each of its options has a column of its own."  # as KoboToolbox writes them
            found = LeftOut(name=name, reason="free_text", detail=detail)
        else:
            proposer = Proposer(tally, position, sample, reading)
            found = proposer.proposals()
            notices += proposer.notices
        if isinstance(found, list) and len(draft.columns) + len(found) > MAX_COLUMNS:
            detail = f"A dataset has at most {MAX_COLUMNS:,} columns."
            found = LeftOut(name=name, reason="too_many_columns", detail=detail)
        if isinstance(found, LeftOut):
            draft.left_out.append(found)
            draft.detected.ignored_columns.append(name)
            continue
        for proposal in found:
            proposal = _named(proposal, tally, repeats)
            _add(draft, proposal, table.names[position], position)
            notices += _notices(proposal, name)
    draft.warnings = [_PUBLIC, *_cautions(draft), *grouped(notices), *reading.warnings]
    return draft


def _tallied(table: FileTable, reading: Reading) -> tuple[list[Tally], list[pl.Series]]:
    """Each column's tally, and its first rows."""

    def count(block: RowBlock) -> tuple[RowBlock, list[pl.DataFrame]]:
        return block, [Tally.part(cells) for cells in block.columns]

    parts: list[list[pl.DataFrame]] = [[] for _ in table.names]
    sample: list[pl.Series] = []
    rows = empty = 0
    for block, counted in table.map(range(len(table.names)), count):
        rows, empty = rows + len(block.lines), empty + block.empty_rows
        reading.limits.check_shape(rows, len(table.names), empty)
        sample = sample or [cells.text.head(_SAMPLE_ROWS) for cells in block.columns]
        for part, tally in zip(parts, counted, strict=True):
            part.append(tally)
    tallies = []
    for position, (name, part) in enumerate(zip(table.names, parts, strict=True)):
        heading, options = table.heading(position), reading.options.for_column(name)
        tallies.append(Tally.of(name, heading, options, part))
    return tallies, sample


def _named(proposal: Proposal, tally: Tally, uses: Counter[str]) -> Proposal:
    """With the file's title, and with a name that is free if the column is not the file's own."""
    column = proposal.column
    name = column.name
    if name != tally.name:
        uses[fold(name)] += 1
        name = name if uses[fold(name)] == 1 else f"{name[:490]} ({uses[fold(name)]})"
    title = column.title or as_title(tally.heading.title)
    return replace(proposal, column=column.model_copy(update={"name": name, "title": title}))


def _add(draft: Draft, proposal: Proposal, header: str, position: int) -> None:
    name = proposal.column.name
    draft.columns.append(proposal.column)
    found = DetectedColumn(name=name, header=header, position=position + 1)
    draft.detected.columns.append(found.model_copy(update=proposal.detected))
    if proposal.rare:
        rare = RareValues(column=name, values=proposal.rare, withheld=proposal.withheld)
        draft.rare_values.append(rare)


def _notices(proposal: Proposal, name: str) -> list[Notice]:
    declared = [value for value in proposal.rare if value not in proposal.withheld]
    kinds = (
        ("stray values", proposal.strays, _STRAYS),
        ("rare values", declared, _DECLARED),
        ("rare answers", proposal.withheld, _WITHHELD),
        ("other spellings", list(proposal.column.aliases or ()), _ALIASES),
    )
    return [
        Notice(name, f"has {kind}: {joined(map(quoted, texts), most=8)}", advice)
        for kind, texts, advice in kinds
        if texts
    ]


def _cautions(draft: Draft) -> list[str]:
    cautions = grouped(
        Notice(
            column.name,
            f"looks like an id, and one id has up to {column.rows_per_person:,} rows",
            "If it names people, declare it as the privacy_unit. Otherwise only single rows are "
            "protected.",
        )
        for column in draft.left_out
        if column.reason == "repeated_id"
    )
    if not draft.columns:
        cautions.append("No column could be proposed. left_out says why.")
    return cautions
