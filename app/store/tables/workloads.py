from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, Session, mapped_column

from app.store.records import Record, now
from app.store.tables.jobs import UNFINISHED, Failure, JobRecord


class WorkloadRecord(Record):
    """Its queries never change. It is kept after deletion, for the sake of its releases."""

    __tablename__ = "workloads"

    id: Mapped[str] = mapped_column(primary_key=True)
    dataset_id: Mapped[str] = mapped_column(sa.ForeignKey("datasets.id"), index=True)
    key_id: Mapped[str] = mapped_column(sa.ForeignKey("keys.id"))
    name: Mapped[str]
    queries_json: Mapped[str] = mapped_column("queries", deferred=True)
    query_count: Mapped[int]
    # Pairs of a name and its number of answers, in order.
    query_counts: Mapped[list[Any]] = mapped_column(deferred=True)
    plan_id: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)
    deleted_at: Mapped[datetime | None]


class FitRecord(Record):
    """A cached Σ, shared by the datasets of one owner."""

    __tablename__ = "fits"

    owner_id: Mapped[str] = mapped_column(sa.ForeignKey("keys.id"), primary_key=True)
    fingerprint: Mapped[str] = mapped_column(primary_key=True)
    # For a fit to limits on errors, followed by their digest.
    solver: Mapped[str] = mapped_column(primary_key=True)
    k: Mapped[int] = mapped_column(primary_key=True)
    rank: Mapped[int]
    summary: Mapped[dict[str, Any]]
    blob_id: Mapped[str]
    size_bytes: Mapped[int]
    created_at: Mapped[datetime] = mapped_column(default=now)


class PlanRecord(JobRecord):
    __tablename__ = "plans"

    solver: Mapped[str]
    # k before it is capped at the rank. Null asks for the rank.
    wanted_order: Mapped[int | None]
    cached: Mapped[bool | None]
    forecast_pending: Mapped[bool] = mapped_column(default=False, index=True)
    expected_rmse: Mapped[float | None]
    spectral_bound: Mapped[float | None]
    # Null until it is ready, and for plans of version 0.1.0.
    margins: Mapped[list[dict[str, Any]] | None] = mapped_column(sa.JSON(none_as_null=True))

    def record_forecast(self, expected_rmse: float | None, spectral_bound: float | None) -> None:
        self.expected_rmse, self.spectral_bound = expected_rmse, spectral_bound
        self.forecast_pending = False


def abandon_plans(session: Session, which: sa.ColumnElement[bool], failure: Failure) -> None:
    """Stop all work on the plans of something that is being deleted."""
    busy = PlanRecord.status.in_(UNFINISHED) | PlanRecord.forecast_pending
    for plan in session.scalars(sa.select(PlanRecord).where(which, busy).with_for_update()):
        plan.forecast_pending = False
        if not plan.has_ended:
            plan.fail(failure)
