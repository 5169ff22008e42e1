"""A table's columns as a whole, and whose rows they are."""

from typing import Annotated, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from app.core.columns.categories import BooleanColumn, CategoryColumn
from app.core.columns.dates import DateColumn
from app.core.columns.integers import IntegerColumn
from app.core.columns.numbers import NumberColumn
from app.core.columns.values import Name, fold

MAX_COLUMNS = 1_000
MAX_TOTAL_BINS = 5_000_000

Column: TypeAlias = Annotated[
    CategoryColumn | IntegerColumn | NumberColumn | DateColumn | BooleanColumn,
    Field(discriminator="type"),
]


def _usable_together(columns: list[Column]) -> list[Column]:
    seen: dict[str, str] = {}
    for column in columns:
        if (key := fold(column.name)) in seen:
            raise ValueError(
                f"the names {seen[key]!r} and {column.name!r} would match the same header, since "
                "case, spacing and Unicode form are set aside; rename or remove one"
            )
        seen[key] = column.name
    if (bins := sum(column.value_bins for column in columns)) > MAX_TOTAL_BINS:
        raise ValueError(
            f"the columns have {bins:,} bins in all and the limit is {MAX_TOTAL_BINS:,}; "
            "use wider bins"
        )
    return columns


Columns: TypeAlias = Annotated[
    list[Column], Field(min_length=1, max_length=MAX_COLUMNS), AfterValidator(_usable_together)
]


class PrivacyUnit(BaseModel):
    """Protects a person who has several rows. Noise grows in proportion to `max_rows`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    column: Name = Field(description="The file's column of person ids. It is never stored.")
    max_rows: int = Field(
        strict=True, ge=1, le=1_000_000, description="The most rows kept for one person."
    )
