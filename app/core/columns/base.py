"""What every type of column has."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from app.core.arrays import Bools, Floats
from app.core.columns.condition import Condition
from app.core.columns.values import Name, Text, Value, fold
from app.core.errors import Refusal

MAX_BINS = 1_000_000
MAX_ALIASES = 10_000


def omitted_by_default(default: Any, description: str, **limits: Any) -> Any:
    """A field that is not written out while unused, so that older declarations read as ever."""
    return Field(
        default, description=description, exclude_if=lambda value: value == default, **limits
    )


def _require_type(schema: dict[str, Any]) -> None:
    # Python code may leave `type` to its default, but JSON needs it to choose the model.
    schema["required"] = ["type", *(name for name in schema["required"] if name != "type")]


class Binned(ABC):
    """Value bins numbered from 0, then one bin for missing values if there can be any."""

    name: Name

    @property
    @abstractmethod
    def value_bins(self) -> int: ...

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def scale_bins(self) -> int:
        """How many of the first bins are in order. No bound, prefix or range takes in the rest."""
        return self.value_bins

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
            f"{self.name!r} is not numeric, so it has no sum, mean, spread or quantile. "
            "Use an integer, number or boolean column, or count by this one."
        )

    def select(self, condition: Condition) -> Bools:
        """The bins that meet a condition. One that only part of a bin meets is refused."""
        mask = np.ones(self.size, dtype=np.bool_)
        values = mask[: self.value_bins]
        if condition.in_ is not None:
            values &= self._holding(_distinct(condition.in_))
        if condition.not_in is not None:
            values &= ~self._holding(_distinct(condition.not_in))
        if condition.gte is not None:
            values[: self._bins_below(condition.gte, inclusive=False)] = False
        if condition.gt is not None:
            values[: self._bins_below(condition.gt, inclusive=True)] = False
        if condition.lt is not None:
            values[self._bins_below(condition.lt, inclusive=False) :] = False
        if condition.lte is not None:
            values[self._bins_below(condition.lte, inclusive=True) :] = False
        if condition.has_bound:
            values[self.scale_bins :] = False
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


def _distinct(values: list[Value]) -> list[Value]:
    """In order. A plain set would take `true` for 1."""
    return list({(type(value), value): value for value in values}.values())


class BaseColumn(BaseModel, Binned):
    """A column as it is declared."""

    model_config = ConfigDict(frozen=True, extra="forbid", json_schema_extra=_require_type)

    _may_have_other_bin: ClassVar[bool] = False

    name: Name
    nullable: StrictBool = Field(default=False, description="Adds a last bin for missing values.")
    out_of_range: Literal["reject", "clamp", "missing", "other"] = Field(
        default="reject",
        description="What an upload does with a value that is in no bin: refuse the file, move "
        "the value to the nearest bin, count it as missing, or (for a category) count it in a "
        "bin labelled `(other)`.",
    )
    title: Name | None = omitted_by_default(
        None, "The question as it was asked. A file's header may have it in place of the name."
    )
    aliases: dict[Text, Value | None] | None = omitted_by_default(
        None,
        "Other spellings in a file, each with the value that it means, or null for missing. "
        "They are as public as the rest of the column.",
        max_length=MAX_ALIASES,
    )
    unreadable: Literal["reject", "missing"] = omitted_by_default(
        "reject",
        "What an upload does with a cell of an integer, number or date column that is no such "
        "value at all: refuse the file, or count it as missing.",
    )

    @property
    def size(self) -> int:
        return self.value_bins + self.nullable

    @cached_property
    def alias_positions(self) -> dict[str, float]:
        """The position that each folded alias stands for, which is NaN for a missing value."""
        return {
            fold(alias): math.nan if value is None else self._position(value)
            for alias, value in (self.aliases or {}).items()
        }

    @abstractmethod
    def _position(self, value: Value) -> float:
        """A value as one number: itself, the number of its day, or its place in a list."""

    def _check_aliases(self) -> None:
        """For a validator to call once the bins are known to be sound."""
        meanings: dict[str, float | None] = {}
        for alias, value in (self.aliases or {}).items():
            if value is None and not self.nullable:
                raise ValueError(
                    f'the alias {alias!r} of {self.name!r} means missing; add "nullable": true'
                )
            try:
                position = None if value is None else self._position(value)
            except Refusal as refusal:
                raise ValueError(f"the alias {alias!r} cannot be used: {refusal.detail}") from None
            if meanings.setdefault(fold(alias), position) != position:
                raise ValueError(
                    f"the alias {alias!r} of {self.name!r} has two meanings once case, spacing "
                    "and Unicode form are set aside; keep one"
                )

    def _check_bin_count(self, way_out: str) -> None:
        if self.value_bins > MAX_BINS:
            raise ValueError(
                f"{self.name!r} would have {self.value_bins:,} bins and the limit is "
                f"{MAX_BINS:,}; {way_out}"
            )

    @model_validator(mode="after")
    def _has_a_bin_for_strays(self) -> Self:
        for field in ("out_of_range", "unreadable"):
            if getattr(self, field) == "missing" and not self.nullable:
                raise ValueError(
                    f'{self.name!r} has {field} "missing" but no bin for missing values; '
                    'add "nullable": true'
                )
        if self.out_of_range == "other" and not self._may_have_other_bin:
            raise ValueError(
                f"only a category has an (other) bin, and {self.name!r} is not one; set "
                'out_of_range to "missing"'
            )
        return self
