"""What a draft says."""

from typing import Literal

from pydantic import BaseModel, Field

from app.core.columns import Column
from app.ingest.options import Detected

RARE_BELOW = 5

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


class LeftOut(BaseModel):
    name: str
    reason: Reason
    detail: str


class RareValues(BaseModel):
    """Categories that so few rows have that declaring one may point at a person."""

    column: str
    values: list[str]


class Draft(BaseModel):
    """Read from the rows, for the uploader alone. Review it before you declare it."""

    columns: list[Column] = Field(description="Ready to be a new dataset's `columns`.")
    left_out: list[LeftOut]
    rare_values: list[RareValues]
    detected: Detected
    warnings: list[str]
