"""Bounds the rows of each person.

A row is kept when fewer than `max_rows` earlier rows have its id, and a row's id depends on that
row's cell alone. So taking one person out of the file takes out at most `max_rows` kept rows and
changes no other row's fate, which is what the sensitivity assumes.
"""

import re
from decimal import Decimal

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
    lowered = text.str.to_lowercase().zip_with(
        text.str.contains(_PLAIN_TEXT), pl.Series([None], dtype=pl.String)
    )
    ids = whole.cast(pl.String).fill_null(lowered)
    rest = ids.is_null().arg_true()
    if len(rest):
        mark = options.decimal or "point"
        spelt = {each: _id_of(each, mark) for each in text.gather(rest).unique()}
        ids = ids.fill_null(text.replace_strict(spelt, default=None, return_dtype=pl.String))
    absent = [*missing.texts, *(_id_of(each, "point") for each in options.missing)]
    return ids.set(ids.is_in(absent), None)


def _id_of(text: str, mark: str) -> str:
    key = cell_key(text)
    if _GROUPED[mark].fullmatch(key):
        digits = key.partition("." if mark == "point" else ",")[0]
        return re.sub("[^0-9]", "", digits)
    zero = _ZERO_AFTER_COMMA.fullmatch(key)
    # Decimal, since a float would take neighbouring ids of 17 digits for one person.
    number = as_number(zero[1] if zero else key)
    if number is None or number.adjusted() > _MAX_DIGITS or number != Decimal(int(number)):
        return key
    return str(int(number))


def first_rows(ids: list[pl.Series], max_rows: int) -> Bools:
    """Which rows are among the first `max_rows` of their person."""
    if not ids:
        return np.zeros(0, np.bool_)
    if any(part.dtype == pl.String for part in ids):
        ids = [part.cast(pl.String) for part in ids]
    frame = pl.concat(ids).to_frame("id")
    return frame.select(pl.int_range(pl.len()).over("id") < max_rows).to_series().to_numpy()
