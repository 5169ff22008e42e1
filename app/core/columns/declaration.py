"""A table's columns as a whole, and whose rows they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from app.core.columns.base import omitted_by_default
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
    keep: Literal["first", "random"] = omitted_by_default(
        "first",
        "Which rows are kept of a person who has more: the first in the file, or a random set. "
        "Choose `random` for a sorted file, whose later groups would otherwise lose their rows.",
    )

    @property
    def note(self) -> str:
        """What a reader of the answers should know. It is the same whatever the rows are."""
        rows = "1 row" if self.max_rows == 1 else f"{self.max_rows:,} rows"
        which, sorting = {
            "first": (
                "the first in the file",
                " In a sorted file, later groups may lose the most.",
            ),
            "random": ("chosen at random", ""),
        }[self.keep]
        return (
            f"Each person counts with at most {rows}, {which}. If anyone has more, the rest were "
            "left out. Counts and totals may then fall short of the file's, by an amount that no "
            f"interval includes.{sorting}"
        )


PERIOD = "period"


@dataclass(frozen=True)
class Unstored:
    """What SQL may name like a column, though no row holds it: the person, and the period."""

    unit: PrivacyUnit | None = None
    has_periods: bool = False
    people_return: bool = False
    """Whether one person may be in several periods."""

    @property
    def chooses_rows(self) -> bool:
        """Whether the stored rows may be a random choice from those of the file."""
        return self.unit is not None and self.unit.keep == "random"

    @property
    def names(self) -> list[str]:
        return [PERIOD] * self.has_periods + ([self.unit.column] if self.unit else [])

    def beside(self, columns: Sequence[Column]) -> "Unstored":
        """Without those whose name a declared column has."""
        taken = {column.name for column in columns}
        unit = self.unit if self.unit and self.unit.column not in taken else None
        is_taken = PERIOD in taken or (unit is not None and unit.column == PERIOD)
        return Unstored(unit, self.has_periods and not is_taken, self.people_return)


NOTHING_UNSTORED = Unstored()
