"""Finds the table in a grid of cells: below titles, under its header, above a row of totals."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import polars as pl

from app.core.columns.values import fold
from app.ingest.cells.column import parser_for
from app.ingest.cells.missing import MissingTexts
from app.ingest.formats.headers import FIGURE, Header, find_stacked
from app.ingest.limits import check_width
from app.ingest.messages import counted, joined, unreadable
from app.ingest.names import as_name, is_numbered, loosely, numbered, tidied
from app.ingest.options import ReadOptions
from app.ingest.table import Place, RawCells, Reading, Row, cells_under, choice_of
from app.ingest.values import position_bounds

HEAD_ROWS = 200
_STACKED_WITHIN = 6

_MISSING = MissingTexts(ReadOptions())

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|合计|合計):?")


def matches(rows: Sequence[Row], reading: Reading) -> list[int]:
    """How many of the wanted names each row holds, or a header of several rows that starts there.

    The search ends at a clear header, so that no one's answers below it can outdo it.
    """
    wanted = {loosely(name) for name in reading.wanted if not is_numbered(name)}
    by_title = {loosely(title): loosely(name) for name, title in reading.titles.items()}
    longest = 4 * max(map(len, [*wanted, *by_title]), default=0) + 100

    def count(cells: Iterable[str]) -> int:
        names = {loosely(cell) for cell in set(map(as_name, cells)) if len(cell) <= longest}
        return len(wanted & (names | {by_title[t] for t in names & by_title.keys()}))

    found: list[int] = []
    filled = [row for row in rows if row.extent]
    for row in rows if wanted else ():
        found.append(count(row.cells))
        if found[-1] == len(wanted) > 1:
            break
        # SurveyMonkey's names are made from two rows, and stand in neither.
        if row in filled[:_STACKED_WITHIN] and reading.options.header is not False:
            stacked = find_stacked(filled, filled.index(row), reading)
            if stacked and 2 * len(stacked.names) > _usual_extent(filled):
                held = count(stacked.texts)
                if 2 * held >= len(wanted):
                    found[-1] = held
                    break
    return found + [0] * (len(rows) - len(found))


def find_layout(rows: Sequence[Row], place: Place, reading: Reading) -> tuple[Header, int]:
    """The header, and which of `rows` is the first of data. They start below `skip_rows`."""
    options = reading.options
    filled = [row for row in rows if row.extent]
    if not filled:
        raise unreadable(
            "The file has no table in it"
            + (" below the rows that skip_rows names." if options.skip_rows else ".")
        )
    check_width(max(len(row.cells) for row in filled))
    top, has_header = _by_names(filled, reading) or _by_shape(filled, reading)
    stacked = None if options.header is False else find_stacked(filled, filled.index(top), reading)
    if stacked:
        top, has_header = stacked.rows[0], True
    if options.header is not None:
        has_header = options.header
    reading.detected.header, reading.detected.skip_rows = has_header, top.line - 1
    if skipped := filled.index(top):
        reading.warnings.append(
            f"Skipped {counted(skipped, place)} of text above the table, which starts on {place} "
            f"{top.line}. Set skip_rows to overrule this."
        )
    start = rows.index(top)
    if not has_header:
        width = len(options.names) or max(row.extent for row in filled[skipped:])
        return Header([], _without_header(width, top, reading)), start
    if stacked and options.skip_after_header != 0:
        return stacked, _row_below(stacked, rows, place, reading)
    width = max(top.extent, len(options.names))
    names = [tidied(cell) for cell in top.cells] + [""] * (width - len(top.cells))
    # A column with values and no name still counts, if the header leaves a cell for it.
    width = max([width, *(min(row.extent, len(names)) for row in filled[skipped:])])
    names = [name or numbered(position) for position, name in enumerate(names[:width])]
    reading.detected.skip_after_header = options.skip_after_header or 0
    return Header([top], names), start + 1 + reading.detected.skip_after_header


def _row_below(header: Header, rows: Sequence[Row], place: Place, reading: Reading) -> int:
    first, asked = rows.index(header.rows[0]), reading.options.skip_after_header or 0
    found = rows.index(header.rows[-1]) - first
    reading.detected.skip_after_header = max(found, asked)
    if found > asked:
        reading.warnings.append(
            f"The header has {len(header.rows)} rows, on {place}s "
            f"{joined(str(row.line) for row in header.rows)}, so none of them counts as a person. "
            "Set skip_after_header=0 if only the first is a header."
        )
    return first + 1 + max(found, asked)


def settle_empty_rows(width: int, reading: Reading) -> bool:
    """In a file of one nullable column, an empty line is how a missing value is written."""
    keep = reading.options.keep_empty_rows
    if keep is None:
        keep = width == 1 and any(column.nullable for column in reading.columns)
    reading.detected.keep_empty_rows = keep
    return keep


def footer_rows(last: Row, earlier: Sequence[Row], reading: Reading) -> int:
    """How many rows at the end are not data. Only a row of totals is found unasked."""
    count = reading.options.skip_footer
    if count is None:
        count = int(_is_total(last, earlier, reading))
        if count:
            reading.warnings.append(
                "Skipped the last row, which holds totals. Set skip_footer=0 to keep it."
            )
    reading.detected.skip_footer = count
    return count


def _is_total(last: Row, earlier: Sequence[Row], reading: Reading) -> bool:
    label, *figures = [fold(cell) for cell in last.cells if cell.strip()] or [""]
    if not (_TOTAL.fullmatch(label) and figures and all(map(FIGURE.fullmatch, figures))):
        return False
    declared = (
        label in column.bins_by_text for column in reading.columns if column.type == "category"
    )
    repeats = sum(label in map(fold, row.cells) for row in earlier if row.cells != last.cells)
    return not repeats and not any(declared)


def _by_names(rows: list[Row], reading: Reading) -> tuple[Row, bool] | None:
    options = reading.options
    candidates = rows if options.skip_rows is None else rows[:1]
    found = matches(candidates, reading)
    if options.header is False or not any(found):
        return None
    usual = _usual_extent(rows)
    # A title may be one of the names, but it does not reach across the table.
    best = max(range(len(found)), key=lambda i: (found[i], 2 * rows[i].extent > usual, -i))
    is_partial = found[best] < len(set(reading.wanted))
    if is_partial and options.header is None and _is_declared_data(rows[0], rows, reading):
        return None  # a value happens to equal a column's name
    return rows[best], True


def _by_shape(rows: list[Row], reading: Reading) -> tuple[Row, bool]:
    top = rows[0] if reading.options.skip_rows is not None else _top_row(rows)
    below = rows[rows.index(top) + 1 :]
    wanted = reading.wanted
    if not wanted or reading.options.names or all(map(is_numbered, wanted)):
        return top, _looks_like_header(top, below)
    return top, not _is_declared_data(top, rows, reading)


def _usual_extent(rows: Sequence[Row]) -> int:
    counts = Counter(row.extent for row in rows)
    return max(counts, key=lambda extent: (counts[extent], extent))


def _top_row(rows: list[Row]) -> Row:
    """The first row that reaches across the table, unless a gap and a plain header follow it."""
    body = rows[len(rows) // 2 :]
    used = {position for row in body for position in row.filled}
    sizes = Counter(len(row.cells) for row in body)
    size = sizes.most_common(1)[0][0]

    def reach(row: Row) -> int:
        return len(used & row.filled.keys())

    wide = [i for i, row in enumerate(rows) if 2 * reach(row) > len(used) and not _is_comment(row)]
    first = next((i for i in wide if len(rows[i].cells) >= size), wide[0] if wide else 0)
    for i in (i for i in wide if first <= i < 30):
        tops = _tops_of_figures(rows[i], rows[i + 1 :])
        if tops and all(tops) and reach(rows[i]) >= len(used) - 1:
            follows_gap = i > 0 and not _are_adjacent(rows[i - 1], rows[i])
            if follows_gap or reach(rows[i]) > reach(rows[first]):
                return rows[i]
    # A row of data with few values is still data. A title has one.
    while first and len(rows[first - 1].cells) >= size and _is_sparse_data(rows, first - 1):
        first -= 1
    return rows[first]


def _are_adjacent(row: Row, following: Row) -> bool:
    return following.line <= row.line + 1 + sum(cell.count("\n") for cell in row.cells)


def _is_sparse_data(rows: list[Row], index: int) -> bool:
    is_adjacent = _are_adjacent(rows[index], rows[index + 1])
    return is_adjacent and not _looks_like_header(rows[index + 1], rows[index + 2 :])


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and row.cells[0].strip() != "#"


def _columns_below(top: Row, below: Sequence[Row]) -> list[tuple[str, list[str]]]:
    return [(cell, cells_under(below[:50], i)) for i, cell in top.filled.items() if i < 200]


def _tops_of_figures(top: Row, below: Sequence[Row]) -> list[bool]:
    """For each column of numbers or dates, whether `top` has a word above them."""
    return [
        not FIGURE.fullmatch(cell) and cell not in values and fold(cell) not in _MISSING.texts
        for cell, values in _columns_below(top, below)
        if 2 * sum(bool(FIGURE.fullmatch(value)) for value in values) > len(values)
    ]


def _looks_like_header(top: Row, below: Sequence[Row]) -> bool:
    if any(_tops_of_figures(top, below)):
        return True
    columns = _columns_below(top, below)
    recurs = [
        cell in values
        for cell, values in columns
        if values and 4 * len(set(values)) <= len(values) and not FIGURE.fullmatch(values[0])
    ]
    if recurs:
        return not any(recurs)
    return not any(FIGURE.fullmatch(cell) or cell in values for cell, values in columns)


def _is_declared_data(top: Row, rows: list[Row], reading: Reading) -> bool:
    """Whether the file has just the declared columns, and `top` holds a value of each in turn."""
    columns = reading.columns
    width = max(row.extent for row in rows[rows.index(top) :])
    if (
        reading.id_column
        or any(map(choice_of, columns))
        or not width <= len(columns) <= len(top.cells)
    ):
        return False
    missing, evidence = MissingTexts(reading.options), False
    for column, cell in zip(columns, top.cells, strict=False):
        parse = parser_for(column, reading.options.for_column(column.name))
        parsed = parse(RawCells(pl.Series([cell])))
        low, high = position_bounds(column)
        if not parsed.missing[0] and any(low <= way[0] <= high for way in parsed.values.values()):
            evidence = True
        elif fold(cell) not in missing and not FIGURE.fullmatch(cell.strip()):
            return False
    return evidence


def _without_header(width: int, top: Row, reading: Reading) -> list[str]:
    declared = [column.name for column in reading.columns]
    is_named = reading.options.names or any(map(is_numbered, reading.wanted))
    if is_named or reading.id_column or not width <= len(declared) <= len(top.cells):
        if not (declared or reading.options.names):
            reading.warnings.append("The file has no header, so its columns are numbered.")
        return [numbered(position) for position in range(width)]
    reading.warnings.append(
        "The file has no header, so its columns were taken to be the declared ones in their "
        "declared order. Set names to overrule this."
    )
    return declared
