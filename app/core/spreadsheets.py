"""Keeps a spreadsheet from running a label as a formula, and reads such a label back."""

import re

_STARTS_A_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_GUARD = re.compile(r"\A'( |(?=[=+\-@]))")


def as_text(label: str) -> str:
    """`label`, behind an apostrophe if a spreadsheet would otherwise evaluate it."""
    if _STARTS_A_FORMULA.match(label) and not _NEGATIVE_NUMBER.fullmatch(label):
        return f"'{label}"
    return label


def unguarded(folded: str) -> str:
    """A folded text without the apostrophe that `as_text` would have given it."""
    return _GUARD.sub("", folded)
