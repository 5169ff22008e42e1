"""What people type where a number was asked for: words, units, and values that cannot be meant."""

import math
import re

import numpy as np

from app.core.arrays import Bools, Floats, Ints
from app.ingest.draft.bands import DAYS_IN, band_of
from app.ingest.draft.scales import point_of

_AGE = re.compile(
    r"^(your |respondent |patient )?(age|alter|edad|âge)( in)?( years?)?$|how old are"
)
_ASKS_AGE = re.compile(r"\bwhat is your (current )?age\b|\bhow old are you\b")
_MONEY = re.compile(
    r"\b(income|salary|pay|wages?|earnings|revenue|sales|wealth|assets|gain|loss|amount|cost|price"
    r"|spend|charges?|claims?|bill|balance|turnover|donations?|compensation)\b"
)
_OLDEST = 120
_CODE = re.compile(r"-?(9+[6789]|88+|77+)|-[1789]")  # for "refused", "don't know" and the like
_FEWEST_ROWS = 10


def number_meant(key: str, words: str) -> float | None:
    """The number for a folded text, in a column whose name and title are `words`."""
    band = band_of(key)
    if band is None or not is_amount(key, words):
        return point_of(key) if band is None or not band.unit else None
    number = band.low if math.isfinite(band.low) else band.high
    if math.isfinite(band.high - band.low) and band.low != band.high:
        return None  # a range
    unit = next((unit for unit in DAYS_IN if re.search(rf"\b{unit}s\b", words)), "year")
    if band.unit and band.unit != unit:
        is_stated = re.search(rf"\b({unit}s|age|old)\b", words)
        return math.floor(number * DAYS_IN[band.unit] / DAYS_IN[unit] + 1e-9) if is_stated else None
    if band.is_strict:
        return math.floor(number) + 1 if math.isfinite(band.low) else max(0, math.ceil(number) - 1)
    return number


def is_amount(key: str, words: str) -> bool:
    """Whether a folded text is a number of what the column counts."""
    band = band_of(key)
    return band is not None and len(band.noun) <= 1 and band.noun <= _nouns(words)


def _nouns(words: str) -> set[str]:
    return {word.removesuffix("s") for word in words.split()} | {"time", "people", "ish", "yo"}


def strays(values: Floats, counts: Ints, name_words: str, words: str) -> Bools:
    """Which values are slips, jokes or codes, far from the bulk. A heavy tail is none of these."""
    found = np.zeros(len(values), np.bool_)
    if _AGE.search(name_words) or _ASKS_AGE.search(words):
        found = (values < 0) | (values > _OLDEST)
        if 5 * counts[found].sum() > counts.sum():  # then they are not years
            found[:] = False
    if counts.sum() < _FEWEST_ROWS:
        return found
    tolerance = 30 if _MONEY.search(words) else 1
    for find in (_codes, lambda v, c: _far_above(np.abs(v), c, tolerance), _far_below):
        remaining = np.flatnonzero(~found)
        flagged = find(values[remaining], counts[remaining])
        if not flagged.all():
            found[remaining[flagged]] = True
    return found


def _codes(values: Floats, counts: Ints) -> Bools:
    is_code = np.zeros(len(values), np.bool_)
    order = np.argsort(values)
    for entry in {*order[:4].tolist(), *order[-6:].tolist()}:
        is_code[entry] = _CODE.fullmatch(f"{values[entry]:.15g}") is not None
    amounts = values[~is_code]
    if len(amounts) < 2 or 2 * counts[is_code].sum() > counts.sum() or amounts.min() < 0:
        return np.zeros_like(is_code)
    is_below = (values < 0) & ((amounts.min() >= 1) | (amounts.max() > 10) | (values < -5))
    found: Bools = is_code & (is_below | (values > 5 * amounts.max()))
    return found


def _far_above(sizes: Floats, counts: Ints, tolerance: float) -> Bools:
    """Past a gap, and further out than the spread of the logarithms makes likely."""
    positive = sizes > 0
    if counts[positive].sum() < _FEWEST_ROWS:
        return np.zeros_like(positive)
    middle, upper = np.quantile(
        sizes[positive], [0.5, 0.9], weights=counts[positive], method="inverted_cdf"
    )
    # For a log-normal amount this is 6.4 standard deviations above the mean.
    fence = max(20, tolerance * upper * min(1e6, max(1.3, upper / middle)) ** 4)
    ranked = np.unique(sizes[positive])
    # The longer the tail below a gap, the wider that gap has to be.
    widths = np.clip(ranked[:-1] / upper, 1.6, 100) ** 2
    gaps = ranked[1:][(ranked[1:] > fence) & (ranked[1:] / widths > ranked[:-1])]
    found: Bools = sizes >= gaps.min(initial=np.inf)
    return found


def _far_below(values: Floats, counts: Ints) -> Bools:
    """Below a gap many times as wide as all the rest, as 85 is among years of birth."""
    ranked = np.unique(values)
    is_gap = np.diff(ranked)[:-4] > 3 * (ranked[-1] - ranked[1:][:-4])
    found: Bools = values <= ranked[:-1][:-4][is_gap].max(initial=-np.inf)
    return found if counts[found].sum() <= max(1, counts.sum() // 50) else np.zeros_like(found)
