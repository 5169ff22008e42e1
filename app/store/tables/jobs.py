from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, TypeAlias

import sqlalchemy as sa
from pydantic import TypeAdapter
from sqlalchemy.orm import Mapped, mapped_column

from app.core.estimate.estimators import Estimator
from app.core.goals import Goal, Recipe
from app.store.records import JsonText, Record, now

Status: TypeAlias = Literal["queued", "running", "ready", "failed"]
UNFINISHED = ("queued", "running")


@dataclass(frozen=True)
class Failure:
    """Why a job failed, in words that cannot depend on the rows."""

    code: str
    text: str


CRASHED = Failure("crashed", "The job stopped unexpectedly each time it was tried.")
TIMED_OUT = Failure(
    "timed_out", "The job needs longer than the time limit. Try a smaller workload."
)
DATASET_DELETED = Failure("dataset_deleted", "The dataset was deleted.")
WORKLOAD_DELETED = Failure("workload_deleted", "The workload was deleted.")


class JobRecord(Record):
    __abstract__ = True

    id: Mapped[str] = mapped_column(primary_key=True, sort_order=-1)
    workload_id: Mapped[str] = mapped_column(sa.ForeignKey("workloads.id"), index=True)
    dataset_id: Mapped[str] = mapped_column(sa.ForeignKey("datasets.id"), index=True)
    key_id: Mapped[str] = mapped_column(sa.ForeignKey("keys.id"))
    status: Mapped[Status] = mapped_column(sa.Text, default="queued", index=True)
    progress: Mapped[float] = mapped_column(default=0.0)
    attempts: Mapped[int] = mapped_column(default=0)
    error_code: Mapped[str | None]
    error: Mapped[str | None]
    created_at: Mapped[datetime] = mapped_column(default=now)
    finished_at: Mapped[datetime | None]
    period: Mapped[str] = mapped_column(server_default="")
    # The dataset's when the job was asked for. It may be raised later.
    max_rows: Mapped[int] = mapped_column(server_default="1")
    # What its workload is compiled with, whatever changes later.
    columns_version: Mapped[int] = mapped_column(server_default="1")
    # Of the workload that it fits. Null for jobs of version 0.1.0.
    fingerprint: Mapped[str | None]
    # The version of the rows, once that is fixed. For a plan, only with reuse.
    data_version: Mapped[int | None]
    estimator: Mapped[Estimator] = mapped_column(sa.Text)
    goal: Mapped[Goal] = mapped_column(JsonText(TypeAdapter(Goal)), server_default="")
    # Until a plan is ready, its recipe has only what it draws on, and any amount that was named.
    recipe: Mapped[Recipe] = mapped_column(JsonText(TypeAdapter(Recipe)), server_default="{}")
    fit_summary: Mapped[dict[str, Any] | None]
    stages: Mapped[int | None]
    # They are kept so that describing it compiles nothing.
    warnings: Mapped[list[str] | None] = mapped_column(sa.JSON(none_as_null=True))

    @property
    def reused(self) -> list[str] | None:
        return self.recipe.reused

    @property
    def has_ended(self) -> bool:
        return self.status not in UNFINISHED

    def succeed(self) -> None:
        self.status, self.progress, self.finished_at = "ready", 1.0, now()

    def fail(self, failure: Failure) -> None:
        self.status, self.finished_at = "failed", now()
        self.error_code, self.error = failure.code, failure.text


class HeartbeatRecord(Record):
    """When a worker was last alive, in seconds on the database's clock."""

    __tablename__ = "heartbeats"

    worker_id: Mapped[str] = mapped_column(primary_key=True)
    beat_at: Mapped[float]
