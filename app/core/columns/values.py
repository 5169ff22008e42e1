"""The names and values that a declaration holds, and when two of them are the same."""

import re
import unicodedata
from decimal import Decimal
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, Field, GetCoreSchemaHandler, GetPydanticSchema, StrictBool

MAX_TEXT = 500
MAX_MAGNITUDE = 10**15
# "None" and "-" are left out on purpose: they are often an answer, or an accountant's zero.
MISSING_TEXTS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "nan", "nat", "?", ".", "\\n"}
)
"""The folded cells that stand for no value, unless a column lists them."""

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_LOOKALIKES = _INVISIBLE | str.maketrans("‘’“”", "''\"\"")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,3})?")


def fold(text: str) -> str:
    """What is left of a text once case, spacing and Unicode form are set aside."""
    if not text.isascii():
        # Case folding can undo a normal form, so it is applied on both sides.
        text = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES)).casefold()
        text = unicodedata.normalize("NFKC", text)
    return " ".join(text.lower().split())


def written(value: "Value") -> str:
    """A value as people write it: `true`, `3` for 3.0, `0.00001` for 1e-05."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e16:
            return str(int(value))
        return f"{Decimal(repr(value)):f}" if 1e-12 <= abs(value) < 1e16 else repr(value)
    return str(value)


def as_number(value: "Value") -> Decimal | None:
    """The number that a value spells, exactly, if it spells one."""
    text = fold(written(value))
    return Decimal(text) if _PLAIN_NUMBER.fullmatch(text) else None


def as_quantity(value: "Value") -> Decimal | None:
    """The same, with true as 1 and false as 0, which is how many tables code them."""
    return Decimal(value) if isinstance(value, bool) else as_number(value)


def _storable(text: str) -> str:
    if _UNSTORABLE.search(text):
        raise ValueError("text may not hold a NUL character or half of a surrogate pair")
    return text


def _visible(text: str) -> str:
    if not fold(text):
        raise ValueError("a name may not be blank")
    return text


def _with_one_message(union: Any, handler: GetCoreSchemaHandler) -> Any:
    """A union reports a fault for each of its members, none of which helps."""
    return {
        **handler(union),
        "mode": "left_to_right",
        "custom_error_type": "invalid_value",
        "custom_error_message": "a value is true, false, a number up to 1e15 in size, or valid "
        f'text of at most {MAX_TEXT} characters; missing values have "nullable" and "missing"',
    }


Text = Annotated[str, Field(strict=True, max_length=MAX_TEXT), AfterValidator(_storable)]
Name = Annotated[
    str,
    Field(strict=True, min_length=1, max_length=MAX_TEXT),
    AfterValidator(_storable),
    AfterValidator(_visible),
]
Whole = Annotated[int, Field(strict=True, ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Real = Annotated[
    float, Field(strict=True, allow_inf_nan=False, ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)
]
Value: TypeAlias = Annotated[Whole | Text | StrictBool | Real, GetPydanticSchema(_with_one_message)]
