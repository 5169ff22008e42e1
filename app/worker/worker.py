"""A worker's life: joining the queues, proving that it is alive, and leaving cleanly."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Self

import sqlalchemy as sa
from dbos import DBOS, DBOSPortableJSONSerializer
from dbos import error as dbos_error

from app.store import heartbeats
from app.store.backend import Backend
from app.store.connection import Database, create_engine
from app.store.queue import APPLICATION, APPLICATION_VERSION, WORKFLOW, Kind
from app.store.records import new_id
from app.system import logs
from app.worker import upkeep
from app.worker.attempts import Attempts
from app.worker.children import Children

_log = logging.getLogger(__name__)
_POLL_SECONDS: dict[Kind, float] = {"release": 0.1, "plan": 0.1, "forecast": 0.5}
_BEATS_PER_LEASE = 6
_TIDY_SECONDS = 30
# Above any allowed `job_attempts`, so that our own count ends a job, and with a reason.
_MAX_RECOVERIES = 100
# DBOS frees a job's slot just after the job returns, so the wake-up for the next comes late.
_WAKE_DELAYS_SECONDS = (0.005, 0.025)


class Worker:
    """A context in which this process runs jobs. DBOS allows one at a time in a process."""

    def __init__(self, backend: Backend):
        self._backend = backend
        self._id = new_id("worker")
        self._children = Children(backend.settings)
        self._attempts = Attempts(backend, self._children.run)
        self._running: list[str] = []
        self._lease_seconds = backend.settings.worker_lease_seconds
        # A connection of its own, so that a flood of requests cannot make this worker look dead.
        self._heartbeat_database = Database(backend.settings.database_url, connections=1)
        self._dbos_engine = create_engine(backend.settings.database_url, connections=3)
        self._last_beat = time.monotonic()
        self._last_gap_ended = -math.inf

    def __enter__(self) -> Self:
        self._children.warm()
        beat_seconds = self._lease_seconds / _BEATS_PER_LEASE
        self._beat()
        self._heart = _Repeater(self._beat, beat_seconds)
        self._launch()
        self._backend.queue.on_commit = _wake
        self._upkeep = [
            _Repeater(self._recover, beat_seconds),
            _Repeater(lambda: upkeep.tidy(self._backend), _TIDY_SECONDS),
        ]
        _log.info("worker started", extra=logs.fields(worker_id=self._id))
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        """Take no new job, let the running ones finish for a while, and hand back the rest."""
        for repeater in self._upkeep:
            repeater.stop()
        grace = math.ceil(self._backend.settings.shutdown_seconds) if self._running else 0
        DBOS.destroy(destroy_registry=True, workflow_completion_timeout_sec=grace)
        self._attempts.stopping.set()
        self._children.close()
        self._heart.stop()
        # Without its heartbeat, the others take over what is left at once.
        with suppress(sa.exc.SQLAlchemyError), self._heartbeat_database.write() as session:
            heartbeats.retire(session, self._id)
        self._heartbeat_database.close()
        self._dbos_engine.dispose()
        _log.info("worker stopped", extra=logs.fields(worker_id=self._id))

    def _launch(self) -> None:
        settings = self._backend.settings
        for kind, poll_seconds in _POLL_SECONDS.items():
            self._backend.queue.declare(kind, settings.worker_concurrency, poll_seconds)
        DBOS(
            config={
                "name": APPLICATION,
                "application_version": APPLICATION_VERSION,
                "executor_id": self._id,
                "system_database_engine": self._dbos_engine,
                "serializer": DBOSPortableJSONSerializer(),
                "run_migrations": False,
                "use_listen_notify": False,
                "log_level": "WARNING",
            }
        )

        @DBOS.workflow(name=WORKFLOW, max_recovery_attempts=_MAX_RECOVERIES)
        def run_job(kind: Kind, job_id: str) -> None:
            self._run(kind, job_id)

        DBOS.launch()

    def _run(self, kind: Kind, job_id: str) -> None:
        self._running.append(job_id)
        try:
            self._attempts.run_until_ended(kind, job_id)
            if kind == "plan":  # DBOS lets a workflow use its client only in a step
                DBOS.run_step(None, self._attempts.queue_forecast, job_id)
        finally:
            self._running.remove(job_id)
        for delay in _WAKE_DELAYS_SECONDS:
            threading.Timer(delay, _wake, [kind]).start()

    def _beat(self) -> None:
        with self._heartbeat_database.write() as session:
            heartbeats.beat(session, self._id)
        present = time.monotonic()
        if present - self._last_beat > self._lease_seconds / 2:
            self._last_gap_ended = present
        self._last_beat = present

    def _recover(self) -> None:
        # What kept our own heartbeat from the database may have kept everyone's, so nobody is
        # judged during such a gap, or before they have had time to send a new one.
        half_a_lease_ago = time.monotonic() - self._lease_seconds / 2
        if self._last_gap_ended < half_a_lease_ago < self._last_beat:
            upkeep.recover_from_dead_workers(self._backend)


def _wake(kind: Kind) -> None:
    with suppress(dbos_error.DBOSException):  # raised once DBOS has shut down
        DBOS.wake_queue(kind)


class _Repeater:
    """Calls a function on a thread of its own, now and then at intervals, whatever it raises."""

    def __init__(self, task: Callable[[], None], interval_seconds: float):
        self._stopped = threading.Event()
        self._thread = threading.Thread(
            target=self._repeat, args=(task, interval_seconds), daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(timeout=5)

    def _repeat(self, task: Callable[[], None], interval_seconds: float) -> None:
        while not self._stopped.is_set():
            try:
                task()
            except Exception:
                _log.exception("upkeep failed")
            self._stopped.wait(interval_seconds)
