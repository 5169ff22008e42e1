"""Finding and describing releases."""

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core.columns.values import fold
from app.features.datasets.access import open_dataset, visible_ids
from app.features.releases.schemas import Release, ReleaseFilter, ReleasePage
from app.features.workloads.access import open_workload
from app.features.workloads.specs import reply_fields
from app.store.backend import Backend
from app.store.records import find
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import WorkloadRecord
from app.web.caller import Caller
from app.web.errors import NoRelease, NotFound


def read(backend: Backend, caller: Caller, release_id: str) -> Release:
    with backend.database.read() as session:
        release = find(session, ReleaseRecord, release_id)
        if release is None:
            raise NotFound("release")
        access = open_dataset(session, caller, release.dataset_id, noun="release")
        return describe(release, access.dataset)


def ready_newest_first(dataset_id: str) -> sa.Select[ReleaseRecord]:
    """By period before time, so that going back to an old period does not make it the latest."""
    its_period = (PeriodRecord.dataset_id == dataset_id) & (
        PeriodRecord.name == ReleaseRecord.period
    )
    return (
        sa.select(ReleaseRecord)
        .join(PeriodRecord, its_period)
        .where(ReleaseRecord.dataset_id == dataset_id, ReleaseRecord.status == "ready")
        .order_by(
            PeriodRecord.number.desc(), ReleaseRecord.created_at.desc(), ReleaseRecord.id.desc()
        )
    )


def read_latest(backend: Backend, caller: Caller, workload_id: str) -> Release:
    with backend.database.read() as session:
        return latest(session, open_workload(session, caller, workload_id)[1])


def latest(session: Session, workload: WorkloadRecord) -> Release:
    """Of the workload's ready releases in the newest period with any, the last to be asked for."""
    ready = ready_newest_first(workload.dataset_id).where(ReleaseRecord.workload_id == workload.id)
    release = session.scalar(ready.limit(1))
    if release is None:
        raise NoRelease("This workload has no ready release yet. Make one first.")
    return describe(release, session.get_one(DatasetRecord, workload.dataset_id))


def list_visible(session: Session, caller: Caller, wanted: ReleaseFilter) -> ReleasePage:
    visible = sa.select(ReleaseRecord).where(ReleaseRecord.dataset_id.in_(visible_ids(caller)))
    if wanted.dataset_id is not None:
        dataset = open_dataset(session, caller, wanted.dataset_id).dataset
        visible = visible.where(ReleaseRecord.dataset_id == dataset.id)
    if wanted.workload_id is not None:
        workload = find(session, WorkloadRecord, wanted.workload_id)  # even a deleted one
        if workload is None:
            raise NotFound("workload")
        open_dataset(session, caller, workload.dataset_id, noun="workload")
        visible = visible.where(ReleaseRecord.workload_id == workload.id)
    if wanted.period is not None:
        visible = visible.where(
            sa.exists().where(
                PeriodRecord.dataset_id == ReleaseRecord.dataset_id,
                PeriodRecord.name == ReleaseRecord.period,
                PeriodRecord.folded_name == fold(wanted.period),
            )
        )
    if wanted.status is not None:
        visible = visible.where(ReleaseRecord.status == wanted.status)
    total, releases = wanted.read(session, visible, ReleaseRecord.created_at, ReleaseRecord.id)
    dataset_ids = {release.dataset_id for release in releases}
    datasets = {each: session.get_one(DatasetRecord, each) for each in dataset_ids}
    items = [describe(release, datasets[release.dataset_id]) for release in releases]
    return ReleasePage(total=total, items=items)


def describe(release: ReleaseRecord, dataset: DatasetRecord) -> Release:
    return Release.model_validate(
        reply_fields(release, dataset, release.cost)
        | {
            "workload_name": release.workload.name,
            "query_count": release.query_count,
            "charge": release.charge,
            "privacy_unit": dataset.privacy_unit,
            "data_version": release.data_version,
            "notes": dataset.notes,
        }
    )
