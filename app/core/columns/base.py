"""What every type of column has."""

from abc import abstractmethod
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from app.core.arrays import Bools, Floats
from app.core.columns.condition import Condition
from app.core.columns.values import Name, Value
from app.core.errors import Refusal

MAX_BINS = 1_000_000


def _require_type(schema: dict[str, Any]) -> None:
    # Python code may leave `type` to its default, but JSON needs it to choose the model.
    schema["required"] = ["type", *(name for name in schema["required"] if name != "type")]


class BaseColumn(BaseModel):
    """Value bins numbered from 0, then one bin for missing values if the column is nullable."""

    model_config = ConfigDict(frozen=True, extra="forbid", json_schema_extra=_require_type)

    name: Name
    nullable: StrictBool = Field(default=False, description="Adds a last bin for missing values.")
    out_of_range: Literal["reject", "clamp", "missing"] = Field(
        default="reject",
        description="What an upload does with a value that is in no bin: refuse the file, move "
        "the value to the nearest bin, or count it as missing.",
    )

    @property
    @abstractmethod
    def value_bins(self) -> int: ...

    @property
    def size(self) -> int:
        return self.value_bins + self.nullable

    @property
    def is_ordered(self) -> bool:
        return True

    def label(self, bin: int) -> str | None:
        """What people call a bin. The missing bin has no label."""
        return None if bin >= self.value_bins else self.span_label(bin, bin)

    @abstractmethod
    def span_label(self, first: int, last: int) -> str:
        """A run of value bins, named by its two ends."""

    def extents(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each value bin."""
        raise Refusal(
            f"{self.name!r} is not numeric, so it has no sum, mean or quantile. "
            "Use an integer, number or boolean column, or count by this one."
        )

    def select(self, condition: Condition) -> Bools:
        """The bins that meet a condition. One that only part of a bin meets is refused."""
        mask = np.ones(self.size, dtype=np.bool_)
        values = mask[: self.value_bins]
        if condition.in_ is not None:
            values &= self._holding(condition.in_)
        if condition.not_in is not None:
            values &= ~self._holding(condition.not_in)
        if condition.gte is not None:
            values[: self._bins_below(condition.gte, inclusive=False)] = False
        if condition.gt is not None:
            values[: self._bins_below(condition.gt, inclusive=True)] = False
        if condition.lt is not None:
            values[self._bins_below(condition.lt, inclusive=False) :] = False
        if condition.lte is not None:
            values[self._bins_below(condition.lte, inclusive=True) :] = False
        if condition.missing:
            values[:] = False
        elif condition.tests_value or condition.missing is False:
            mask[self.value_bins :] = False
        return mask

    @abstractmethod
    def _holding(self, values: list[Value]) -> Bools:
        """The value bins that these values make up."""

    @abstractmethod
    def _bins_below(self, bound: Value, inclusive: bool) -> int:
        """How many bins hold only values below the bound, or at it too if `inclusive`."""

    def _check_bin_count(self, way_out: str) -> None:
        if self.value_bins > MAX_BINS:
            raise ValueError(
                f"{self.name!r} would have {self.value_bins:,} bins and the limit is "
                f"{MAX_BINS:,}; {way_out}"
            )

    @model_validator(mode="after")
    def _has_a_bin_for_strays(self) -> Self:
        if self.out_of_range == "missing" and not self.nullable:
            raise ValueError(
                f'{self.name!r} has out_of_range "missing" but no bin for missing values; '
                'add "nullable": true'
            )
        return self
