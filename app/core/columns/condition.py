"""A filter on one column."""

from contextlib import suppress
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StrictBool,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from app.core.columns.values import Value

_MAX_VALUES = 1_000_000
_FEW_VALUES = 100


def _checking_repeats_once(values: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Only short values fit in a body by the ten million, and those must repeat."""
    if isinstance(values, list) and _FEW_VALUES < len(values) <= _MAX_VALUES:
        with suppress(TypeError, ValueError):  # a fault is found again below, with its place
            if set(map(type, values)) <= {bool, int, float, str}:
                validate(list(set(values)))
                return values.copy()
    return validate(values)


_Values = Annotated[
    list[Value], Field(max_length=_MAX_VALUES), WrapValidator(_checking_repeats_once)
]


class Condition(BaseModel):
    """A row must meet every part that is given. A missing value meets only `missing`."""

    model_config = ConfigDict(frozen=True, extra="forbid", serialize_by_alias=True)

    in_: _Values | None = Field(None, alias="in", description="Values, or labels of whole bins.")
    not_in: _Values | None = None
    gte: Value | None = None
    gt: Value | None = None
    lte: Value | None = None
    lt: Value | None = None
    missing: StrictBool | None = Field(
        None, description="True keeps only the missing values, and false only the others."
    )

    @property
    def has_bound(self) -> bool:
        return any(bound is not None for bound in (self.gte, self.gt, self.lte, self.lt))

    @property
    def tests_value(self) -> bool:
        return self.has_bound or self.in_ is not None or self.not_in is not None

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.missing and self.tests_value:
            raise ValueError(
                'a missing value meets no other test, so "missing": true must stand alone; '
                "ask for the missing values in a query of their own"
            )
        return self
