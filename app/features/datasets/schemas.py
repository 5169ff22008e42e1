from datetime import datetime
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from app.core.columns import Column, Columns, PrivacyUnit
from app.core.privacy.accounting import Accounting
from app.features.datasets.access import Access, Right
from app.features.datasets.cautions import cautions
from app.store.tables.datasets import DatasetRecord, People
from app.store.tables.keys import Role
from app.web.schemas import Delta, Epsilon, Id, Name, Page, PrivacyLoss, Request


def _whole(number: object) -> object:
    """JSON has one kind of number, and a round bound is often written as 1e6."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


MaxRows = Annotated[
    int,
    Field(
        ge=1,
        le=10**9,
        strict=True,
        description="A public bound on the number of rows. Choose a round number, since the true "
        "count is private.",
    ),
    BeforeValidator(_whole),
]


class BudgetRequest(Request):
    """The most that all of a dataset's releases may give away together."""

    epsilon: Epsilon
    delta: Delta


class Periods(Request):
    """The budget, `max_rows`, grants and the privacy unit then hold for each period on its own."""

    people: People = Field(
        description="`new` if nobody is in two periods, which the service cannot check. "
        "`returning` if someone may be."
    )
    max: int | None = Field(
        None, ge=1, le=10_000, strict=True, description="The most periods there will ever be."
    )

    @model_validator(mode="after")
    def _bounds_the_loss(self) -> Self:
        if self.people == "returning" and self.max is None:
            raise ValueError(
                "max is missing. People who return lose a period's budget each time, so give the "
                "most periods that there will be"
            )
        return self


class DatasetRequest(Request):
    """Everything here is public. `budget`, `accounting`, `privacy_unit` and `periods` are fixed."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "name": "clinic visits",
                    "max_rows": 2000,
                    "budget": {"epsilon": 1, "delta": 1e-6},
                    "columns": [
                        {"name": "ward", "type": "category", "values": ["east", "west"]},
                        {"name": "age", "type": "integer", "min": 0, "max": 99, "step": 10},
                        {"name": "admitted", "type": "boolean"},
                    ],
                }
            ]
        }
    )

    name: Name
    max_rows: MaxRows
    budget: BudgetRequest
    accounting: Accounting = Field(
        "gaussian", description="`gaussian` composes exactly, and `basic` adds up ε and δ."
    )
    privacy_unit: PrivacyUnit | None = None
    periods: Periods | None = None
    columns: Columns


class DatasetChange(Request):
    """`columns` is the whole new list. Once a workload exists, it and `max_rows` may only grow.

    Rows are kept where they can be. The reply's `rows_erased` says if they must be sent again.
    """

    model_config = ConfigDict(json_schema_extra={"examples": [{"name": "clinic visits, 2025"}]})

    name: Name | None = None
    max_rows: MaxRows | None = None
    columns: Columns | None = None
    owner_id: Id | None = Field(
        None, description="For admins: the curator's or admin's key to hand the dataset to."
    )


class Dataset(BaseModel):
    id: str
    name: str
    owner_id: str
    max_rows: int
    budget: PrivacyLoss
    accounting: Accounting
    privacy_unit: PrivacyUnit | None
    columns: list[Column]
    periods: Periods | None = None
    has_rows: bool = Field(description="With periods, whether the newest has.")
    data_version: int = Field(description="How many uploads there have been.")
    access: Right = Field(description="The most that this key may do here.")
    created_at: datetime
    warnings: list[str]
    rows_erased: bool | None = Field(
        None,
        exclude_if=lambda erased: erased is None,
        description="Only in the reply to a change: whether rows must now be uploaded again.",
    )
    erased_periods: list[str] | None = Field(
        None, exclude_if=lambda names: names is None, description="The periods that those were of."
    )

    @classmethod
    def of(cls, access: Access) -> Self:
        dataset = access.dataset
        return cls(
            id=dataset.id,
            name=dataset.name,
            owner_id=dataset.owner_id,
            max_rows=dataset.max_rows,
            budget=PrivacyLoss.of(dataset.cost),
            accounting=dataset.accounting,
            privacy_unit=dataset.privacy_unit,
            columns=dataset.columns,
            periods=dataset.people and Periods(people=dataset.people, max=dataset.max_periods),
            has_rows=dataset.has_rows,
            data_version=dataset.data_version,
            access=access.right,
            created_at=dataset.created_at,
            warnings=_warnings(dataset),
        )


def _warnings(dataset: DatasetRecord) -> list[str]:
    of_budget = cautions(dataset.cost, dataset.max_rows)
    if of_budget or dataset.people != "returning":
        return of_budget
    lifetime = cautions(dataset.accountant.guarantee(dataset.lifetime_cost), dataset.max_rows)
    return [f"Over all {dataset.max_periods:,} periods, {caution}" for caution in lifetime]


class DatasetPage(Page[Dataset]):
    pass


class GrantRequest(Request):
    model_config = ConfigDict(json_schema_extra={"examples": [{"share": 0.25}]})

    share: float = Field(
        0,
        ge=0,
        le=1,
        strict=True,
        description="The most of the budget that the key may spend, counting what it already "
        "has. With 0 an analyst still reads, registers workloads and makes releases that are free.",
    )


class Grant(BaseModel):
    dataset_id: str
    key_id: str
    key_name: str
    role: Role
    share: float
    spent_share: float = Field(description="What the key has spent of the period's budget.")
    created_at: datetime


class GrantPage(Page[Grant]):
    pass
