"""Chooses a type for one column from its different values, or a reason to leave it out."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import polars as pl

from app.core.arrays import Bools, Floats, Ints
from app.core.columns import BooleanColumn, CategoryColumn, Column, DateColumn
from app.core.columns.categories import TRUTH_WORDS
from app.core.columns.dates import Unit
from app.core.columns.values import MAX_MAGNITUDE, MAX_TEXT, fold
from app.ingest.cells.coding import ColumnCoder
from app.ingest.cells.dates import DateParser
from app.ingest.cells.missing import MissingTexts, cell_key
from app.ingest.cells.numbers import parse_numbers
from app.ingest.cells.parsed import Parsed
from app.ingest.cells.verdict import judge
from app.ingest.draft import bounds
from app.ingest.draft.findings import RARE_BELOW, LeftOut, Reason
from app.ingest.names import is_numbered
from app.ingest.options import ReadOptions
from app.ingest.spots import joined, quoted
from app.ingest.table import Cells, Reading

_MAX_CATEGORIES = 300
_SAMPLE = 2000
_ID_NAME = re.compile(
    r"(^|[\W_])([prsu]?id|uuid|guid|ssn|mrn|identifier|e-?mail|phone|telephone|passport|iban)$"
    r"|^id[\W_]|^unnamed: 0$|^(index|row|respondent|(user|person|case|patient|customer|emp)id)$"
    r"|(account|employee|patient|customer|phone|card|member)[\W_]*(number|no\.?)$"
)
_PERSONAL_NAME = re.compile(r"((first|last|full|sur|given|family|user)[\W_]*)?name")
_DATE_NAME = re.compile("date|time|day")
# Numbers, but for 20240331 and a midnight in milliseconds.
_NO_DATE = re.compile(r"(?!(19|20)[0-9]{6}$|[0-9]{6,8}00000$)[-+]?[0-9]*[.,]?[0-9]*(e[-+]?[0-9]+)?")
_IDENTITY = re.compile(r"[^@\s]+@[^@\s]+\.\w+|[0-9a-f]{8}[0-9a-f-]{8,}")


@dataclass(frozen=True)
class Tally:
    """A column's different cells, and how many rows have each."""

    name: str
    cells: Cells
    counts: Ints

    @staticmethod
    def part(cells: Cells) -> pl.DataFrame:
        stored = np.broadcast_to(cells.stored, len(cells.text)).copy()
        frame = pl.DataFrame({"text": cells.text.fill_null(""), "stored": stored})
        return frame.group_by("text", "stored", maintain_order=True).len()

    @classmethod
    def of(cls, name: str, parts: list[pl.DataFrame]) -> "Tally":
        frame = pl.concat(parts or [cls.part(Cells(pl.Series(dtype=pl.String)))])
        if len(parts) > 1:
            frame = frame.group_by("text", "stored", maintain_order=True).sum()
        stored = frame["stored"].to_numpy()
        cells = Cells(
            frame["text"], stored if 0 < stored.sum() < len(stored) else bool(stored.any())
        )
        return cls(name, cells, frame["len"].to_numpy().astype(np.int64))


@dataclass(frozen=True)
class Proposal:
    column: Column
    detected: dict[str, str] = field(default_factory=dict)
    rare: list[str] = field(default_factory=list)


def propose(tally: Tally, position: int, reading: Reading) -> Proposal | LeftOut:
    return _Proposer(tally, position, reading).proposal()


class _Proposer:
    def __init__(self, tally: Tally, position: int, reading: Reading):
        self._name, self._position, self._reading = tally.name, position, reading
        self._options: ReadOptions = reading.options.for_column(tally.name)
        self._whole = tally.cells
        missing = MissingTexts(self._options)
        text = tally.cells.text
        if len(text) <= _SAMPLE:
            absent = np.array([cell_key(each) in missing for each in text], dtype=np.bool_)
        else:
            numbers = parse_numbers(tally.cells, self._options)
            absent = numbers.by_row(numbers.missing)
        self._nullable = bool(absent.any())
        present = np.flatnonzero(~absent)
        self._cells, self._counts = tally.cells.take(present), tally.counts[present]
        self._rows = int(self._counts.sum())
        self._keys = [cell_key(each) for each in self._cells.text.head(_SAMPLE)]

    def proposal(self) -> Proposal | LeftOut:
        if not self._rows:
            return self._left_out("empty", "It has no values.")
        if self._is_named_like_an_id():
            return self._as_id()
        found = self._as_boolean() or self._as_date() or self._as_number() or self._as_category()
        return found if isinstance(found, LeftOut) else self._checked(found)

    def _checked(self, proposal: Proposal) -> Proposal | LeftOut:
        """Reads the column as an upload would, so that what is proposed is known to load."""
        coder = ColumnCoder(proposal.column, self._options)
        coded = coder.code(self._whole, np.zeros(len(self._whole.text), np.int64))
        verdict = judge(proposal.column, [coded], "row")
        if not verdict.faults:
            return Proposal(proposal.column, verdict.detected, proposal.rare)
        if verdict.faults[0].code == "ambiguous_column":
            return self._ambiguous(
                "date_order or first_year" if proposal.column.type == "date" else "decimal"
            )
        return self._left_out("unreadable", "Its values are not all of one kind.")

    def _is_named_like_an_id(self) -> bool:
        words = fold(re.sub(r"(?<=[a-z])(?=I[dD]$)", " ", self._name))
        # `PID` may as well be a party, and `region_id` a code: ids have many values.
        is_varied = len(self._counts) > 20 or len(self._counts) == self._rows > 2
        is_varied |= len(self._counts) > 5 and 4 * len(self._counts) >= self._rows
        if is_varied and (_ID_NAME.search(words) or _PERSONAL_NAME.fullmatch(words)):
            return True
        return all(map(_IDENTITY.fullmatch, self._keys)) and not self._keys[0].isdecimal()

    def _as_boolean(self) -> Proposal | None:
        words = set(self._keys)
        # A lone N or F may be north or female.
        is_sure = len({TRUTH_WORDS.get(word) for word in words}) == 2 or max(map(len, words)) > 1
        if words <= TRUTH_WORDS.keys() and is_sure and not words <= {"0", "1"}:
            return Proposal(BooleanColumn(name=self._name, nullable=self._nullable))
        return None

    def _as_date(self) -> Proposal | LeftOut | None:
        may_count = self._options.epoch and _DATE_NAME.search(fold(self._name))
        if not may_count and all(map(_NO_DATE.fullmatch, self._keys)):
            return None
        # Two-digit years are taken to be in the past, or not far ahead.
        year = date.today().year
        units: tuple[Unit, ...] = ("day", "month", "quarter")
        for unit in units:
            window = DateColumn(
                name=self._name, min=date(year - 89, 1, 1), max=date(year + 10, 12, 31), unit=unit
            )
            parse = DateParser(window, self._options)
            if _is_read(parse(self._cells.take(np.arange(min(20, len(self._counts)))))).all():
                break
        else:
            return None
        parsed = parse(self._cells)
        if not _is_read(parsed).all():
            return None if self._keys[0].isdecimal() else self._mostly("dates", _is_read(parsed))
        days = next((v for c, v in parsed.values.items() if c not in parsed.against), None)
        if days is None or not 1 <= days.min() <= days.max() <= date.max.toordinal():
            return self._ambiguous("date_order")
        first, last = date.fromordinal(int(days.min())), date.fromordinal(int(days.max()))
        return Proposal(bounds.date_column(self._name, first, last, self._nullable, unit))

    def _as_number(self) -> Proposal | LeftOut | None:
        if any(re.fullmatch("0[0-9]+", key) for key in self._keys) and len(self._keys[0]) > 2:
            return None  # postcodes and the like
        parsed = parse_numbers(self._cells, self._options)
        if not (is_read := _is_read(parsed)).all():
            return self._mostly("numbers", is_read)
        values = self._likeliest(parsed)
        if values is None:
            return self._ambiguous("decimal")
        finite = np.isfinite(values)
        if not finite.any() or np.abs(values[finite]).max() > MAX_MAGNITUDE:
            return self._left_out("id", "Its numbers are too long to be quantities.")
        values, counts = values[finite], self._counts[finite]
        is_whole = bool((values == np.floor(values)).all())
        if is_whole and self._numbers_the_rows(values):
            return self._as_id()
        is_grouped = len(parsed.values) > 1 and not parsed.against and _differ(parsed)
        if is_whole and is_grouped:
            column = bounds.stepped_column(self._name, values, self._nullable)
        else:
            make = bounds.integer_column if is_whole else bounds.number_column
            column = make(self._name, values, counts, self._nullable)
        if not finite.all():
            column = column.model_copy(update={"out_of_range": "clamp"})
        return Proposal(column)

    def _likeliest(self, parsed: Parsed) -> Floats | None:
        possible = [mark for mark in parsed.values if mark not in parsed.against]
        if len(possible) > 1 and _differ(parsed):
            # Where commas part the fields, the decimal mark is all but surely the point.
            if self._reading.detected.delimiter != ",":
                return None
            self._reading.warnings.append(
                f"The column {self._name!r} could have either decimal mark, and was read like "
                "1,234.5. Set decimal to overrule this."
            )
        return parsed.by_row(parsed.values[possible[0]]) if possible else None

    def _numbers_the_rows(self, values: Floats) -> bool:
        if self._rows > len(values):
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

    def _mostly(self, kind: str, is_read: Bools) -> LeftOut | None:
        """A few stray words among many numbers or dates do not make categories of them."""
        if is_read.sum() <= 20 or is_read.mean() < 0.8:
            return None
        strays = joined(map(quoted, self._cells.text.filter(~is_read).head(5)))
        return self._left_out(
            "unreadable",
            f"It holds {kind}, but also {strays}. Correct these, or set missing=TEXT for each.",
        )

    def _as_category(self) -> Proposal | LeftOut:
        counts: Counter[str] = Counter()
        spellings: dict[str, str] = {}
        if len(self._counts) <= _SAMPLE:
            for entry in np.argsort(-self._counts, kind="stable").tolist():
                key, text = self._keys[entry], self._cells.text[entry]
                counts[key] += int(self._counts[entry])
                spellings.setdefault(key, " ".join(text.split()) if fold(text) == key else key)
        longest = max(map(len, [*counts, *spellings.values()]), default=0)
        if not counts or longest > MAX_TEXT or _is_varied(list(counts.values())):
            if len(self._counts) == self._rows and not any(" " in key for key in self._keys):
                return self._as_id()
            return self._left_out(
                "free_text", "It has too many different values, which would all become public."
            )
        # Sorted by text, since an order by frequency or first appearance would tell of the rows.
        keys = sorted(counts, key=_natural)
        values = [spellings[key] for key in keys]
        column = CategoryColumn(name=self._name, values=list(values), nullable=self._nullable)
        return Proposal(column, rare=[spellings[key] for key in keys if counts[key] < RARE_BELOW])

    def _as_id(self) -> LeftOut:
        if len(self._counts) == self._rows:
            return self._left_out("id", "It tells the rows apart.")
        return self._left_out("repeated_id", "It looks like an id. See privacy_unit.")

    def _ambiguous(self, option: str) -> LeftOut:
        detail = f"Its values can be read in more than one way. Set {option}, and draft again."
        self._reading.warnings.append(f"The column {self._name!r} was left out. {detail}")
        return self._left_out("ambiguous", detail)

    def _left_out(self, reason: Reason, detail: str) -> LeftOut:
        return LeftOut(name=self._name, reason=reason, detail=detail)


def _is_varied(counts: list[int]) -> bool:
    """Whether values this many and this thinly spread are names or remarks, and not categories."""
    rows, lone = sum(counts), counts.count(1)
    is_mostly_lone = lone > 10 and 2 * lone > len(counts) and 10 * lone > rows
    is_thin = len(counts) > 30 and 3 * len(counts) > rows
    return len(counts) > _MAX_CATEGORIES or is_mostly_lone or is_thin or lone == rows > 5


def _is_read(parsed: Parsed) -> Bools:
    return parsed.by_row(~np.logical_and.reduce([np.isnan(v) for v in parsed.values.values()]))


def _differ(parsed: Parsed) -> bool:
    one, other = parsed.values.values()
    return not np.array_equal(one, other, equal_nan=True)


def _natural(key: str) -> list[str]:
    """Puts `2 to 9` before `10 to 19`."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split("([0-9]+)", key)]
