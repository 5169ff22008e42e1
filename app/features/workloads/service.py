from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.features.datasets.access import open_dataset, visible_ids
from app.features.workloads import plans
from app.features.workloads.access import open_workload
from app.features.workloads.schemas import (
    PlanRequest,
    QuerySize,
    WorkloadFilter,
    WorkloadPage,
    WorkloadReply,
    WorkloadRequest,
    WorkloadSummary,
)
from app.store.backend import Backend
from app.store.compiled import queries_json, respelled, unstored_of
from app.store.records import new_id, now
from app.store.tables.jobs import WORKLOAD_DELETED
from app.store.tables.workloads import PlanRecord, WorkloadRecord, abandon_plans
from app.web.caller import Caller
from app.web.errors import Conflict, Forbidden

_MOST_RESPELLED = 3


class Description(NamedTuple):
    """A `WorkloadReply` as JSON: parsing its stored queries would take 20 times their size."""

    id: str
    plan_id: str
    json: bytes


def register(backend: Backend, caller: Caller, request: WorkloadRequest) -> Description:
    with backend.database.read() as session:
        dataset = open_dataset(session, caller, request.dataset_id, "spend").dataset
        columns, unstored = dataset.columns, unstored_of(dataset)
    # Compiling can take a while, so it holds no lock, and the columns are checked again after it.
    workload = mechanism.compile_workload(columns, request.queries, unstored=unstored)
    first_plan = request.plan or PlanRequest(share=1.0)
    mechanism.check_supported(workload, first_plan.estimator, first_plan.solver, first_plan.reuse)
    record = WorkloadRecord(
        id=new_id("workload"),
        dataset_id=request.dataset_id,
        key_id=caller.id,
        name=request.name,
        queries_json=queries_json(request.queries),
        query_count=workload.query_count,
        query_counts=list(workload.query_counts.items()),
        plan_id="",
    )
    spellings = _spellings(backend, record) if request.if_absent else []
    with backend.database.write() as session:
        access = open_dataset(session, caller, request.dataset_id, "spend", lock=True)
        if access.dataset.columns != columns:
            raise Conflict(
                "The dataset was amended while the queries were being read. Send them again.",
                code="columns_changed",
            )
        if request.if_absent and (twin := _find_twin(session, record, spellings)):
            if request.plan is None:
                return _describe(twin)
            plan = plans.start(backend, session, access, twin.id, workload, first_plan)
            return _describe(twin, plan.id)
        session.add(record)
        session.flush()
        record.plan_id = plans.start(backend, session, access, record.id, workload, first_plan).id
    backend.workloads.put(record, access.dataset.columns_version, workload)
    return _describe(record)


def _namesakes(record: WorkloadRecord) -> sa.Select[WorkloadRecord]:
    return sa.select(WorkloadRecord).where(
        WorkloadRecord.dataset_id == record.dataset_id,
        WorkloadRecord.name == record.name,
        WorkloadRecord.deleted_at.is_(None),
    )


def _spellings(backend: Backend, record: WorkloadRecord) -> list[str]:
    """The texts that the same queries may be stored as, since versions write them differently."""
    newest = _namesakes(record).order_by(WorkloadRecord.created_at.desc()).limit(_MOST_RESPELLED)
    with backend.database.read() as session:
        stored = set(session.scalars(newest.with_only_columns(WorkloadRecord.queries_json)))
    asked = record.queries_json
    return [asked, *(text for text in stored - {asked} if respelled(text) == asked)]


def _find_twin(
    session: Session, record: WorkloadRecord, spellings: list[str]
) -> WorkloadRecord | None:
    same = _namesakes(record).where(WorkloadRecord.queries_json.in_(spellings))
    return session.scalar(same.order_by(WorkloadRecord.created_at, WorkloadRecord.id).limit(1))


def read(session: Session, caller: Caller, workload_id: str) -> Description:
    return _describe(open_workload(session, caller, workload_id)[1])


def list_visible(session: Session, caller: Caller, wanted: WorkloadFilter) -> WorkloadPage:
    visible = sa.select(WorkloadRecord).where(
        WorkloadRecord.dataset_id.in_(visible_ids(caller)), WorkloadRecord.deleted_at.is_(None)
    )
    if wanted.dataset_id is not None:
        dataset = open_dataset(session, caller, wanted.dataset_id).dataset
        visible = visible.where(WorkloadRecord.dataset_id == dataset.id)
    total, records = wanted.read(session, visible, WorkloadRecord.created_at, WorkloadRecord.id)
    return WorkloadPage(total=total, items=[_summarise(record) for record in records])


def rename(session: Session, caller: Caller, workload_id: str, name: str) -> Description:
    record = _open_to_change(session, caller, workload_id)
    record.name = name
    return _describe(record)


def delete(session: Session, caller: Caller, workload_id: str) -> None:
    record = _open_to_change(session, caller, workload_id)
    record.deleted_at = now()
    abandon_plans(session, PlanRecord.workload_id == record.id, WORKLOAD_DELETED)


def _open_to_change(session: Session, caller: Caller, workload_id: str) -> WorkloadRecord:
    access, record = open_workload(session, caller, workload_id, "spend", lock=True)
    if access.right != "manage" and record.key_id != caller.id:
        raise Forbidden("Only a workload's author, the dataset's owner or an admin may change it.")
    return record


def _summarise(record: WorkloadRecord) -> WorkloadSummary:
    return WorkloadSummary.model_validate(record, from_attributes=True)


def _describe(record: WorkloadRecord, plan_id: str | None = None) -> Description:
    sizes = [QuerySize(name=name, count=count) for name, count in record.query_counts]
    shell = WorkloadReply(**dict(_summarise(record)), queries=[], query_counts=sizes)
    shell.plan_id = plan_id or record.plan_id
    before, _, after = shell.model_dump_json(exclude_none=True).partition('"queries":[]')
    parts = f'{before}"queries":', record.queries_json, after
    return Description(record.id, shell.plan_id, b"".join(part.encode() for part in parts))
