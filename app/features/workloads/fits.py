"""The cache of fitted Σ, in the database.

It is per owner, because a hit would tell one owner what another is asking.
"""

from dataclasses import asdict, dataclass

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.goals import Margins
from app.core.strategy import targeting
from app.core.workload.pivots import Errors
from app.store import blobs
from app.store.connection import Database
from app.store.tables.datasets import DatasetRecord
from app.store.tables.jobs import UNFINISHED
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import FitRecord, PlanRecord


@dataclass(frozen=True)
class FitKey:
    """The fit that a plan or a release needs. An `order` of None asks for the rank."""

    owner_id: str
    fingerprint: str
    solver: str
    order: int | None
    error_limits: Errors | None = None

    @property
    def solver_key(self) -> str:
        limits = self.error_limits
        return f"{self.solver} {targeting.digest(limits)}" if limits else self.solver


def find(session: Session, wanted: FitKey) -> FitRecord | None:
    serves = FitRecord.k == FitRecord.rank
    if wanted.order is not None:
        serves = (FitRecord.k == wanted.order) | (serves & (FitRecord.rank <= wanted.order))
    return session.scalar(
        sa.select(FitRecord).where(
            FitRecord.owner_id == wanted.owner_id,
            FitRecord.fingerprint == wanted.fingerprint,
            FitRecord.solver == wanted.solver_key,
            serves,
        )
    )


def store(database: Database, wanted: FitKey, fit: mechanism.Fit) -> FitRecord | None:
    """The new record, or None if another job stored the same fit first."""
    data = fit.to_bytes()
    try:
        with database.write() as session:
            record = FitRecord(
                owner_id=wanted.owner_id,
                fingerprint=wanted.fingerprint,
                solver=wanted.solver_key,
                k=fit.summary.k,
                rank=fit.summary.rank,
                summary=asdict(fit.summary),
                blob_id=blobs.store(session, data),
                size_bytes=len(data),
            )
            session.add(record)
    except sa.exc.IntegrityError:
        return None
    return record


def progress_elsewhere(session: Session, wanted: FitKey, query_count: int) -> float | None:
    """How far a running plan has come with what looks like the same fit, if there is one.

    The rank is unknown before fitting, so orders past the number of answers count as equal.
    """
    order = PlanRecord.wanted_order
    same_order = order == wanted.order
    if wanted.order is None or wanted.order >= query_count:
        same_order = order.is_(None) | (order >= query_count)
    running = session.execute(
        sa.select(PlanRecord.progress, PlanRecord.goal)
        .join(DatasetRecord, DatasetRecord.id == PlanRecord.dataset_id)
        .where(
            PlanRecord.status == "running",
            PlanRecord.solver == wanted.solver,
            PlanRecord.fingerprint == wanted.fingerprint,
            DatasetRecord.owner_id == wanted.owner_id,
            same_order,
        )
    )
    has_limits = bool(wanted.error_limits)
    alike = (progress for progress, goal in running if isinstance(goal, Margins) == has_limits)
    return max(alike, default=None)


def evict(database: Database, max_bytes: int) -> None:
    """Erase the oldest fits that no job needs, until the rest take at most `max_bytes`."""
    with database.read() as session:
        excess = (session.scalar(sa.select(sa.func.sum(FitRecord.size_bytes))) or 0) - max_bytes
    if excess <= 0:
        return
    busy_plans = PlanRecord.status.in_(UNFINISHED) | PlanRecord.forecast_pending
    idle = sa.select(FitRecord).where(
        ~sa.exists().where(PlanRecord.fingerprint == FitRecord.fingerprint, busy_plans),
        ~sa.exists().where(
            ReleaseRecord.fingerprint == FitRecord.fingerprint, ReleaseRecord.status.in_(UNFINISHED)
        ),
    )
    with database.write() as session:
        for record in session.scalars(idle.order_by(FitRecord.created_at).with_for_update()).all():
            if excess <= 0:
                break
            excess -= record.size_bytes
            blobs.erase(session, record.blob_id)
            session.delete(record)
