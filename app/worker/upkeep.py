"""What every worker does between jobs: take over from dead workers, and tidy up."""

import logging
from datetime import timedelta

import sqlalchemy as sa
from dbos import DBOS

from app.features.datasets import rows
from app.features.workloads import fits
from app.store import heartbeats
from app.store.backend import Backend
from app.store.queue import Kind
from app.store.records import now
from app.store.tables.jobs import UNFINISHED
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import PlanRecord
from app.system import logs

_log = logging.getLogger(__name__)
_KEEP_FINISHED_WORKFLOWS = timedelta(hours=1)
_DELETIONS_AT_ONCE = 1000


def recover_from_dead_workers(backend: Backend) -> None:
    # In this order, a worker that starts between the two reads is not taken for dead.
    pending = DBOS.list_workflows(status="PENDING", load_input=False, load_output=False)
    with backend.database.read() as session:
        alive = heartbeats.alive(session, backend.settings.worker_lease_seconds)
    dead = sorted({job.executor_id for job in pending if job.executor_id} - alive)
    if dead:
        recovered = DBOS.recover_workflows(dead)
        _log.warning("took over jobs", extra=logs.fields(workers=dead, jobs=len(recovered)))


def tidy(backend: Backend) -> None:
    _requeue_stranded(backend)
    rows.erase_replaced(backend.database)
    fits.evict(backend.database, backend.settings.fit_cache_bytes)
    finished = DBOS.list_workflows(
        status=["SUCCESS", "ERROR", "CANCELLED", "MAX_RECOVERY_ATTEMPTS_EXCEEDED"],
        end_time=(now() - _KEEP_FINISHED_WORKFLOWS).isoformat(),
        limit=_DELETIONS_AT_ONCE,
        load_input=False,
        load_output=False,
    )
    if finished:
        DBOS.delete_workflows([workflow.workflow_id for workflow in finished])


def _requeue_stranded(backend: Backend) -> None:
    """Give a new workflow to any unfinished job whose own has ended, whatever ended it."""
    unfinished: dict[Kind, sa.Select[str]] = {
        "release": sa.select(ReleaseRecord.id).where(ReleaseRecord.status.in_(UNFINISHED)),
        "plan": sa.select(PlanRecord.id).where(PlanRecord.status.in_(UNFINISHED)),
        "forecast": sa.select(PlanRecord.id).where(PlanRecord.forecast_pending),
    }
    with backend.database.read() as session:
        jobs = {job: kind for kind, ids in unfinished.items() for job in session.scalars(ids)}
    if not jobs:
        return
    for workflow in DBOS.list_workflows(status=["ENQUEUED", "PENDING"], load_output=False):
        if workflow.input is not None:
            jobs.pop(workflow.input["args"][1], None)
    # A job that ended since the first read is queued again too, and then has nothing to do.
    for job_id, kind in jobs.items():
        with backend.database.write() as session:
            backend.queue.add(session, kind, job_id)
