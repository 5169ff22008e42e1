"""Recognises lists of plain scalars from their bytes, many times faster than validating them.

These are the entries of which a body can hold the most. The patterns run in pydantic's regular
expression engine, which is an automaton, and so takes the same time for any byte.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from pydantic_core import SchemaValidator, ValidationError, core_schema

from app.system.parsing.outline import unquoted

_LONGEST_TEXT = 500
_NUMBER = r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE]-[0-9]{1,2})?"
_WHOLE_ESCAPE = r"(?i:[0-9a-cef][0-9a-f]|d[0-7]|d[89ab][0-9a-f]{2}(?-i:\\u)d[c-f])[0-9a-fA-F]{2}"
"""Half of a surrogate pair is not plain."""
_TEXT = rf'"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u{_WHOLE_ESCAPE})*"'
"""Its length is checked apart, since a pattern that counts has too many states to be quick."""
_SPACE = r"[ \t\r\n]*"

_EXTREMES = {
    _NUMBER: b"-1e15,-0.5,0,0.5,1e15",
    _TEXT: b'"","\\u0000","%s"' % (b"x" * _LONGEST_TEXT),
    "true|false": b"true,false",
}
"""Each kind of plain scalar by its pattern. A type that takes these takes all of that kind."""
ANY_KIND = "|".join(_EXTREMES)


def kinds_taken(validator: SchemaValidator, has_rows: bool = False) -> str:
    """The pattern of the plain scalars that a list takes, or a matrix in its rows. May be empty."""

    def takes(entries: bytes) -> bool:
        try:
            validator.validate_json((b"[[%s]]" if has_rows else b"[%s]") % entries)
        except ValidationError:
            return False
        return True

    return "|".join(kind for kind, extremes in _EXTREMES.items() if takes(extremes))


def plain_shape(text: bytes, kinds: str, has_rows: bool) -> tuple[int, ...] | None:
    """The shape of a list of these scalars, or of equally long rows of numbers, and else None."""
    if not has_rows:
        if not _matches(_list_of(kinds), text) or _has_long_text(codes := unquoted(text)):
            return None
        return (int(np.count_nonzero(codes == ord(","))) + 1,)
    if not _matches(_list_of(_list_of(kinds)), text):
        return None
    inside = text.translate(None, b"0123456789-.eE \t\r\n")[1:-1]
    width = inside.find(b"]")
    row = b"[" + b"," * (width - 1) + b"],"
    rows = (len(inside) + 1) // len(row)
    return (rows, width) if inside + b"," == row * rows else None


def holds_plain_lists(text: bytes) -> bool:
    """Whether every list inside this list or object, if it is JSON, holds only plain scalars."""
    inner = rf"{_list_of(ANY_KIND)}|\[{_SPACE}\]"
    return _matches(rf'.(?:[^"\[]|{_TEXT}|{inner})*', text) and not _has_long_text(unquoted(text))


def _has_long_text(codes: NDArray[np.uint8]) -> bool:
    return bytes(_LONGEST_TEXT + 2) in codes.tobytes()  # the opening quote is blanked too


def _list_of(entry: str) -> str:
    return rf"\[{_SPACE}(?:{entry})(?:{_SPACE},{_SPACE}(?:{entry}))*{_SPACE}\]"


def _matches(pattern: str, text: bytes) -> bool:
    return _compiled(pattern).isinstance_python(text)


@cache
def _compiled(pattern: str) -> SchemaValidator:
    return SchemaValidator(core_schema.str_schema(pattern=f"^{pattern}$"))
