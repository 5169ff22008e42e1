"""Handing jobs to DBOS, inside the transaction that creates them."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.store.connection import Database

if TYPE_CHECKING:
    from dbos import DBOSClient, EnqueueOptions

# Each kind has a queue of its own, so that none waits behind another.
Kind: TypeAlias = Literal["release", "plan", "forecast"]

APPLICATION = "quietcount"
# A job is one idempotent call that keeps its state in our tables. Any version can therefore
# finish what another began, and this never needs to change.
APPLICATION_VERSION = "1"
WORKFLOW = "run_job"


class JobQueue:
    def __init__(self, database: Database):
        self._database = database
        # A worker in this process sets it, to start on a job without waiting for its next poll.
        self.on_commit: Callable[[Kind], None] = lambda kind: None

    @cached_property
    def _client(self) -> "DBOSClient":
        # 11 MB that a worker's child, which queues nothing, does without.
        from dbos import DBOSClient, DBOSPortableJSONSerializer

        return DBOSClient(
            system_database_engine=self._database.writing_engine,
            serializer=DBOSPortableJSONSerializer(),
            application_name=APPLICATION,
            lazy=True,
        )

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
