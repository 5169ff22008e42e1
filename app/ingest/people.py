"""Bounds the rows of each person.

A row is kept when fewer than `max_rows` earlier rows have its id, and a row's id depends on that
row's cell alone. So taking one person out of the file takes out at most `max_rows` kept rows and
changes no other row's fate, which is what the sensitivity assumes.
"""

import re
from unicodedata import normalize

import numpy as np
import polars as pl

from app.core.arrays import Bools
from app.core.columns.values import as_number
from app.ingest.cells.missing import MissingTexts, cell_key
from app.ingest.options import ReadOptions
from app.ingest.table import Cells

_GROUPED = {
    "point": re.compile(r"[1-9][0-9]{0,2}([ ,'][0-9]{3})+(\.0+)?"),
    "comma": re.compile(r"[1-9][0-9]{0,2}([ .'][0-9]{3})+(,0+)?"),
}
_ZERO_AFTER_COMMA = re.compile(r"([+-]?[0-9]+),0+")
_HEXADECIMAL = re.compile(r"(0|[0-9]{2,})e[0-9]+")  # not a power of ten, as 1e5 is
_MAX_DIGITS = 40
# Printable ASCII with a letter that no number has, and with no formula's wrapping.
_PLAIN_TEXT = r"^[!-<>-~]*[a-df-zA-DF-Z@][!-~]*$"


def person_ids(cells: Cells, options: ReadOptions) -> pl.Series:
    """One spelling for each person, and null where there is no id."""
    missing = MissingTexts(options)
    whole = cells.text.cast(pl.Int64, strict=False)
    if not whole.has_nulls() and not options.missing:
        return whole
    text = cells.text.fill_null("").str.strip_chars()
    plain = text if options.case_sensitive_ids else text.str.to_lowercase()
    ids = whole.cast(pl.String).fill_null(plain.set(~text.str.contains(_PLAIN_TEXT), None))
    if ids.has_nulls():
        spelt = {each: _id_of(each, options) for each in text.filter(ids.is_null()).unique()}
        ids = ids.fill_null(text.replace_strict(spelt, default=None, return_dtype=pl.String))
    absent = [*missing.texts, *(_id_of(each, options).lower() for each in options.missing)]
    return ids.set(ids.str.to_lowercase().is_in(absent), None)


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


def first_rows(ids: list[pl.Series], max_rows: int) -> Bools:
    """Which rows are among the first `max_rows` of their person."""
    if not ids:
        return np.zeros(0, np.bool_)
    if any(part.dtype == pl.String for part in ids):
        ids = [part.cast(pl.String) for part in ids]
    frame = pl.concat(ids).to_frame("id")
    return frame.select(pl.int_range(pl.len()).over("id") < max_rows).to_series().to_numpy()
