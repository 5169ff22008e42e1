"""Puts the answers of a scale, or bands of an amount, in their own order."""

import calendar
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from app.core.columns.values import fold
from app.ingest.cells.dates import MONTHS
from app.ingest.cells.missing import is_non_answer
from app.ingest.draft.bands import band_of, rate_of

# Each is lowest first. A slash parts the words that share a place.
_LADDERS = (
    "never, never and not open to it, never but open to it, almost never/hardly ever, very rarely, "
    "rarely/seldom/infrequently, not often/not very often, once in a while, occasionally, "
    "sometimes/some of the time, about half the time/half the time, fairly often/quite often, "
    "regularly, often, frequently, usually/most of the time/mostly, very often/very frequently, "
    "almost always/nearly always, always/all of the time/all the time",
    "none of the time, a little of the time, some of the time, a good bit of the time, "
    "most of the time, all of the time",
    "not at all, several days, more than half the days, nearly every day",
    "terrible/awful/extremely bad, very poor/very bad, poor/bad, somewhat bad, below average, "
    "fair, average/ok/okay/neutral/neither good nor bad/neither good nor poor, "
    "acceptable/adequate/satisfactory, above average, somewhat good, good, very good, great, "
    "excellent/extremely good, outstanding/exceptional",
    "none/not at all/nothing/nothing at all/none at all, very little, not much/not very much, "
    "a little/only a little/slightly/a little bit/little, some/somewhat, "
    "moderately/a moderate amount/a fair amount, quite a bit/quite a lot, a lot/much/very, "
    "very much/a great deal, extremely/completely",
    "none, very low, low, medium/moderate/average/middle/normal, high, very high, critical",
    "none, minimal, very mild, mild, moderate, moderately severe, severe, very severe",
    "micro, xs/extra small/very small, small, medium, large, xl/extra large/very large",
    "beginner/novice, basic, intermediate, advanced, expert",
    "definitely not/definitely no, probably not/probably no, "
    "might or might not/maybe/possibly/neutral, probably/probably yes, definitely/definitely yes",
    "far below average, below average, average, above average, far above average",
    "unsatisfactory/does not meet expectations, needs improvement/below expectations, "
    "meets expectations, exceeds expectations, far exceeds expectations/outstanding",
    "monday/mon, tuesday/tue/tues, wednesday/wed, thursday/thu/thur/thurs, friday/fri, "
    "saturday/sat, sunday/sun",
    "montag, dienstag, mittwoch, donnerstag, freitag, samstag, sonntag",
    "lundi, mardi, mercredi, jeudi, vendredi, samedi, dimanche",
    "lunes, martes, miércoles, jueves, viernes, sábado, domingo",
    "nie, selten, manchmal/gelegentlich, oft/häufig, sehr oft, immer",
    "jamais, rarement, parfois, souvent, très souvent, toujours",
    "nunca, casi nunca, rara vez/raramente, a veces, a menudo/frecuentemente, "
    "casi siempre, siempre",
    "stimme überhaupt nicht zu/stimme gar nicht zu, stimme nicht zu, stimme eher nicht zu, "
    "neutral/teils teils/weder noch, stimme eher zu, stimme zu, "
    "stimme voll zu/stimme voll und ganz zu",
    "pas du tout d'accord, pas d'accord, plutôt pas d'accord, neutre/ni d'accord ni pas d'accord, "
    "plutôt d'accord, d'accord, tout à fait d'accord",
    "totalmente en desacuerdo/muy en desacuerdo, en desacuerdo, "
    "neutral/ni de acuerdo ni en desacuerdo, de acuerdo, totalmente de acuerdo/muy de acuerdo",
)
_PLACES = [
    {word: place for place, rung in enumerate(ladder.split(", ")) for word in rung.split("/")}
    for ladder in _LADDERS
]
# How far from the middle a word puts the quality that it goes with. No word at all is 4.
_DEGREES = (
    {"not at all": -9, "not": -4, "not very": -1, "not too": -1, "not so": -1, "not that": -1}
    | dict.fromkeys(("slightly", "a little", "a bit", "mildly", "only slightly"), 1)
    | dict.fromkeys(("somewhat", "tend to", "partly", "partially", "rather", "eher", "plutôt"), 2)
    | {"moderately": 2.5, "fairly": 3, "mostly": 3.5, "quite": 3.7}
    | dict.fromkeys(("very", "strongly", "much", "highly", "a lot", "sehr", "très", "muy"), 5)
    | dict.fromkeys(("extremely", "completely", "totally", "definitely", "entirely", "fully"), 6)
    | {"very strongly": 6}
)
_DEGREE = "|".join(sorted(_DEGREES, key=len, reverse=True))
_GRADED = re.compile(rf"(?:i )?(?:({_DEGREE}) )?(.+?)(?: ({_DEGREE}))?")
_MIDDLE = re.compile(
    r"neutral|neither\b.*|undecided|indifferent|(about |stayed )?the same|no change|unchanged|mixed"
    r"|average|ok|okay|about right|neutre"
)
_OPPOSITES = {
    "difficult": "easy",
    "hard": "easy",
    "bad": "good",
    "poor": "good",
    "worse": "better",
    "oppose": "support",
    "negative": "positive",
    "less": "more",
    "lower": "higher",
    "decreased": "increased",
    "false": "true",
    "liberal": "conservative",
}
_NEGATION = re.compile(r"(?:dis|un|in|im|ir)(.+)")
_NUMBERED = re.compile(r"(-?[0-9]{1,2})(?: ?[-–=:.)] ?| \(| )[^0-9]+|[^0-9]+ \((-?[0-9]{1,2})\)")
_CODED_BAND = re.compile(
    r"([a-z]+_){0,2}[0-9]+k?(_(to_)?[0-9]+k?)?(_[a-z]+){0,3}"
)  # 18_24, 65_plus
_OTHER = re.compile(r"other( \(.*\))?|none of (the above|these)|it (depends|varies)")


def is_off_scale(value: str) -> bool:
    key = fold(value).replace("_", " ")
    return is_non_answer(key) or _OTHER.fullmatch(key) is not None


def point_of(key: str) -> int | None:
    """The number in a scale's named point, such as `5 - Very good`."""
    found = _NUMBERED.fullmatch(key)
    return int(found[1] or found[2]) if found else None


def in_order(values: Sequence[str]) -> list[str] | None:
    """The values from low to high, if they all belong to one scale."""
    keys = [fold(value) for value in values]
    if not 2 <= len(keys) <= 60:
        return None
    for order in (_on_a_ladder, _months, _by_degree, _rates, _bands, _numbered):
        places: Sequence[Any] = order(keys)
        if None not in places and len(set(places)) == len(keys):
            return [value for _, value in sorted(zip(places, values, strict=True))]
    return None


def completed(scale: list[str]) -> list[str]:
    """With the points that no one chose this time, where the others say what they are called."""
    for names in (calendar.month_name[1:], calendar.month_abbr[1:]):
        if set(scale) <= set(names):
            return list(names)
    mirrored = []
    for value in scale if len(scale) > 2 else ():
        if found := re.search(r"\b(dis)?(agree|satisfied)\b", value, re.IGNORECASE):
            word = found[2].lower() if found[1] else f"dis{found[2].lower()}"
            word = word.capitalize() if found[0][0].isupper() else word
            mirrored.append(value[: found.start()] + word + value[found.end() :])
    known = set(map(fold, scale))
    if any(key.startswith("not ") or "unsatisfied" in key for key in known):
        return scale
    added = [v for v in mirrored if fold(v) not in known and not _MIDDLE.fullmatch(fold(v))]
    return in_order([*scale, *added]) or scale


def _bare(key: str) -> str:
    return " ".join(re.findall(r"[\w']+", re.sub(r"\(.*\)|_", " ", key)))


def _on_a_ladder(keys: list[str]) -> Sequence[int | None]:
    bare = list(map(_bare, keys))
    ladders = ([places.get(key) for key in bare] for places in _PLACES)
    return next((rungs for rungs in ladders if None not in rungs), [None])


def _months(keys: list[str]) -> Sequence[int | None]:
    return [MONTHS.get(_bare(key).translate(str.maketrans("éûäç", "euac"))) for key in keys]


def _by_degree(keys: list[str]) -> Sequence[float | None]:
    """One quality and its opposite, each with words such as `very` and `somewhat`."""
    bare = [_bare(re.sub("^(yes|no), ", "", key)) for key in keys]
    graded = {k: g for k in bare if not _MIDDLE.fullmatch(k) and (g := _GRADED.fullmatch(k))}
    qualities = {found[2] for found in graded.values()}
    quality = min(qualities - _OPPOSITES.keys() or qualities or {""}, key=len)
    signs = {quality: 1}
    for opposite in qualities - {quality}:
        negated = _NEGATION.fullmatch(opposite)
        if quality not in (_OPPOSITES.get(opposite), negated and negated[1]):
            return [None]
        signs[opposite] = -1
    is_plain = not any(found[1] or found[3] for found in graded.values())
    if is_plain and len(keys) == 2 and quality not in ("agree", "satisfied"):
        return [None]  # employed and unemployed
    places = {k: signs[g[2]] * _DEGREES.get(g[1] or g[3], 4) for k, g in graded.items()}
    return [places.get(key, 0) for key in bare]


def _rates(keys: list[str]) -> Sequence[float | None]:
    return [rate_of(key) for key in keys]


def _bands(keys: list[str]) -> Sequence[tuple[float, float] | None]:
    if all(_CODED_BAND.fullmatch(key) for key in keys):
        keys = [re.sub("(?<=[0-9])_(?=[0-9])", "-", key).replace("_", " ") for key in keys]
    bands = [band for key in keys if (band := band_of(re.sub(r" \(.*\)$", "", key)))]
    if len(bands) < len(keys):  # perhaps `Small (1-49)`
        inner = (re.fullmatch(r".*\((.*)\)", key) for key in keys)
        bands = [band for found in inner if found and (band := band_of(found[1]))]
    is_banded = any(band.low < band.high or band.unit for band in bands)
    if len(bands) < len(keys) or not is_banded or len({w for b in bands for w in b.noun}) > 4:
        return [None]
    places = [band.place for band in bands]
    # Bands follow one another. Codes such as 10-2040 and 11-3010 overlap.
    is_run = all(lower[1] <= upper[0] * 1.05 for lower, upper in pairwise(sorted(places)))
    return places if is_run else [None]


def _numbered(keys: list[str]) -> Sequence[int | None]:
    if all(key.isdecimal() for key in keys):
        return [None]
    return [int(key) if key.isdecimal() and len(key) < 3 else point_of(key) for key in keys]
