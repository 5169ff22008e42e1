"""Proposes a category: which answers it lists, in what order, and which it keeps back."""

import re
from collections import Counter

import numpy as np

from app.core.columns import CategoryColumn
from app.core.columns.categories import OTHER
from app.core.columns.values import MAX_TEXT, as_number, fold
from app.ingest.draft import scales
from app.ingest.draft.bands import band_of, rate_of
from app.ingest.draft.identity import is_contact
from app.ingest.draft.spellings import merged
from app.ingest.draft.tally import MOST_TEXTS, Tally
from app.ingest.findings import RARE_BELOW, Proposal

_MAX_CATEGORIES = 300
_FEW_ROWS = 20
_FEW_WORDS = 3
_SKIPPED = "-99"


def as_category(tally: Tally) -> Proposal | None:
    """Nothing where the values are too many and too thinly spread to be categories."""
    answers = Counter({a: rows for a, rows in tally.answers.items() if can_be_public(a)})
    # Among words, this is how Qualtrics writes a question that was seen and not answered.
    skips = answers.pop(_SKIPPED, 0) if not any(map(as_number, answers.keys() - {_SKIPPED})) else 0
    tally = tally.take(np.flatnonzero(tally.cells.text != _SKIPPED)) if skips else tally
    counts, aliases = merged(answers)
    common = [value for value, rows in counts.items() if rows >= RARE_BELOW]
    has_core = 3 * sum(counts[value] for value in common) >= 2 * tally.rows
    is_varied = len(tally.counts) > MOST_TEXTS or _is_varied(list(counts.values()))
    is_listable = 2 * counts.total() > tally.rows and len(common) <= _MAX_CATEGORIES
    if not is_listable or (is_varied and not has_core):
        return None
    # Several lone answers, or several spellings, show that people typed them.
    is_typed = has_core and (is_varied or bool(aliases) or list(counts.values()).count(1) > 1)
    listed = [v for v in counts if is_shared(v, counts[v], tally, is_typed) or is_stock_phrase(v)]
    if has_core:
        listed = [v for v in listed if counts[v] > 1 or is_stock_phrase(v)]
    # A scale's own points are no secret, however few people chose them.
    points = sorted(v for v in counts.keys() - set(listed) if _may_be_a_point(v))
    if tally.is_sparse and all(map(is_stock_phrase, listed)):
        return None  # remarks, even if they are numbered like a scale
    if _scale([*listed, *points]):
        listed += points
    else:
        for value in points[:60] if _scale(listed) else ():
            if _scale([*listed, value]):
                listed.append(value)
    if not listed:
        return None
    scale = _scale(listed)
    # Sorted by text, since an order by frequency or first appearance would tell of the rows.
    listed.sort(key=natural)
    kept: dict[str, str | None] = {_SKIPPED: None} if skips else {}
    kept |= {alias: aliases[alias] for alias in sorted(aliases) if aliases[alias] in listed}
    lists_every_answer = sum(counts[value] for value in listed) == tally.rows
    column = _column(
        tally.name, scale and scales.completed(scale), listed, kept, lists_every_answer
    )
    rare = [value for value in sorted(counts, key=natural) if counts[value] < RARE_BELOW]
    if scale:
        rare = [value for value in rare if value not in listed]
    return Proposal(column, rare=rare, withheld=[value for value in rare if value not in listed])


def as_labelled(tally: Tally) -> Proposal:
    """The file's value labels are its codebook, so all are listed, in the order of their codes."""
    labels = (" ".join(label.split()) for label in tally.heading.labels.values())
    listed = list({fold(label): label for label in labels if can_be_public(label)}.values())
    on_scale = [label for label in listed if not scales.is_off_scale(label)]
    scale = _scale(listed) or (on_scale if tally.heading.is_ordinal else None)
    return Proposal(_column(tally.name, scale, listed or ["(none)"], {}, lists_every_answer=True))


def can_be_public(answer: str) -> bool:
    is_storable = bool(fold(answer)) and len(answer) <= MAX_TEXT and "\x00" not in answer
    return is_storable and fold(answer) != OTHER and not is_contact(answer)


def is_shared(answer: str, rows: int, tally: Tally, is_typed: bool) -> bool:
    """Whether enough people gave an answer that it is the questionnaire's words, and not theirs."""
    if is_typed or tally.is_sparse:
        return rows >= RARE_BELOW
    # In a file of a few rows every answer is rare, so only its length tells.
    return rows > 1 or (tally.file_rows < _FEW_ROWS and len(answer.split()) <= _FEW_WORDS)


def is_stock_phrase(value: str) -> bool:
    """`Don't know / not sure` is one. `Not sure, ask Kim` only starts like one."""
    parts = re.split(r"(?<!\bn)/|[(),–]| - | or ", fold(value).replace("please specify", ""))
    return scales.is_off_scale(value) and all(
        scales.is_off_scale(part) and "-" not in part[1:] for part in parts if part.strip(" .!?")
    )


def natural(text: str) -> list[str]:
    """Puts `a9` before `a10`."""
    parts = re.split("([0-9]+)", fold(text))
    return [part.zfill(20) if part.isdecimal() else part for part in parts]


def _may_be_a_point(value: str) -> bool:
    """Scales are matched loosely: `Good (since Kim left)` and `2 ill sons` would pass as points."""
    key = fold(value)
    if scales.is_off_scale(value) or re.search(r"\([^0-9]*\)", key):
        return False
    band = band_of(key)
    is_amount = rate_of(key) is not None or (band and (band.low < band.high or not band.noun))
    return bool(is_amount) or not re.match(r"[0-9]+ \w", key)


def _scale(values: list[str]) -> list[str] | None:
    return scales.in_order([value for value in values if not scales.is_off_scale(value)])


def _column(
    name: str,
    scale: list[str] | None,
    listed: list[str],
    aliases: dict[str, str | None],
    lists_every_answer: bool,
) -> CategoryColumn:
    off_scale = [value for value in listed if scale and value not in scale]
    return CategoryColumn(
        name=name,
        values=[*(scale or listed)],
        ordered=bool(scale),
        off_scale=[*off_scale] or None,
        aliases={**aliases} or None,
        nullable=True,
        # Next quarter may bring a new team, which is no blank. A scale has all its points already.
        out_of_range="missing" if scale and lists_every_answer else "other",
    )


def _is_varied(counts: list[int]) -> bool:
    """Whether values this many and this thinly spread are names or remarks, and not categories."""
    rows, lone = sum(counts), counts.count(1)
    is_mostly_lone = lone > 10 and 2 * lone > len(counts) and 10 * lone > rows
    is_thin = len(counts) > 30 and 3 * len(counts) > rows
    return len(counts) > _MAX_CATEGORIES or is_mostly_lone or is_thin or lone == rows > 5
