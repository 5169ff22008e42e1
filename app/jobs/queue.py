"""Handing jobs to DBOS, inside the transaction that creates them."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import sqlalchemy as sa
from dbos import DBOSClient, DBOSPortableJSONSerializer, EnqueueOptions
from sqlalchemy.orm import Session

from app.database.connection import Database
from app.errors import TooManyRequests
from app.jobs.tables import UNFINISHED
from app.keys.caller import Caller
from app.releases.tables import ReleaseRecord
from app.settings import Settings
from app.workloads.tables import PlanRecord

# Each kind has a queue and processes of its own, so that none waits behind another.
Kind: TypeAlias = Literal["release", "plan", "forecast"]

APPLICATION = "quietcount"
# A job is one idempotent call that keeps its state in our tables. Any version can therefore
# finish what another began, and this never needs to change.
APPLICATION_VERSION = "1"
WORKFLOW = "run_job"


class JobQueue:
    def __init__(self, database: Database):
        self._client = DBOSClient(
            system_database_engine=database.writing_engine,
            serializer=DBOSPortableJSONSerializer(),
            application_name=APPLICATION,
            lazy=True,
        )
        # A worker in this process sets it, to start on a job without waiting for its next poll.
        self.on_commit: Callable[[Kind], None] = lambda kind: None

    def declare(self, kind: Kind, per_worker: int, poll_seconds: float) -> None:
        self._client.register_queue(
            kind,
            worker_concurrency=per_worker,
            polling_interval_sec=poll_seconds,
            on_conflict="always_update",
        )

    def add(self, session: Session, kind: Kind, job_id: str) -> None:
        options: EnqueueOptions = {
            "workflow_name": WORKFLOW,
            "queue_name": kind,
            "app_version": APPLICATION_VERSION,
        }
        self._client.enqueue_in_transaction(session, options, kind, job_id)
        sa.event.listen(session, "after_commit", lambda _: self.on_commit(kind), once=True)


def require_room(session: Session, settings: Settings, caller: Caller, kind: Kind) -> None:
    """Refuse a job from a key that has too many waiting. Forecasts count only against plans."""
    if not caller.is_limited(settings):
        return
    busy_plan: sa.ColumnElement[bool] = PlanRecord.status.in_(UNFINISHED)
    if kind == "plan":
        busy_plan |= PlanRecord.forecast_pending
    waiting = sum(
        session.scalar(sa.select(sa.func.count()).where(table.key_id == caller.id, busy)) or 0
        for table, busy in (
            (PlanRecord, busy_plan),
            (ReleaseRecord, ReleaseRecord.status.in_(UNFINISHED)),
        )
    )
    if waiting >= settings.max_queued_jobs:
        raise TooManyRequests(
            f"This key already has {waiting:,} unfinished jobs, which is its limit. Wait for some "
            "of them to end.",
            retry_seconds=5,
            code="too_many_jobs",
        )
