from datetime import datetime
from fractions import Fraction
from typing import Literal, TypeAlias

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column, relationship

from app.store.records import Costed, Record, now
from app.store.tables.jobs import JobRecord
from app.store.tables.workloads import WorkloadRecord

ChargeState: TypeAlias = Literal["reserved", "charged", "voided"]


class ReleaseRecord(Costed, JobRecord):
    __tablename__ = "releases"
    __table_args__ = (sa.UniqueConstraint("key_id", "idempotency_key"),)

    workload: Mapped[WorkloadRecord] = relationship(viewonly=True)
    query_count: Mapped[int] = mapped_column(server_default="1")
    # Of the columns that it measures, to tell which questions it bears on. Null up to 0.2.0.
    column_names: Mapped[list[str] | None] = mapped_column(sa.JSON(none_as_null=True))
    charge: Mapped[ChargeState] = mapped_column(sa.Text, default="reserved")
    idempotency_key: Mapped[str | None]
    request_digest: Mapped[str]
    # Its workload as it was compiled, which other releases may share.
    compiled_blob_id: Mapped[str | None]
    # Set once, as the release becomes ready, and cleared when its dataset is deleted.
    estimate_blob_id: Mapped[str | None]


class MeasurementRecord(Record):
    """One stage's noisy values, with the strategy and scales that made them. Inserted once."""

    __tablename__ = "measurements"

    release_id: Mapped[str] = mapped_column(sa.ForeignKey("releases.id"), primary_key=True)
    stage: Mapped[int] = mapped_column(primary_key=True)
    mu_squared: Mapped[Fraction]
    # Cleared when the dataset is deleted. The record stays, to account for the charge.
    blob_id: Mapped[str | None]
    # How many times the stage's deadline was doubled.
    overruns: Mapped[int] = mapped_column(server_default="0")
    created_at: Mapped[datetime] = mapped_column(default=now)
