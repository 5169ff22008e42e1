"""Amending a dataset, which reaches the workloads on it."""

from typing import Annotated

import sqlalchemy as sa
from fastapi import Query

from app.core import mechanism
from app.core.errors import Refusal
from app.features.datasets import service as datasets
from app.features.datasets.schemas import Dataset, DatasetChange
from app.store.backend import Backend
from app.store.records import find
from app.store.tables.datasets import DatasetRecord
from app.store.tables.workloads import WorkloadRecord
from app.web.dependencies import CurrentKey, CurrentService
from app.web.routing import json_router

router = json_router("datasets")


@router.patch("/datasets/{dataset_id}")
def amend_dataset(
    dataset_id: str,
    body: DatasetChange,
    caller: CurrentKey,
    service: CurrentService,
    dry_run: Annotated[bool, Query(description="Give the reply, and change nothing.")] = False,
) -> Dataset:
    """Rename or hand over a dataset, or amend its declaration. Once in use, that may only grow."""
    with service.database.write() as session:
        dataset = datasets.amend(session, caller, dataset_id, body)
        version = session.get_one(DatasetRecord, dataset_id).columns_version
        if dry_run:
            session.rollback()
    if dataset.rows_erased and not dry_run:
        service.database.scrub()
    if body.columns is not None:
        dataset.warnings += _carry_workloads(service, dataset, None if dry_run else version)
    return dataset


def _carry_workloads(backend: Backend, dataset: Dataset, version: int | None) -> list[str]:
    """Count each workload's answers anew, and warn of those that the columns no longer suit.

    These do not stop the change, or one analyst's query could keep out the owner's next file.
    """
    live = sa.select(WorkloadRecord).where(
        WorkloadRecord.dataset_id == dataset.id, WorkloadRecord.deleted_at.is_(None)
    )
    with backend.database.read() as session:
        records = session.scalars(live.order_by(WorkloadRecord.created_at)).all()
    warnings = []
    for record in records:
        try:
            workload = backend.workloads.under(record.id, dataset.columns)
        except Refusal as refusal:
            warnings.append(
                f"The workload {record.name!r} ({record.id}) keeps its answers, but cannot be "
                f"released under these columns. {refusal.detail}"
            )
        else:
            if version is not None:
                _recount(backend, record, workload, version)
    return warnings


def _recount(
    backend: Backend, record: WorkloadRecord, workload: mechanism.Workload, version: int
) -> None:
    with backend.database.write() as session:
        dataset = find(session, DatasetRecord, record.dataset_id, lock=True)
        if dataset is not None and dataset.columns_version == version:
            locked = session.get_one(WorkloadRecord, record.id)
            locked.query_count = workload.query_count
            locked.query_counts = list(workload.query_counts.items())
