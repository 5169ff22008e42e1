"""Chooses a type for one column from its different values, or a reason to leave it out."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from app.core.arrays import Bools, Floats
from app.core.columns import BooleanColumn, DateColumn
from app.core.columns.categories import TRUTH_WORDS
from app.core.columns.dates import Unit
from app.core.columns.values import MAX_MAGNITUDE, fold
from app.ingest.cells.column import ColumnReader
from app.ingest.cells.dates import DateParser
from app.ingest.cells.missing import is_non_answer
from app.ingest.cells.numbers import parse_numbers
from app.ingest.cells.parsed import Parsed
from app.ingest.cells.verdict import Verdict
from app.ingest.draft import bounds, identity, scales
from app.ingest.draft.categories import as_category, as_labelled, can_be_public, is_stock_phrase
from app.ingest.draft.multi_select import as_joined, asks_for_several
from app.ingest.draft.tally import MOST_TEXTS, Tally
from app.ingest.draft.typed_numbers import is_amount, number_meant, strays
from app.ingest.findings import LONGEST_PHRASE, RARE_BELOW, LeftOut, Proposal, Reason
from app.ingest.messages import Notice
from app.ingest.names import is_numbered
from app.ingest.table import Reading

_DATE_NAME = re.compile("date|time|day")
# Numbers, but for 20240331 and a midnight in milliseconds.
_NO_DATE = re.compile(r"(?!(19|20)[0-9]{6}$|[0-9]{6,8}00000$)[-+]?[0-9]*[.,]?[0-9]*(e[-+]?[0-9]+)?")
_DATE_WORD = re.compile(r"\b(date|timestamp|(start|end|completion) time)\b")
_YEAR_2000 = 36_526  # as a spreadsheet counts days
_MAX_ALIASES = 100
_MOST_POINTS = 13  # 0 to 10, and two answers off the scale


class Proposer:
    """`sample` holds the first rows of all the file's columns, and this one is at `position`."""

    def __init__(self, tally: Tally, position: int, sample: Sequence[pl.Series], reading: Reading):
        self._position, self._sample, self._reading = position, sample, reading
        self._all_cells, self._tally = tally.cells, tally.present
        self._name, self._options = tally.name, tally.options
        self.notices: list[Notice] = []

    def proposals(self) -> list[Proposal] | LeftOut:
        """One column, or one for each option of a multi-select."""
        tally = self._tally
        if not tally.rows:
            return self._left_out("empty", "It has no values.")
        if personal := identity.as_personal(tally.labelled, self._sample, self._position):
            return personal
        is_joined = asks_for_several(tally) or not self._are_all_numbers()
        if is_joined and (options := as_joined(tally)):
            return options
        found = (
            self._as_boolean()
            or self._as_labelled()
            or self._as_date()
            or self._as_number()
            or as_category(tally)
            or self._as_free_text()
        )
        found = found if isinstance(found, LeftOut) else self._checked(found)
        return found if isinstance(found, LeftOut) else [found]

    def _checked(self, proposal: Proposal) -> Proposal | LeftOut:
        """Reads the column as an upload would, so that what is proposed is known to load."""
        reader = ColumnReader(proposal.column, self._options)
        block = reader.read(self._all_cells, np.zeros(len(self._all_cells.text), np.int64))
        verdict = Verdict(proposal.column, [block], "row")
        if not verdict.faults:
            return replace(proposal, detected=verdict.detected)
        if verdict.faults[0].code == "ambiguous_column":
            return self._ambiguous(
                "date_order or first_year" if proposal.column.type == "date" else "decimal"
            )
        return self._left_out("unreadable", "Its values are not all of one kind.")

    def _are_all_numbers(self) -> bool:
        head = self._tally.cells.take(np.arange(len(self._tally.keys)))
        return bool(_is_read(parse_numbers(head, self._options)).all())

    def _as_boolean(self) -> Proposal | None:
        labels = self._tally.heading.labels
        words = {fold(labels.get(key, key)) for key in [*self._tally.keys, *labels]}
        # A lone N or F may be north or female.
        is_sure = len({TRUTH_WORDS.get(word) for word in words}) == 2 or max(map(len, words)) > 1
        if words <= TRUTH_WORDS.keys() and is_sure and not words <= {"0", "1"}:
            return Proposal(BooleanColumn(name=self._name, nullable=True, out_of_range="missing"))
        return None

    def _as_labelled(self) -> Proposal | None:
        """Labels on only some values, such as the ends of a scale, leave it a number."""
        labels = self._tally.heading.labels
        are_all_labelled = all(text in labels for text in self._tally.texts)
        has_answers = not all(is_non_answer(fold(label)) for label in labels.values())
        return as_labelled(self._tally) if are_all_labelled and has_answers else None

    def _as_date(self) -> Proposal | LeftOut | None:
        tally = self._tally
        may_count = self._options.epoch and _DATE_NAME.search(fold(self._name))
        if not may_count and all(map(_NO_DATE.fullmatch, tally.keys)):
            return None
        # Two-digit years are taken to be in the past, or not far ahead.
        year = date.today().year
        units: tuple[Unit, ...] = ("day", "month", "quarter")
        head = tally.cells.take(np.arange(min(40, len(tally.counts))))
        for unit in units:
            window = DateColumn(
                name=self._name, min=date(year - 89, 1, 1), max=date(year + 10, 12, 31), unit=unit
            )
            parse = DateParser(window, self._options)
            if _is_read(parse(head)).mean() >= 0.8:
                break
        else:
            return None
        parsed = parse(tally.cells)
        is_read = _is_read(parsed)
        if not is_read.all() and (tally.keys[0].isdecimal() or self._share(is_read) < 0.8):
            return None
        days = next((v for c, v in parsed.values.items() if c not in parsed.against), None)
        if days is None or not 1 <= np.nanmin(days) <= np.nanmax(days) <= date.max.toordinal():
            return self._ambiguous("date_order")
        first, last = (date.fromordinal(int(end(days))) for end in (np.nanmin, np.nanmax))
        column = bounds.date_column(self._name, first, last, unit)
        if not is_read.all():
            column = column.model_copy(update={"unreadable": "missing"})
        return Proposal(column, strays=tally.cells.text.filter(~is_read).head(20).to_list())

    def _as_number(self) -> Proposal | LeftOut | None:
        tally = self._tally
        padded = sum(bool(re.fullmatch("0[0-9]{2,}", key)) for key in tally.keys)
        if identity.holds_codes(tally) or 50 * padded > len(tally.keys):
            return None  # postcodes and the like
        parsed = parse_numbers(tally.cells, self._options)
        is_read = _is_read(parsed)
        aliases = self._aliases(is_read)
        if aliases is None:
            return None
        values = self._likeliest(parsed)
        if values is None:
            return self._ambiguous("decimal")
        values = values.copy()
        is_alias = tally.cells.text.is_in(list(aliases)).to_numpy()
        meant = (aliases[text] for text in tally.cells.text.filter(is_alias))
        values[is_alias] = [np.nan if number is None else number for number in meant]
        bulk = np.flatnonzero(np.isfinite(values))
        bulk = bulk[~strays(values[bulk], tally.counts[bulk], tally.name_words, tally.words)]
        if not len(bulk) or np.abs(values[bulk]).max() > MAX_MAGNITUDE:
            return self._left_out("id", "Its numbers are too long to be quantities.")
        kept, counts = values[bulk], tally.counts[bulk]
        is_dated = _DATE_WORD.search(tally.name_words) and "to date" not in tally.name_words
        if is_dated and _YEAR_2000 <= kept.min() <= kept.max() < 60_000:
            return self._ambiguous("epoch=excel if these are a spreadsheet's dates")
        are_integers = bool((kept == np.floor(kept)).all())
        if are_integers and self._numbers_the_rows(kept):
            return identity.as_id(tally)
        is_grouped = len(parsed.values) > 1 and not parsed.against and _differ(parsed)
        if are_integers and is_grouped:
            column = bounds.stepped_column(self._name, kept)
        else:
            make = bounds.integer_column if are_integers else bounds.number_column
            column = make(self._name, kept, counts)
        is_stray = np.ones(len(values), np.bool_)
        is_stray[bulk] = False
        is_stray &= ~(is_alias & np.isnan(values))
        outside = set(tally.cells.text.filter(is_stray & is_alias))
        changes = {
            "aliases": {
                " ".join(text.split()): int(number)
                if number is not None and number % 1 == 0
                else number
                for text, number in sorted(aliases.items())
                if text not in outside
            }
            or None,
            # A joke is not the oldest age, so it is not clamped.
            "out_of_range": "missing" if (is_stray & is_read).any() else column.out_of_range,
            "unreadable": "missing" if is_stray.any() or not is_read.all() else "reject",
        }
        named = tally.cells.text.filter(is_stray).head(20).to_list()
        return Proposal(column.model_copy(update=changes), strays=named)

    def _aliases(self, is_read: Bools) -> dict[str, float | None] | None:
        """The number or lack of one that each text stands for, if this is a column of numbers."""
        tally, labels = self._tally, self._tally.heading.labels
        aliases: dict[str, float | None] = {
            code: None for code, label in labels.items() if is_non_answer(fold(label))
        }
        if is_read.all():
            return aliases
        words = tally.take(np.flatnonzero(~is_read)[:MOST_TEXTS])
        if self._share(is_read) < 0.3 or is_read.sum() < 2:
            return None
        is_clear, are_points = is_read.copy(), True
        for entry, key, text in zip(
            np.flatnonzero(~is_read), words.keys, words.texts, strict=False
        ):
            number = None if is_non_answer(key) else number_meant(key, tally.words)
            if (number is not None or is_non_answer(key)) and can_be_public(text):
                is_clear[entry] = True
                is_common = tally.counts[entry] >= RARE_BELOW
                if len(aliases) < _MAX_ALIASES and (is_common or self._says_no_more(key)):
                    aliases[text] = number
            is_point = is_non_answer(key) or scales.point_of(key) is not None
            are_points &= is_point or tally.counts[entry] == 1
        # 1, 2, 3 and "4 or more" are bands, and a mean of them would mislead.
        is_numeric = is_read.sum() > 6 or are_points
        return aliases if is_numeric and self._share(is_clear) >= 0.8 else None

    def _says_no_more(self, key: str) -> bool:
        """Whether a text is only a number or the lack of one, unlike `3 since Kim left`."""
        if is_non_answer(key):
            return is_stock_phrase(key)
        point = scales.point_of(key)
        if point is None or is_amount(key, self._tally.words):
            return len(key) <= LONGEST_PHRASE
        # The named end of a scale is the only way in which its number is written.
        is_end = str(point) not in self._tally.keys and len(self._tally.keys) <= _MOST_POINTS
        return is_end and len(key) <= LONGEST_PHRASE and not re.match(r"[0-9]+ \w+ \w+ ", key)

    def _share(self, entries: Bools) -> float:
        return float(self._tally.counts[entries].sum() / self._tally.rows)

    def _likeliest(self, parsed: Parsed) -> Floats | None:
        possible = [mark for mark in parsed.values if mark not in parsed.against]
        if len(possible) > 1 and _differ(parsed):
            # Where commas part the fields, the decimal mark is all but surely the point.
            if self._reading.detected.delimiter != ",":
                return None
            finding = "could have either decimal mark, and was read like 1,234.5"
            self.notices.append(Notice(self._name, finding, "Set decimal to overrule this."))
        return parsed.by_row(parsed.values[possible[0]]) if possible else None

    def _numbers_the_rows(self, values: Floats) -> bool:
        if self._tally.rows > len(values):
            return False
        if is_numbered(self._name) and self._reading.detected.header and not self._position:
            return True  # a data frame's index
        low, high = values.min(), values.max()
        # Ages and years also come in runs, but not from these numbers.
        return bool(
            len(values) >= 20
            and high - low < 1.1 * len(values)
            and (low in (0, 1) or 1000 <= low < 1800 or low > 2100)
        )

    def _as_free_text(self) -> LeftOut:
        tally = self._tally
        are_unique = len(tally.counts) == tally.rows and not tally.is_sparse
        if are_unique and not any(" " in key for key in tally.keys):
            return identity.as_id(tally)
        return self._left_out(
            "free_text", "Its values are too many or too rare, and would all become public."
        )

    def _ambiguous(self, option: str) -> LeftOut:
        advice = f"Set {option}, and draft again."
        finding = "was left out, since its values can be read in more than one way"
        self.notices.append(Notice(self._name, finding, advice))
        return self._left_out("ambiguous", f"Its values can be read in more than one way. {advice}")

    def _left_out(self, reason: Reason, detail: str) -> LeftOut:
        return LeftOut(name=self._name, reason=reason, detail=detail)


def _is_read(parsed: Parsed) -> Bools:
    return parsed.by_row(~np.logical_and.reduce([np.isnan(v) for v in parsed.values.values()]))


def _differ(parsed: Parsed) -> bool:
    by_point, by_comma = parsed.values.values()
    return not np.array_equal(by_point, by_comma, equal_nan=True)
