"""The parts of what an uploader is told: where something is wrong, and lists in words."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.core.arrays import Bools, Ints
from app.core.columns.values import written
from app.core.errors import Refusal
from app.ingest.table import Place

_EXAMPLES = 5
_SHOWN_CHARACTERS = 60
_NOTICES_IN_FULL = 5


@dataclass(frozen=True)
class Occurrences:
    """How many cells are affected, and the line and text of the first few."""

    count: int = 0
    first: tuple[tuple[int, str], ...] = ()

    @classmethod
    def of(cls, mask: Bools, lines: Ints, text: pl.Series | None = None) -> "Occurrences":
        rows = np.flatnonzero(mask)
        first = rows[:_EXAMPLES].tolist()
        cells = [None if text is None else text[row] for row in first]
        shown = ["" if cell is None else written(cell) for cell in cells]
        return cls(len(rows), tuple(zip(lines[first].tolist(), shown, strict=True)))

    def __bool__(self) -> bool:
        return self.count > 0

    def __add__(self, other: "Occurrences") -> "Occurrences":
        return Occurrences(
            self.count + other.count, tuple(sorted(self.first + other.first)[:_EXAMPLES])
        )

    def where(self, place: Place) -> str:
        """Such as `lines 2 ('x'), 7 and 12 more`."""
        items = [f"{line} ({quoted(text)})" if text else str(line) for line, text in self.first]
        if self.count > len(items):
            items.append(f"{self.count - len(items):,} more")
        return f"{place}{'s' if self.count > 1 else ''} {joined(items)}"


@dataclass(frozen=True)
class Notice:
    column: str
    finding: str  # completes "The column 'x' …"
    advice: str  # the same for all notices of one kind


def grouped(notices: Iterable[Notice]) -> list[str]:
    """One warning for each kind of notice."""
    kinds: dict[str, list[Notice]] = {}
    for notice in notices:
        kinds.setdefault(notice.advice, []).append(notice)
    warnings = []
    for advice, kind in kinds.items():
        parts = [f"The column {n.column!r} {n.finding}." for n in kind[:_NOTICES_IN_FULL]]
        if only_named := [quoted(notice.column) for notice in kind[_NOTICES_IN_FULL:]]:
            parts.append(f"The like goes for {joined(only_named)}.")
        warnings.append(" ".join([*parts, advice]))
    return warnings


def quoted(text: str) -> str:
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…")


def joined(items: Iterable[str], most: int = 20) -> str:
    *leading, last = list(items) or ["none"]
    if len(leading) >= most:
        leading, last = leading[:most], f"{len(leading) + 1 - most:,} more"
    return f"{', '.join(leading)} and {last}" if leading else last


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unreadable(detail: str) -> Refusal:
    return Refusal(detail, code="unreadable_file")
