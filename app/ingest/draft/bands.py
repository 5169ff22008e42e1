"""Reads amounts from words: bands such as `$25k to $50k`, and rates such as `twice a week`."""

import math
import re
from dataclasses import dataclass

_NUMBER_WORDS = {
    word: number
    for number, word in enumerate(
        re.findall(
            r"\w+",
            "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
            "fifteen sixteen seventeen eighteen nineteen",
        )
    )
}
_TENS = {
    word: 10 * number
    for number, word in enumerate(
        ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"), 2
    )
}
_SPELT = re.compile(
    rf"\b(?:({'|'.join(_TENS)})(?:[- ]({'|'.join(list(_NUMBER_WORDS)[1:10])}))?"
    rf"|({'|'.join(_NUMBER_WORDS)}))\b"
)
DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "fortnight": 14,
    "month": 365 / 12,
    "quarter": 365 / 4,
    "year": 365,
}
_SHORT_UNITS = {"sec": "second", "min": "minute", "hr": "hour", "wk": "week", "yr": "year"}
_UNIT = "|".join([*DAYS_IN, *_SHORT_UNITS])
_FACTORS = {"k": 1e3, "thousand": 1e3, "m": 1e6, "million": 1e6, "bn": 1e9, "billion": 1e9}
_AMOUNT = re.compile(
    r"(?P<digits>[0-9]{1,3}(?:[,. '][0-9]{3})+(?![0-9])|[0-9]{1,15}(?:[.,][0-9]{1,9})?)"
    rf"(?: ?(?P<factor>{'|'.join(_FACTORS)})\b)?(?:\+? ?(?P<unit>{_UNIT})s?\b)?"
)
_BELOW = re.compile(r"<(?!=)|\b(under|below|(less|fewer|younger) than|before|unter|moins de)\b")
_AT_MOST = re.compile(
    r"<=|≤|\b(up to|at most|within|bis zu|(or|and) (less|fewer|younger|under|below|earlier))\b"
)
_ABOVE = re.compile(r">(?!=)|\b(over|above|(more|greater|older|longer) than|after|über|plus de)\b")
_AT_LEAST = re.compile(
    r">=|≥|\+|\b(at least|plus$"
    r"|(or|and|&) (more|over|above|up|older|higher|greater|longer|later))\b"
    r"|& ?(over|above|up)|\b(und|oder) (mehr|älter)|\b(et|ou) plus|\bo más"
)
_NOTHING = re.compile(r"none|nil|never|no( \w+)?|not at all")
_FILLER = re.compile(
    r"\b(to|and|but|between|from|than|old|of|ages?d?|about|around|roughly|approx|approximately"
    r"|bis|de|à|a|entre|et|y|ago|the|last|past)\b"
)
_RATE = re.compile(rf"(.*?) ?\b(?:a|an|per|each|every|/) ?({_UNIT})")
_EVERY = re.compile(rf"(?:once )?every (.+) ({_UNIT})s?")
_ADVERBS = {
    "hourly": "once a hour",
    "daily": "once a day",
    "everyday": "once a day",
    "most days": "5 times a week",
    "weekly": "once a week",
    "fortnightly": "once a fortnight",
    "monthly": "once a month",
    "quarterly": "once a quarter",
    "yearly": "once a year",
    "annually": "once a year",
}
_TIMES = {"once": 1, "twice": 2, "other": 2, "couple": 2, "few": 3, "several": 4, "multiple": 4}


@dataclass(frozen=True)
class Band:
    low: float
    high: float
    unit: str | None = None  # of time, in which `low` and `high` are given
    is_strict: bool = False  # whether its one finite end is left out, as in `under 18`
    noun: frozenset[str] = frozenset()  # the words that are left, such as `employees`

    @property
    def place(self) -> tuple[float, float]:
        """Sorts the bands of one question."""
        days = DAYS_IN[self.unit] if self.unit else 1
        nudge = 1e-6 * self.is_strict
        high = round((self.high - nudge) * days, 12)
        return high if self.low == -math.inf else round((self.low + nudge) * days, 12), high


def band_of(key: str) -> Band | None:
    """What a folded text of one or two amounts says. A single amount is a band with equal ends."""
    if _NOTHING.fullmatch(key):
        return Band(0, 0)
    if key.startswith(("just me", "only me")):
        return Band(1, 1)
    if len(key) > 80 or "_" in key:
        return None
    key = re.sub(rf"\b(an?|(?<=the )(last|past)) (?=({_UNIT})\b)", "1 ", _in_digits(key))
    if key[:1].isdigit():  # `5 hours a week` has one amount, and `6 months to a year` has two
        key = re.sub(rf"(?<=[a-z])(?<! to)(?<! than)(?<! under) 1 ({_UNIT})$", r" \1", key)
    key = re.sub(rf"(?<=[0-9]) (or (?:more|less|fewer)) ((?:{_UNIT})s?)\b", r" \2 \1", key)
    amounts = list(_AMOUNT.finditer(key))
    if not 1 <= len(amounts) <= 2:
        return None
    first, last = amounts[0], amounts[-1]
    high = _number(last["digits"]) * _FACTORS.get(last["factor"], 1)
    low = _number(first["digits"]) * _FACTORS.get(first["factor"], 1)
    if not first["factor"] and low * _FACTORS.get(last["factor"], 1) <= high:
        low *= _FACTORS.get(last["factor"], 1)  # 25-50k
    unit, low_unit = (_SHORT_UNITS.get(amount["unit"], amount["unit"]) for amount in (last, first))
    if unit and low_unit:
        low *= DAYS_IN[low_unit] / DAYS_IN[unit]
    wording = _AMOUNT.sub(" ", key)
    for pattern in (_AT_MOST, _AT_LEAST, _BELOW, _ABOVE, _FILLER):
        wording = pattern.sub(" ", wording)
    noun = frozenset(word.removesuffix("s") for word in re.findall(r"[^\W\d]+", wording))
    if len(amounts) == 2:
        return Band(low, high, unit, noun=noun) if low < high else None
    if (at_most := _AT_MOST.search(key)) or _BELOW.search(key):
        return Band(-math.inf, high, unit, not at_most, noun)
    if (at_least := _AT_LEAST.search(key)) or _ABOVE.search(key):
        return Band(low, math.inf, unit, not at_least, noun)
    return Band(low, high, unit, noun=noun)


def rate_of(key: str) -> float | None:
    """How many times a day a folded text says."""
    if key in ("never", "not at all"):
        return 0
    if key in ("rarely", "less often", "less frequently", "seldom"):
        return 1e-6
    key = _in_digits(re.sub(r" ?\(.*", "", key[:80]))
    for adverb, meaning in _ADVERBS.items():
        key = key.replace(adverb, meaning)
    nudge = 0.9 if re.search(r"less|fewer|almost|nearly", key) else 1
    nudge = 1.1 if re.search(r"more|at least|\+", key) else nudge
    key = re.sub(r" or (more|less)( often)?$", "", key)
    if found := _EVERY.fullmatch(key):
        times = 1 / (_times(found[1]) or math.nan)
    elif found := _RATE.fullmatch(key):
        times = _times(found[1]) or (1 if found[1] in ("", "almost", "nearly") else math.nan)
    else:
        return None
    days = DAYS_IN[_SHORT_UNITS.get(found[2], found[2])]
    return None if math.isnan(times) else nudge * times / days


def _times(text: str) -> float:
    words = re.findall(r"[a-z]+|[0-9]+", text)
    counts = [int(w) if w.isdecimal() else _TIMES[w] for w in words if w.isdecimal() or w in _TIMES]
    return sum(counts) / max(1, len(counts))


def _in_digits(key: str) -> str:
    def number(found: re.Match[str]) -> str:
        return str(_TENS.get(found[1], 0) + _NUMBER_WORDS.get(found[2] or found[3], 0))

    return _SPELT.sub(number, key)


def _number(digits: str) -> float:
    if re.fullmatch(r"[0-9]{1,3}([,. '][0-9]{3})+", digits):
        return float(re.sub("[^0-9]", "", digits))
    return float(digits.replace(",", "."))
