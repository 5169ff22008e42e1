"""Questions that take several answers, joined in one cell or spread over columns."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import polars as pl

from app.core.columns import Choice, Column
from app.core.columns.values import as_number, fold
from app.core.spreadsheets import unguarded
from app.ingest.cells.listed import TRUTHS
from app.ingest.cells.missing import MissingTexts, cell_key
from app.ingest.cells.parsed import Parsed, distinct
from app.ingest.options import ReadOptions
from app.ingest.table import RawCells, choice_of

# Qualtrics can write -99 for an option that was seen and not ticked.
_UNTICKED = {word for word, truth in TRUTHS.items() if not truth} | {"-99"}


def is_unticked(key: str) -> bool:
    return key in _UNTICKED or as_number(key) == 0


def split_options(text: str, separator: str) -> list[str]:
    """The pieces between separators, whatever the spaces around those."""
    mark = separator.strip()
    # A comma that no space follows is within an option, such as 1,000, if the separator has one.
    pattern = re.escape(mark) + (r"(?:\s|$)" if mark and separator[-1].isspace() else "")
    pieces = re.split(pattern or re.escape(separator), text)
    return [piece.strip() for piece in pieces if piece.strip()]


class JoinedParser:
    """Whether a cell lists the option. `rivals` are the question's declared options."""

    def __init__(self, choice: Choice, rivals: Sequence[str], options: ReadOptions):
        self._separator = choice.separator or ""
        self._missing = MissingTexts(options)
        self._option = self._pieces(choice.option)
        self._known = {self._option, *map(self._pieces, rivals)}
        self._longest = max(map(len, self._known))
        self._truth_of = lru_cache(maxsize=1 << 17)(self._look_up)

    def __call__(self, cells: RawCells) -> Parsed:
        entries, index = distinct(cells.text)
        truths = np.array([self._truth_of(text) for text in entries], dtype=np.float64)
        return Parsed({"": truths}, np.isnan(truths), index)

    def _pieces(self, text: str) -> tuple[str, ...]:
        pieces = split_options(text, self._separator)
        return tuple(unguarded(fold(piece)).strip('".') for piece in pieces)

    def _look_up(self, text: str) -> float:
        pieces = self._pieces(text)
        if not pieces or (cell_key(text) in self._missing and pieces not in self._known):
            return math.nan
        return float(any(run == self._option for _, run in self._runs(pieces)))

    def undeclared(self, text: str) -> list[str]:
        """What a cell lists that is no declared option."""
        if cell_key(text) in self._missing:
            return []
        written = split_options(text, self._separator)
        return [written[at] for at, run in self._runs(self._pieces(text)) if run not in self._known]

    def _runs(self, pieces: tuple[str, ...]) -> Iterator[tuple[int, tuple[str, ...]]]:
        # An option may hold the separator. The longest wins, so `Yes, often` does not tick `Yes`.
        start = 0
        while start < len(pieces):
            runs = (pieces[start : start + size] for size in range(self._longest, 0, -1))
            run = next((run for run in runs if run in self._known), pieces[start : start + 1])
            yield start, run
            start += len(run)


class SpreadParser:
    """Whether an option's own column is ticked: with its text, its number or a yes.

    No cell is missing on its own. `Sources.skipped` finds the rows that skipped the question.
    """

    def __init__(self, option: str | None, options: ReadOptions):
        self._option, self._missing = option and fold(option), MissingTexts(options)

    def __call__(self, cells: RawCells) -> Parsed:
        entries, index = distinct(cells.text.cast(pl.String))
        # A code means what its label says: SPSS files often have 2 for a no.
        keys = (cell_key(cells.labels.get(text, text)) for text in entries)
        ticks = np.array([self._is_tick(key) for key in keys], np.float64)
        return Parsed({"": ticks}, np.isnan(ticks), index)

    def _is_tick(self, key: str) -> bool:
        return key == self._option or not (key in self._missing or is_unticked(key))


def options_of(question: str, columns: Sequence[Column]) -> list[str]:
    choices = (choice_of(column) for column in columns)
    return [choice.option for choice in choices if choice and fold(choice.of) == fold(question)]
