"""Tells whose each row is. A row's id depends on its own cell alone."""

import re
from dataclasses import dataclass, field
from unicodedata import normalize

import polars as pl

from app.core.arrays import Ints
from app.core.columns.values import as_number
from app.ingest.cells.missing import MissingTexts, cell_key
from app.ingest.messages import counted, joined, quoted
from app.ingest.options import ReadOptions
from app.ingest.table import Place, RawCells

_GROUPED = {
    "point": re.compile(r"[1-9][0-9]{0,2}([ ,'][0-9]{3})+(\.0+)?"),
    "comma": re.compile(r"[1-9][0-9]{0,2}([ .'][0-9]{3})+(,0+)?"),
}
_ZERO_AFTER_COMMA = re.compile(r"([+-]?[0-9]+),0+")
_HEXADECIMAL = re.compile(r"(0|[0-9]{2,})e[0-9]+")  # not a power of ten, as 1e5 is
_MAX_DIGITS = 40
# Printable ASCII with a letter that no number has, and with no formula's wrapping.
_PLAIN_TEXT = r"^[!-<>-~]*[a-df-zA-DF-Z@][!-~]*$"

_MERGERS_SHOWN = 3


@dataclass(frozen=True)
class PersonIds:
    # One spelling for each person, and null where there is no id.
    ids: pl.Series = field(default_factory=lambda: pl.Series(dtype=pl.Int64))
    spellings: pl.Series | None = None  # as the file has them, unless that is just as in `ids`

    @classmethod
    def together(cls, blocks: list["PersonIds"]) -> "PersonIds":
        ids = _concatenated([block.ids for block in blocks or [cls()]])
        if all(block.spellings is None for block in blocks):
            return cls(ids)
        spellings = [block.ids if block.spellings is None else block.spellings for block in blocks]
        return cls(ids, _concatenated(spellings))

    def take(self, rows: Ints) -> "PersonIds":
        spellings = None if self.spellings is None else self.spellings.gather(rows)
        return PersonIds(self.ids.gather(rows), spellings)


def identify(cells: RawCells, options: ReadOptions) -> PersonIds:
    integers = cells.text.cast(pl.Int64, strict=False)
    if not integers.has_nulls() and not options.missing and _are_unpadded(cells.text, integers):
        return PersonIds(integers)
    text = cells.text.fill_null("").str.strip_chars()
    plain = text if options.case_sensitive_ids else text.str.to_lowercase()
    ids = integers.cast(pl.String).fill_null(plain.set(~text.str.contains(_PLAIN_TEXT), None))
    if ids.has_nulls():
        spelt = {cell: _id_of(cell, options) for cell in text.filter(ids.is_null()).unique()}
        ids = ids.fill_null(text.replace_strict(spelt, default=None, return_dtype=pl.String))
    absent = [*MissingTexts(options).texts, *(_id_of(t, options).lower() for t in options.missing)]
    is_absent = ids.str.to_lowercase().is_in(absent)
    if options.exact_ids:
        return PersonIds(text.set(is_absent, None))
    return PersonIds(ids.set(is_absent, None), None if ids.equals(text) else text)


def _are_unpadded(text: pl.Series, integers: pl.Series) -> bool:
    """Whether no integer is written with a plus sign or a leading zero."""
    led = text < "1"  # both signs sort before the digits
    return not led.any() or text.filter(led).equals(integers.filter(led).cast(pl.String))


def _id_of(text: str, options: ReadOptions) -> str:
    key, mark = cell_key(text), options.decimal or "point"
    if _GROUPED[mark].fullmatch(key):
        digits = key.partition("." if mark == "point" else ",")[0]
        return re.sub("[^0-9]", "", digits)
    zero = _ZERO_AFTER_COMMA.fullmatch(key)
    # Exactly, since a float would take neighbouring ids of 17 digits for one person.
    number = None if _HEXADECIMAL.fullmatch(key) else as_number(zero[1] if zero else key)
    if number is not None and number.adjusted() <= _MAX_DIGITS and number == int(number):
        return str(int(number))
    return " ".join(normalize("NFKC", text).split()) if options.case_sensitive_ids else key


def merger_warnings(people: PersonIds, lines: pl.Series, place: Place, column: str) -> list[str]:
    """Names the ids that were written in different ways and taken for one person."""
    ids, spellings = people.ids, people.spellings
    # Hashes are far quicker to count than text.
    if spellings is None or spellings.hash().n_unique() == ids.hash().n_unique():
        return []
    frame = pl.DataFrame({"id": ids, "spelling": spellings, "line": lines})
    firsts = frame.unique("spelling", keep="first", maintain_order=True)
    merged = firsts.filter(pl.col("id").is_duplicated()).group_by("id", maintain_order=True).all()
    if merged.is_empty():
        return []
    examples = "; ".join(
        joined((f"{quoted(text)} ({place} {n})" for text, n in zip(*ways, strict=True)), most=3)
        for ways in merged.head(_MERGERS_SHOWN).select("spelling", "line").rows()
    )
    return [
        f"The column {column!r} has {counted(merged.height, 'id')} written in more than one way, "
        f"each merged into one person: {examples}. If these are different people, they share one "
        "limit on rows and are not protected as promised. To keep them apart, upload again with "
        "exact_ids=true, or with case_sensitive_ids=true if only their letter case differs."
    ]


def _concatenated(parts: list[pl.Series]) -> pl.Series:
    if any(part.dtype == pl.String for part in parts):
        parts = [part.cast(pl.String) for part in parts]
    return pl.concat(parts)
