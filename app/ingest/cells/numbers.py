"""Numbers as people write them: 1e+05, 1,234.5, 1.234,5, 1 234, $12, (3.50)."""

import numpy as np
import polars as pl

from app.core.arrays import Bools, Floats
from app.ingest.cells.missing import MissingTexts
from app.ingest.cells.parsed import Parsed, contradictions, distinct
from app.ingest.options import ReadOptions
from app.ingest.table import RawCells

MARKS = ("point", "comma")

# NFKC would do most of this, but it also turns 10² into 102.
_LOOKALIKES = (
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\x00\ufeff\u200b\u200e\u200f", "")
    | {"\u2019": "'"}
)
_CURRENCY = (
    r"(?:(?:us|ca?|au?|nz|hk|mx|r|s)?\p{Sc}|kr\.?|zł|kč|"
    r"usd|eur|gbp|chf|jpy|cny|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|brl|mxn|zar)"
)
_EXPONENT = r"(?:e[+-]?[0-9]+)?"
# A point that cannot be between thousands. Anything that matches has been cast already.
_SURE_POINT = r"\.(?:[0-9]{0,2}$|[0-9]{4}|[0-9]*[eE])|(?:[0-9]{4}|^[+-]?0[0-9]*|^[+-]?)\."
_SAMPLE = 64


def _grammar(point: str, group: str) -> str:
    groups = "|".join(f"(?:{mark}[0-9]{{3}})+" for mark in (group, " ", "'"))
    lakhs = f"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}|" if group == "," else ""
    plain = f"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+){_EXPONENT}"
    body = f"(?:{plain}|(?:{lakhs}[1-9][0-9]{{0,2}}(?:{groups}))(?:{point}[0-9]*)?)"
    amount = f"(?:{_CURRENCY} *{body}|{body}(?: *(?:{_CURRENCY}|%))?)"
    forms = (
        f"(?:[+-] *)?{amount}",
        f"{amount}-",
        rf"\( *{amount} *\)",
        rf"{_CURRENCY} *(?:[+-]{body}|\({body}\))",
    )
    return f"^(?:{'|'.join(forms)})$"


_GRAMMARS = {"point": _grammar(r"\.", ","), "comma": _grammar(",", r"\.")}


def parse_numbers(cells: RawCells, options: ReadOptions) -> Parsed:
    marks = (options.decimal,) if options.decimal else MARKS
    missing = MissingTexts(options)
    parsed = _plain(cells, marks, missing) or _written(cells, marks, missing)
    if missing.numbers:
        codes = [float(number) for number in missing.numbers]
        for values in parsed.values.values():
            parsed.missing[np.isin(values, codes)] = True
    return parsed


def _plain(cells: RawCells, marks: tuple[str, ...], missing: MissingTexts) -> Parsed | None:
    """The quick way, for the usual block: bare numbers and missing values."""
    text = cells.text
    if text.head(_SAMPLE).str.starts_with(" ").any():
        text = text.str.strip_chars()
    sample = text.head(_SAMPLE)
    has_no_point = not sample.str.contains(".", literal=True).any()
    cast = text.cast(pl.Int64 if has_no_point else pl.Float64, strict=False)
    if has_no_point and cast.null_count() > text.null_count():
        has_no_point = not text.str.contains(".", literal=True).any()
        cast = text.cast(pl.Float64, strict=False)
    values: Floats = cast.to_numpy().astype(np.float64, copy=False)
    absent = np.isnan(values)
    if absent.any():
        non_numbers = text.filter(absent).drop_nulls().str.strip_chars().str.to_lowercase()
        if not non_numbers.is_in(list(missing.texts)).all():
            return None
    is_bare = cast.null_count() == text.null_count() and not missing.numbers
    bare = cast.dtype if is_bare and (cast.dtype.is_integer() or not has_no_point) else None
    if has_no_point or cells.stored is True or marks == ("point",):
        return Parsed(dict.fromkeys(marks, values), absent, bare=bare)
    if cells.stored is not False or marks == ("comma",):
        return None
    sure = np.zeros(len(text), np.bool_)
    sure[:_SAMPLE] = sample.str.contains(_SURE_POINT).fill_null(False).to_numpy()
    sure &= ~absent
    if not sure.any():
        return None
    return Parsed({"point": values}, absent, against={"comma": sure}, bare=bare)


def _written(cells: RawCells, marks: tuple[str, ...], missing: MissingTexts) -> Parsed:
    entries, index = (cells.text, None) if cells.stored is not False else distinct(cells.text)
    text = entries.fill_null("").str.replace_many(_LOOKALIKES).str.strip_chars()
    text = text.str.to_lowercase().str.replace(r'^="(.*)"$', "$1")
    values = {mark: _under(mark, text) for mark in marks}
    if len(marks) > 1:
        # No one prices to a thousandth of a dollar or a pound with a decimal comma.
        values["comma"][_matching(text, r"^[-(]?[$£] *[0-9]+,[0-9]{3}\)?$")] = np.nan
    bare = text.cast(pl.Float64, strict=False).to_numpy()
    for by_mark in values.values():
        np.copyto(by_mark, bare, where=np.isinf(bare) | cells.stored)
    absent = text.is_in(list(missing.texts)).to_numpy(writable=True)
    remarks = {"percent": _matching(text, "[0-9] *%")}
    return Parsed(values, absent, index, contradictions(values), remarks)


def _under(mark: str, text: pl.Series) -> Floats:
    values = np.full(len(text), np.nan)
    valid = _matching(text, _GRAMMARS[mark])
    if not valid.any():
        return values
    text = text.filter(valid)
    point = "." if mark == "point" else ","
    digits = text.str.replace("kr.", "", literal=True).str.extract(
        f"[{point}]?[0-9][0-9., ']*{_EXPONENT}", 0
    )
    digits = digits.str.replace_many({",": "", ".": "", " ": "", "'": ""} | {point: "."})
    signs = np.where(_matching(text, r"^[^0-9]*[-(]|-$"), -1.0, 1.0)
    values[valid] = signs * digits.cast(pl.Float64).to_numpy()
    return values


def _matching(text: pl.Series, pattern: str) -> Bools:
    return text.str.contains(pattern).to_numpy()
