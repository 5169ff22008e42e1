from datetime import datetime
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from app.core.goals import Goal, Margins, Rmse, Spend
from app.core.privacy.accounting import Accountant, Accounting, Cost, shortest_decimal
from app.core.workload.targets import Targets
from app.store.tables.ledger import EntryKind
from app.web.schemas import Delta, Epsilon, Id, InPeriod, Page, Paging, PrivacyLoss


class Amount(InPeriod):
    """A part of the budget. A subclass may add other ways to name one."""

    epsilon: Epsilon | None = None
    delta: Delta | None = None
    share: Annotated[float, Field(gt=0, le=1, strict=True)] | None = Field(
        None, description="A fraction of the dataset's whole budget."
    )

    def _other_ways(self) -> dict[str, object]:
        return {"share": self.share}

    @model_validator(mode="after")
    def _choose_one_way(self) -> Self:
        by_guarantee = self.epsilon is not None or self.delta is not None
        others = self._other_ways()
        if by_guarantee + sum(value is not None for value in others.values()) != 1:
            *first, last = "epsilon with delta", *others
            raise ValueError(f"Give exactly one of: {', '.join(first)}, or {last}")
        if by_guarantee and self.delta is None:
            raise ValueError("delta is missing. Give it with epsilon; a usual choice is 1e-7")
        if by_guarantee and self.epsilon is None:
            raise ValueError("epsilon is missing. Give it with delta")
        return self

    def cost(self, accountant: Accountant) -> Cost | None:
        """None for a target, whose price depends on the workload's fit."""
        if self.epsilon is not None and self.delta is not None:
            return Cost.of(shortest_decimal(self.epsilon), shortest_decimal(self.delta))
        if self.share is not None:
            return accountant.cost_of_share(shortest_decimal(self.share))
        return None


class Spending(Amount):
    """How much to spend: `epsilon` with `delta`, `share`, `target_rmse` or `targets`."""

    target_rmse: Annotated[float, Field(ge=1e-15, le=1e15, strict=True)] | None = Field(
        None, description="Spend the least budget whose `unbiased_rmse` is at most this."
    )
    targets: Targets | None = Field(
        None, description="Spend the least budget that gives each of these queries its margin."
    )
    reuse: bool = Field(
        False,
        strict=True,
        description="Draw on the earlier releases of the same rows. With a target, only what "
        "is still missing is priced and measured, which may be nothing.",
    )

    def _other_ways(self) -> dict[str, object]:
        return super()._other_ways() | {"target_rmse": self.target_rmse, "targets": self.targets}

    def goal(self, accountant: Accountant) -> Goal:
        if (cost := self.cost(accountant)) is not None:
            return Spend(cost)
        return Rmse(self.target_rmse) if self.target_rmse else Margins(tuple(self.targets or ()))


class WriteOffRequest(Amount):
    """What was spent outside this ledger: `epsilon` with `delta`, or `share`."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"share": 0.1, "reason": "Figures published before the move"}]
        }
    )

    reason: str = Field(
        min_length=1,
        max_length=1000,
        pattern=r"^[^\x00]*$",
        description="Everyone who can read the ledger sees it.",
    )
    key_id: Id | None = Field(None, description="A key whose grant it also counts against.")


class Lifetime(BaseModel):
    """What one person can lose over all periods. With `new` people, that is one period's worth."""

    total: PrivacyLoss
    spent: PrivacyLoss
    spent_if_returning: PrivacyLoss = Field(
        description="What someone in every period has lost, even if people were declared `new`."
    )


class Budget(BaseModel):
    """Of one period, but for `lifetime`."""

    accounting: Accounting
    total: PrivacyLoss
    spent: PrivacyLoss = Field(
        description="The guarantee of all releases, reserved ones included, and write-offs. It "
        "passes `total` only if a restored backup had forgotten more than it had left."
    )
    basic_sum: PrivacyLoss = Field(description="The plain sums of the releases' ε and δ.")
    remaining: PrivacyLoss | None = Field(
        description="The largest release that this key may still make. Sent back as it came, it "
        "is admitted. Null when nothing can be spent."
    )
    spent_share: float = Field(description="The part of the budget that is spent, from 0 to 1.")
    remaining_share: float = Field(description="The part that this key may still spend.")
    key_share: float = Field(description="The part of the budget that this key may spend in all.")
    key_spent_share: float = Field(description="The part of the budget that this key has spent.")
    period: str | None = Field(None, description="Null without periods, and before the first.")
    lifetime: Lifetime | None = None


class Period(BaseModel):
    period: str = Field(description="Its name.")
    number: int = Field(
        description="Counts the periods from 1, in the order of their first upload."
    )
    has_rows: bool
    data_version: int | None = Field(description="Its last upload. Null if a restore lost it.")
    spent_share: float = Field(description="The part of its budget that is spent, from 0 to 1.")
    created_at: datetime


class PeriodPage(Page[Period]):
    pass


class PeriodPaging(Paging, InPeriod):
    pass


class LedgerFilter(PeriodPaging):
    all_periods: bool = Field(False, description="Every period's entries, if none is named.")


class LedgerEntry(BaseModel):
    number: int = Field(description="Counts the dataset's entries from 1, with no gaps.")
    kind: EntryKind = Field(
        description="A `reserve` is followed by one `charge`, or by one `void` that refunds it. "
        "A `write_off` stands alone."
    )
    release_id: str = Field(
        description="A write-off has no release, and has an id of its own here: `writeoff_…`."
    )
    key_id: str = Field(
        description="Who spent it. For a write-off against no key, its author or else the owner."
    )
    key_name: str
    epsilon: float
    delta: float
    share: float
    mu_squared: str = Field(description="The exact amount, as a fraction.")
    created_at: datetime
    against_key: bool = Field(True, description="Whether it counts against that key's grant.")
    reason: str | None = Field(None, description="Why a write-off was made.")
    author_id: str | None = Field(
        None, description="The key that made a write-off. Null if the operator's command did."
    )
    period: str | None = None


class LedgerPage(Page[LedgerEntry]):
    pass
