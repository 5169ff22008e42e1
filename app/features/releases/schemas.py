from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from app.core.columns import PrivacyUnit
from app.core.mechanism import Estimator
from app.core.workload.queries import Queries
from app.core.workload.targets import Target
from app.features.ledger.schemas import Spending
from app.features.workloads.schemas import ESTIMATOR_DESCRIPTION
from app.store.tables.jobs import Status
from app.store.tables.releases import ChargeState
from app.web.jobs import Job
from app.web.schemas import Id, Page, Paging, PeriodName, Request, Window

Notes = Annotated[
    list[str],
    Field(
        default_factory=list,
        exclude_if=lambda notes: not notes,
        description="What a reader of the answers should know, such as the limit on a person's "
        "rows. They are public, and absent where there are none.",
    ),
]


class ReleaseRequest(Spending):
    """A workload, and what to spend: `epsilon` and `delta`, `share`, `target_rmse` or `targets`."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"workload_id": "workload_0123456789abcdef01234567", "epsilon": 0.5, "delta": 1e-7}
            ]
        }
    )

    workload_id: Id
    estimator: Estimator = Field("auto", description=ESTIMATOR_DESCRIPTION)
    max_share: Annotated[float, Field(ge=0, le=1, strict=True)] | None = Field(
        None, description="Refuse the release if it would take more than this part of the budget."
    )
    if_absent: bool = Field(
        False,
        strict=True,
        description="If the workload has a release of the same rows for the same amount, by any "
        "key, reply with that one and spend nothing.",
    )


class Release(Job):
    """One private publication of a workload's answers. They never change once it is ready."""

    workload_name: str
    query_count: int = Field(description="How many single answers it has.")
    estimator: Estimator
    target_rmse: float | None
    targets: list[Target] | None = None
    epsilon: float
    delta: float
    share: float = Field(description="The part of the budget that it takes.")
    noise_multiplier: float | None = Field(description="1/μ. Null if `reuse` made it free.")
    charge: ChargeState = Field(
        description="`reserved` until it is about to read the rows and `charged` from then on, or "
        "`voided` if it failed before that and was refunded."
    )
    privacy_unit: PrivacyUnit | None = Field(description="Null when each row is one person.")
    data_version: int | None = Field(description="Which upload it measures, once that is fixed.")
    k: int | None
    stages: int | None
    unbiased_rmse: float | None = Field(description="As in a plan.")
    independent_rmse: float | None = Field(description="As in a plan.")
    warnings: list[str]
    notes: Notes
    already_released: bool = Field(
        default=False,
        exclude_if=lambda found: not found,
        description="Present only in the reply to a request for which `if_absent` found it.",
    )


class ReleaseFilter(Paging):
    dataset_id: Id | None = Field(None, description="Only those of this dataset.")
    workload_id: Id | None = Field(None, description="Only those of this workload.")
    period: PeriodName | None = Field(None, description="Only those of this period.")
    status: Status | None = Field(None, description="Only those in this state.")


class ReleasePage(Page[Release]):
    pass


class AnswerChoice(Request):
    query: str | None = Field(None, max_length=200, description="Only the query of this name.")
    confidence: float = Field(
        0.95, gt=0, lt=1, description="The least chance that an interval holds its true answer."
    )


class AnswerWindow(Window, AnswerChoice):
    pass


class KnownWindow(AnswerWindow):
    period: PeriodName | None = Field(
        None, description="The default is the newest that has a ready release."
    )


class CsvWindow(AnswerChoice):
    offset: int = Field(0, ge=0, le=10**15, description="How many answers to skip.")
    limit: int | None = Field(None, ge=1, le=10**15, description="All the rest, if not given.")


class FollowUpRequest(Request):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"queries": [{"type": "count", "name": "wards", "by": ["ward"]}]}]
        }
    )

    queries: Queries


class KnownRequest(FollowUpRequest):
    period: PeriodName | None = Field(None, description="The same as the parameter.")


class AnswerReply(BaseModel):
    query: str
    index: int = Field(description="The position within its query.")
    statistic: str = Field(
        description="The query's type, such as `mean`, or `q0.5`, or an SQL alias."
    )
    cell: dict[str, str | None] = Field(
        description="A label for each grouped column. The missing bin's is null."
    )
    spans: dict[str, list[int]] = Field(
        description="The first and last bin number in each grouped column, among the query's own "
        "`bins` if it has any."
    )
    value: float | None = Field(
        description="The estimate. Null for a statistic other than a count or sum of a tiny group."
    )
    unbiased: float | None = Field(
        description="An answer whose error averages to zero, where there is one."
    )
    std_error: float | None = Field(description="The standard error of `unbiased`.")
    low: float | None = Field(description="The lower end of the interval.")
    high: float | None = Field(description="The upper end of the interval.")
    column: str | None = Field(description="What the statistic is of, if that is one column.")
    group_rows: float | None = Field(
        description="The estimated number of rows that the statistic is over, if it was measured."
    )
    difference: float | None = Field(
        None, description="With `against`: the group less the rest. Null if either is tiny."
    )
    difference_low: float | None = Field(None, description="The lower end of its interval.")
    difference_high: float | None = Field(None, description="The upper end of its interval.")


class AnswerPage(Page[AnswerReply]):
    notes: Notes


class KnownPage(AnswerPage):
    period: str | None = Field(None, description="Null for a dataset without periods.")
    data_version: int = Field(description="Which upload the answers are about.")
    release_ids: list[str] = Field(description="The releases that they draw on.")
    left_out: list[str] = Field(description="Releases of those rows that were past the limits.")
