"""Spreadsheets."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Literal

import fastexcel
import polars as pl

from app.core.columns.values import fold
from app.core.errors import Refusal
from app.ingest.formats import layout
from app.ingest.formats.grid import grid_head, open_grid
from app.ingest.formats.packing import member_chunks
from app.ingest.limits import over_limit
from app.ingest.messages import counted, joined, quoted, unreadable
from app.ingest.table import FileTable, RawCells, Reading

# The reader lays a sheet out in full, so two cells in opposite corners would fill the memory.
MAX_SHEET_CELLS = 50_000_000

_BLANKS = {
    "an error value": re.compile(rb""" t=["']e["']"""),
    "a formula that was never calculated": re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>"),
}
_FILLED = re.compile(rb"""c r=["']([A-Z]{1,3})([0-9]{1,9})["'][^>/]*>""")


def open_workbook(data: bytes, reading: Reading) -> FileTable:
    if data.startswith(b"PK"):
        _inspect(data, reading)
    with _damage_explained():
        book = fastexcel.read_excel(data)
    name, frame = _chosen_sheet(book, reading)
    reading.detected.sheet = name
    reading.limits.check_shape(frame.height, 1)

    @cache
    def loaded_as(dtype: Literal["boolean", "float"]) -> pl.DataFrame:
        return _loaded(book, name, dtype)[1]

    def cells_of(position: int) -> RawCells:
        text = frame.to_series(position).str.strip_suffix(" 00:00:00")
        # As text a number is rounded to nine places, and looks like one that was typed as text.
        if not text.str.contains(r"^-?[0-9]+\.[0-9]+$|^-?0$").any():
            return RawCells(text)
        # Only numbers and booleans can be loaded as booleans.
        stored = loaded_as("boolean").to_series(position).is_not_null()
        stored &= ~text.is_in(["true", "false"]).fill_null(False)
        numbers = loaded_as("float").to_series(position)
        # A spreadsheet shows 15 digits, so its 0.1 + 0.2 is 0.3 and belongs on that edge.
        is_fraction = (stored & (numbers != numbers.floor())).fill_null(False)
        shown = [f"{number:.15g}" for number in numbers.filter(is_fraction)]
        if shown:
            text = text.clone().scatter(is_fraction.arg_true(), shown)
        return RawCells(text, stored.to_numpy())

    return open_grid(frame, cells_of, reading)


def _inspect(data: bytes, reading: Reading) -> None:
    """Looks through the sheets' XML for what the reader would choke on or pass over."""
    blanks: Counter[str] = Counter()
    corners: dict[str, tuple[int, int]] = {}
    tail = b""
    for member, chunk in member_chunks(data):
        if "worksheets" not in member:
            continue
        text, _, tail = (tail[-4096:] + chunk).rpartition(b"</c>")
        text += b"</c>"
        blanks.update({kind: len(pattern.findall(text)) for kind, pattern in _BLANKS.items()})
        if references := _FILLED.findall(text):
            letters = max({column for column, _ in references}, key=lambda c: (len(c), c))
            width = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
            old_width, old_height = corners.get(member, (0, 0))
            corners[member] = max(width, old_width), max(int(references[-1][1]), old_height)
    if any(width * height > MAX_SHEET_CELLS for width, height in corners.values()):
        raise over_limit(
            f"a sheet that spans more than {MAX_SHEET_CELLS:,} cells",
            "Delete stray cells far from the table, or save it as CSV.",
        )
    for kind, count in blanks.items():
        if count:
            reading.warnings.append(
                f"The workbook has {counted(count, 'cell')} with {kind}. Each is read as missing."
            )


def _chosen_sheet(book: fastexcel.ExcelReader, reading: Reading) -> tuple[str, pl.DataFrame]:
    """The first visible sheet that has the most declared columns, or the widest while drafting."""
    if (asked := reading.options.sheet) is not None:
        name = _named_sheet(book.sheet_names, asked)
        return name, _loaded(book, name, "string")[1]
    best: tuple[tuple[int, bool, int], str, pl.DataFrame] | None = None
    rivals: list[str] = []
    for name in book.sheet_names:
        is_visible, frame = _loaded(book, name, "string")
        if frame.is_empty():
            continue
        head = grid_head(frame, reading)
        found = max(layout.matches(head, reading), default=0)
        extents = sorted(row.extent for row in head) or [0]
        score = (found, is_visible, 0 if found else extents[len(extents) // 2])
        if best is None or score > best[0]:
            best, rivals = (score, name, frame), []
        elif score == best[0]:
            rivals.append(name)
    if best is None:
        raise unreadable("The workbook is empty. A table with no rows still needs its header.")
    if rivals:
        reading.warnings.append(
            f"Only the sheet {best[1]!r} was read, though {joined(map(quoted, rivals))} would do "
            "as well. Set sheet to choose, or put all the rows on one sheet."
        )
    return best[1], best[2]


def _named_sheet(names: list[str], asked: str) -> str:
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    name = (by_number | {fold(name): name for name in names}).get(fold(asked))
    if name is None:
        raise Refusal(
            f"The workbook has no sheet {asked!r}. Set sheet to one of "
            f"{joined(map(quoted, names))}.",
            field="sheet",
        )
    return name


def _loaded(
    book: fastexcel.ExcelReader, name: str, dtype: Literal["string", "boolean", "float"]
) -> tuple[bool, pl.DataFrame]:
    with _damage_explained():
        # Skipping none keeps the empty rows at the top, and so the sheet's own row numbers.
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)
        return sheet.visible == "visible", sheet.to_polars()


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # Each Rust extension has a PanicException of its own, and fastexcel does not export it.
        is_panic = type(error).__name__ == "PanicException"
        if not (is_panic or isinstance(error, fastexcel.FastExcelError)):
            raise
        raise unreadable(
            "The file is not a workbook that can be read: it is damaged, encrypted or something "
            "else. Save it again as xlsx or CSV, without a password."
        ) from None
