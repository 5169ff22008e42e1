"""Categories and booleans. Their value is the bin itself, and infinity where there is none."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache

import numpy as np

from app.core.columns import BooleanColumn, CategoryColumn
from app.core.columns.categories import TRUTH_WORDS
from app.core.columns.values import as_number
from app.core.spreadsheets import unguarded
from app.ingest.cells.missing import MissingTexts, cell_key
from app.ingest.cells.numbers import parse_numbers
from app.ingest.cells.parsed import Parsed, distinct
from app.ingest.options import ReadOptions
from app.ingest.table import RawCells

# What spreadsheets write for a boolean in other languages, and what people answer.
TRUTHS = (
    TRUTH_WORDS
    | dict.fromkeys(("wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro", "on"), True)
    | dict.fromkeys(("ja", "oui", "si", "sí", "sì", "sim"), True)
    | dict.fromkeys(("falsch", "faux", "falso", "onwaar", "off"), False)
    | dict.fromkeys(("nein", "nee", "non", "não", "nao"), False)
    | dict.fromkeys(("checked", "selected"), True)
    | dict.fromkeys(("unchecked", "not selected"), False)
)
_ZERO_OR_ONE = re.compile(r"([01])[.,]0+(e\+?0+)?")


class ListedParser:
    def __init__(self, column: CategoryColumn | BooleanColumn, options: ReadOptions):
        self._options = options
        self._missing = MissingTexts(options)
        self._by_number: dict[Decimal, int] = {}
        self._lists_codes = isinstance(column, CategoryColumn) and column.labels is not None
        if isinstance(column, BooleanColumn):
            # Here alone a missing code outranks a value, since no value was declared.
            self._by_text = {k: int(v) for k, v in TRUTHS.items() if k not in self._missing}
            self._truths = {False: 0, True: 1}
        else:
            self._by_text, self._by_number = column.bins_by_text, column.bins_by_number
            values = enumerate(column.bin_values)
            self._truths = {value: bin for bin, value in values if isinstance(value, bool)}
        self._bin_of: Callable[[str], float] = lru_cache(maxsize=1 << 17)(self._look_up)

    def __call__(self, cells: RawCells) -> Parsed:
        entries, index = distinct(cells.text)
        bins = np.array([self._bin_of(text) for text in entries], dtype=np.float64)
        if cells.labels:
            named = np.array([self._bin_of(cells.labels.get(text, text)) for text in entries])
            first, second = (bins, named) if self._lists_codes else (named, bins)
            bins = np.where(np.isinf(first), second, first)
        unknown = np.flatnonzero(np.isinf(bins))
        if self._by_number and len(unknown):
            written = RawCells(entries.gather(unknown), cells.stored is True)
            bins[unknown] = self._bins_of_numbers(written)
        return Parsed({"": bins}, np.isnan(bins), index)

    def _look_up(self, text: str) -> float:
        key = cell_key(text)
        for spelling in (key, unguarded(key)):
            if spelling in self._by_text:
                return self._by_text[spelling]
        if key in self._missing and as_number(key) not in self._by_number:
            return math.nan
        if digit := _ZERO_OR_ONE.fullmatch(key):
            key = digit[1]
        elif key.endswith((".", "!")) and key.rstrip(".!") in self._by_text:  # a typed "Yes."
            return self._by_text[key.rstrip(".!")]
        return self._truths.get(TRUTHS[key], math.inf) if key in TRUTHS else math.inf

    def _bins_of_numbers(self, cells: RawCells) -> list[float]:
        """`2.0` or `1,000` is a declared number, unless each decimal mark finds its own."""
        parsed = parse_numbers(cells, self._options)
        by_mark = [parsed.by_row(values).tolist() for values in parsed.values.values()]
        bins = []
        for text, *numbers in zip(cells.text, *by_mark, strict=True):
            exact = as_number(text)
            # A float has too few digits for a long code, so it stands in only for other spellings.
            meant = {
                exact if exact is not None and float(exact) == number else Decimal(repr(number))
                for number in numbers
                if math.isfinite(number)
            }
            found = {self._by_number[number] for number in meant if number in self._by_number}
            bins.append(float(found.pop()) if len(found) == 1 else math.inf)
        return bins
