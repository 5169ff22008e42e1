"""Finds the answers that are one answer typed in several ways."""

import re
from collections import Counter

from app.core.columns.values import fold
from app.ingest.findings import RARE_BELOW

# Each group is used only in a column that is mostly made of its words. The first is preferred.
_SYNONYMS = (
    (
        "female/woman/f/fem/cis female/cis woman/female (cis)/cisgender female/girl/women",
        "male/man/m/cis male/cis man/male (cis)/cisgender male/guy/boy/men",
        "non-binary/nb/enby",
    ),
    ("yes/y/yeah/yep", "no/n/nope"),
)
_COUNTRIES = (
    "united states/usa/us/united states of america",
    "united kingdom/uk",
    "netherlands/the netherlands",
)


def merged(answers: Counter[str]) -> tuple[Counter[str], dict[str, str]]:
    """The rows of each answer once its spellings are merged, and the aliases that merge them."""
    meanings = _meanings(answers)
    groups: dict[str, list[str]] = {}
    for answer in sorted(answers, key=lambda answer: (-answers[answer], answer)):
        letters = _letters(answer)
        groups.setdefault(meanings.get(letters, letters), []).append(answer)
    rows = {key: sum(answers[spelling] for spelling in group) for key, group in groups.items()}
    common = sorted((key for key in rows if rows[key] >= 3), key=lambda key: -rows[key])[:100]
    for key in [key for key in groups if rows[key] < RARE_BELOW and key not in meanings]:
        near = [c for c in common if rows[c] >= 3 * rows[key] and _is_typo(key, c, c in meanings)]
        if len(near) == 1 and near[0] in groups:
            groups[near[0]] += groups.pop(key)
    counts: Counter[str] = Counter()
    aliases: dict[str, str] = {}
    for key, group in groups.items():
        preferred = (
            spelling for spelling in group if key in meanings and _letters(spelling) == key
        )
        value = next(preferred, group[0])
        counts[value] = sum(answers[spelling] for spelling in group)
        aliases |= {spelling: value for spelling in group if spelling != value}
    return counts, aliases


def _meanings(answers: Counter[str]) -> dict[str, str]:
    def table(groups: tuple[str, ...]) -> dict[str, str]:
        words = [list(map(_letters, group.split("/"))) for group in groups]
        return {word: group[0] for group in words for word in group}

    meanings = table(_COUNTRIES)
    for synonyms in map(table, _SYNONYMS):
        rows = sum(count for answer, count in answers.items() if _letters(answer) in synonyms)
        if 5 * rows >= 3 * answers.total():
            meanings |= synonyms
    return meanings


def _letters(answer: str) -> str:
    """Without the marks that typists differ on. Those of `A-`, `C#` and `1.5` stay."""
    key = fold(answer)
    if any(map(str.isdigit, key)):
        return key
    return re.sub(r"(?<=\w)[-_.' ]+(?=\w)|(?<=\w)[.!]+$", "", key)


def _is_typo(typed: str, meant: str, is_known: bool) -> bool:
    """Whether one letter is dropped, added or swapped with the next.

    A wrong letter counts only in a known word, since Iceland is not Ireland. Nor does a change
    at the end of any other, since Nurse II is not Nurse I.
    """
    if len(meant) < 4 or abs(len(typed) - len(meant)) > 1 or not (typed + meant).isalpha():
        return False
    pairs = enumerate(zip(typed, meant, strict=False))
    at = next((i for i, (got, wanted) in pairs if got != wanted), min(len(typed), len(meant)))
    if len(typed) == len(meant):
        is_swap = typed[at : at + 2] == meant[at : at + 2][::-1]
        if is_swap and typed[at + 2 :] == meant[at + 2 :]:
            return True
        return is_known and at > 0 and typed[at + 1 :] == meant[at + 1 :]
    short, long = sorted((typed, meant), key=len)
    is_inside = 0 < at < len(short) or (long[at:] == "e" and len(short) > 5)
    return long[at + 1 :] == short[at:] and (is_known or is_inside)
