from datetime import datetime

from pydantic import BaseModel, ConfigDict, Field

from app.core.mechanism import Estimator, Solver
from app.core.workload.queries import Queries, Query
from app.core.workload.targets import Margin, Target
from app.features.ledger.schemas import Spending
from app.web.jobs import Job
from app.web.schemas import Id, Name, Page, Paging, Request

ESTIMATOR_DESCRIPTION = (
    "How noisy measurements become answers. `auto` is the most accurate. `unbiased` may give "
    "negative counts, but its errors average to zero."
)


class PlanRequest(Spending):
    """What a release would spend: `epsilon` with `delta`, `share`, `target_rmse` or `targets`."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"epsilon": 0.5, "delta": 1e-7}]})

    estimator: Estimator = Field("auto", description=ESTIMATOR_DESCRIPTION)
    solver: Solver = Field(
        "dual", description="`sdp` is a slow, independent check for small workloads."
    )


class WorkloadRequest(Request):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "dataset_id": "dataset_0123456789abcdef01234567",
                    "name": "weekly report",
                    "queries": [
                        {"type": "count", "name": "by ward", "by": ["ward", "admitted"]},
                        {"type": "mean", "name": "mean age", "column": "age"},
                    ],
                }
            ]
        }
    )

    dataset_id: Id
    name: Name = "untitled"
    plan: PlanRequest | None = Field(
        None, description="The first plan. Without it, the plan is for the whole budget."
    )
    if_absent: bool = Field(
        False,
        strict=True,
        description="If the dataset has a workload of this name and these queries, reply with it "
        "and make no other. Its `plan_id` is then that of `plan`, if one is given.",
    )
    queries: Queries


class WorkloadFilter(Paging):
    dataset_id: Id | None = Field(None, description="Only those of this dataset.")


class WorkloadSummary(BaseModel):
    id: str
    dataset_id: str
    key_id: str = Field(description="The key that registered it.")
    name: str
    query_count: int = Field(description="How many single answers a release has.")
    plan_id: str = Field(description="The plan that registering it started.")
    created_at: datetime


class QuerySize(BaseModel):
    name: str
    count: int


class WorkloadReply(WorkloadSummary):
    queries: list[Query]
    query_counts: list[QuerySize] = Field(description="Each query's name and number of answers.")


class WorkloadPage(Page[WorkloadSummary]):
    pass


class Plan(Job):
    """A free preview of a release. What depends on the fit is null until the plan is ready."""

    estimator: Estimator
    solver: Solver
    target_rmse: float | None
    targets: list[Target] | None = None
    epsilon: float | None
    delta: float | None
    share: float | None = Field(description="The part of the budget that a release would take.")
    noise_multiplier: float | None = Field(description="1/μ.")
    k: int | None = Field(description="The order of the Ky Fan norm that was minimised.")
    rank: int | None = Field(description="The rank of the workload.")
    cached: bool | None = Field(description="Whether the fit was found in the cache.")
    method: str | None = Field(description="How the noise was fitted.")
    objective: float | None = Field(
        description="That norm of Σ, for one row and unit noise. With `targets`, the largest ratio "
        "of a variance to its limit, where the tightest limit is 1."
    )
    lower_bound: float | None = Field(description="No Σ does better. Null if no bound is known.")
    gap: float | None = Field(description="`objective` / `lower_bound` - 1.")
    stages: int | None = Field(
        description="2 or 3 when `auto` will scout first, 0 when nothing is missing, else 1."
    )
    unbiased_rmse: float | None = Field(description="The exact RMSE of the unbiased answers.")
    independent_rmse: float | None = Field(
        description="The RMSE that independent noise on each answer would have."
    )
    expected_rmse: float | None = Field(
        description="The RMSE of `value` on made-up tables. Filled in after the plan is ready."
    )
    spectral_bound: float | None = Field(
        description="A diagnostic for dense workloads. Filled in with `expected_rmse`."
    )
    forecast_pending: bool = Field(description="Whether those two are still being worked out.")
    margins: list[Margin] | None = Field(
        None, description="How wide each query's 95% intervals will be, in its own units."
    )
    warnings: list[str]


class PlanPage(Page[Plan]):
    pass
