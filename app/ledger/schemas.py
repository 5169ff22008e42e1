from datetime import datetime
from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from app.core.privacy.accounting import Accountant, Accounting, Cost, shortest_decimal
from app.ledger.tables import EntryKind
from app.schemas import Delta, Epsilon, Page, PrivacyLoss, Request


class Spending(Request):
    """How much to spend: `epsilon` with `delta`, or `share`, or `target_rmse`."""

    epsilon: Epsilon | None = None
    delta: Delta | None = None
    share: Annotated[float, Field(gt=0, le=1, strict=True)] | None = Field(
        None, description="A fraction of the dataset's whole budget."
    )
    target_rmse: Annotated[float, Field(ge=1e-15, le=1e15, strict=True)] | None = Field(
        None, description="Spend the least budget whose `unbiased_rmse` is at most this."
    )

    @model_validator(mode="after")
    def _choose_one_way(self) -> Self:
        by_guarantee = self.epsilon is not None or self.delta is not None
        if by_guarantee + (self.share is not None) + (self.target_rmse is not None) != 1:
            raise ValueError("Give exactly one of: epsilon with delta, share, or target_rmse")
        if by_guarantee and self.delta is None:
            raise ValueError("delta is missing. Give it with epsilon; a usual choice is 1e-7")
        if by_guarantee and self.epsilon is None:
            raise ValueError("epsilon is missing. Give it with delta")
        return self

    def cost(self, accountant: Accountant) -> Cost | None:
        """None for `target_rmse`, whose price depends on the workload's fit."""
        if self.epsilon is not None and self.delta is not None:
            return Cost.of(shortest_decimal(self.epsilon), shortest_decimal(self.delta))
        if self.share is not None:
            return accountant.cost_of_share(shortest_decimal(self.share))
        return None


class Budget(BaseModel):
    accounting: Accounting
    total: PrivacyLoss
    spent: PrivacyLoss = Field(description="The guarantee of all releases, reserved ones included.")
    basic_sum: PrivacyLoss = Field(description="The plain sums of the releases' ε and δ.")
    remaining: PrivacyLoss | None = Field(
        description="The largest release that this key may still make. Sent back as it came, it "
        "is admitted. Null when nothing can be spent."
    )
    spent_share: float = Field(description="The part of the budget that is spent, from 0 to 1.")
    remaining_share: float = Field(description="The part that this key may still spend.")
    key_share: float = Field(description="The part of the budget that this key may spend in all.")
    key_spent_share: float = Field(description="The part of the budget that this key has spent.")


class LedgerEntry(BaseModel):
    number: int = Field(description="Counts the dataset's entries from 1, with no gaps.")
    kind: EntryKind = Field(
        description="A `reserve` is followed by one `charge`, or by one `void` that refunds it."
    )
    release_id: str
    key_id: str
    key_name: str
    epsilon: float
    delta: float
    share: float
    mu_squared: str = Field(description="The exact amount, as a fraction.")
    created_at: datetime


class LedgerPage(Page[LedgerEntry]):
    pass
