"""What reading a file finds: its coded rows, or a draft of its columns."""

from dataclasses import dataclass, field
from typing import Literal

from pydantic import BaseModel, Field

from app.core.arrays import Codes, Ints
from app.core.columns import Column
from app.core.columns.values import MAX_TEXT, fold
from app.ingest.options import Detected

RARE_BELOW = 5
# A rare text that is longer than a stock phrase may say something of whoever typed it.
LONGEST_PHRASE = 25

Reason = Literal[
    "id",
    "repeated_id",
    "free_text",
    "empty",
    "ambiguous",
    "unreadable",
    "bad_name",
    "too_many_columns",
]


@dataclass(frozen=True)
class CodedTable:
    codes: Codes
    counts: list[Ints]  # for each column, the rows in each bin
    rows: int
    dropped_rows: int
    detected: Detected
    warnings: list[str]


class LeftOut(BaseModel):
    name: str
    reason: Reason
    detail: str
    rows_per_person: int | None = Field(
        default=None, description="For a `repeated_id`, the most rows that one id has."
    )


class RareValues(BaseModel):
    """Categories that so few rows have that declaring one may point at a person."""

    column: str
    values: list[str]
    withheld: list[str] = Field(
        default=[], description="Those of `values` that the draft does not declare."
    )


class Draft(BaseModel):
    """Read from the rows, for the uploader alone. Review it before you declare it."""

    columns: list[Column] = Field(description="Ready to be a new dataset's `columns`.")
    left_out: list[LeftOut]
    rare_values: list[RareValues]
    detected: Detected
    warnings: list[str]


@dataclass(frozen=True)
class Proposal:
    column: Column
    detected: dict[str, str] = field(default_factory=dict)
    rare: list[str] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)  # cells that are in none of its bins


def as_title(text: str | None) -> str | None:
    title = " ".join((text or "").replace("\x00", "").split())[:MAX_TEXT]
    return title if fold(title) else None
