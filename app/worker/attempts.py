"""Trying a job until it ends: counted attempts, a time limit, and patience with the database."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

from sqlalchemy.orm import Session

from app.features.releases import lifecycle
from app.features.workloads import plans
from app.store.backend import Backend
from app.store.connection import is_outage
from app.store.queue import Kind
from app.store.records import find
from app.store.tables.jobs import CRASHED, TIMED_OUT, Failure, JobRecord
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import PlanRecord
from app.system import logs
from app.worker.children import Outcome

T = TypeVar("T")
Run: TypeAlias = Callable[[Kind, str], Outcome]

_log = logging.getLogger(__name__)
_OUTAGE_PAUSE_SECONDS = 1
# A full disk looks like an outage, and would otherwise be retried without end.
_MAX_FREE_OUTAGES = 10


class Interrupted(BaseException):
    """The worker is stopping. Not an `Exception`, so DBOS leaves the job to be recovered."""


class Attempts:
    def __init__(self, backend: Backend, run: Run):
        self._backend = backend
        self._run = run
        self.stopping = threading.Event()

    def run_until_ended(self, kind: Kind, job_id: str) -> None:
        """Return only when the job is ready, has failed, or has been taken over."""
        if kind == "forecast":
            self._run_forecast(job_id)
            return
        outages = 0
        while attempt := self._write(partial(self._begin, kind, job_id)):
            outcome = self._try(kind, job_id)
            if outcome == "done":
                break
            outages += outcome == "outage"
            if outcome == "crashed" or outages > _MAX_FREE_OUTAGES:
                continue
            if not self._write(partial(_end, kind, job_id, attempt, outcome)):
                break
            if outcome == "interrupted":
                raise Interrupted

    def queue_forecast(self, plan_id: str) -> None:
        """A worker that dies before this runs the plan again. A second forecast finds no work."""

        def queue(session: Session) -> None:
            plans.queue_forecast(self._backend, session, session.get_one(PlanRecord, plan_id))

        self._write(queue)

    def _run_forecast(self, plan_id: str) -> None:
        """A plan stays ready without its forecast, so one that fails is given up."""
        for _ in range(self._backend.settings.job_attempts):
            outcome = self._try("forecast", plan_id)
            if outcome == "done":
                return
            if outcome == "interrupted":
                raise Interrupted
            if outcome == "timed_out":
                break
        self._write(partial(_give_up_forecast, plan_id))

    def _try(self, kind: Kind, job_id: str) -> Outcome:
        started = time.monotonic()
        outcome = self._run(kind, job_id)
        seconds = round(time.monotonic() - started, 3)
        _log.log(
            logging.INFO if outcome == "done" else logging.WARNING,
            "job attempt",
            extra=logs.fields(kind=kind, job_id=job_id, outcome=outcome, seconds=seconds),
        )
        if outcome == "outage":
            self.stopping.wait(_OUTAGE_PAUSE_SECONDS)
        return outcome

    def _begin(self, kind: Kind, job_id: str, session: Session) -> int | None:
        """The new attempt's number. It is stored first, so a job that kills workers also ends."""
        job = _lock(session, kind, job_id)
        if job.has_ended:
            return None
        if job.attempts >= self._backend.settings.job_attempts:
            _fail(session, job, CRASHED)
            return None
        job.status = "running"
        job.attempts += 1
        return job.attempts

    def _write(self, change: Callable[[Session], T]) -> T:
        while True:
            try:
                with self._backend.database.write() as session:
                    return change(session)
            except Exception as error:
                if not is_outage(error):
                    raise
                _log.warning("waiting for the database")
            if self.stopping.wait(_OUTAGE_PAUSE_SECONDS):
                raise Interrupted


def _end(kind: Kind, job_id: str, attempt: int, outcome: Outcome, session: Session) -> bool:
    """Record a time-out, or give back an attempt that was not the job's fault.

    Returns whether the job is still ours to finish. A worker that wakes from a long pause must not
    time out what its replacement is running.
    """
    job = _lock(session, kind, job_id)
    if job.has_ended or job.attempts != attempt:
        return False
    if outcome == "timed_out":
        _fail(session, job, TIMED_OUT)
        return False
    job.status = "queued"
    job.attempts -= 1
    return True


def _give_up_forecast(plan_id: str, session: Session) -> None:
    session.get_one(PlanRecord, plan_id).forecast_pending = False


def _lock(session: Session, kind: Kind, job_id: str) -> JobRecord:
    if kind == "release":
        return lifecycle.lock(session, job_id)[1]
    plan = find(session, PlanRecord, job_id, lock=True)
    assert plan is not None
    return plan


def _fail(session: Session, job: JobRecord, why: Failure) -> None:
    if isinstance(job, ReleaseRecord):
        lifecycle.fail(session, job, why)
    else:
        job.fail(why)
