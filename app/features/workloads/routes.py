from functools import partial
from typing import Annotated

from anyio import to_thread
from fastapi import Query, Response

from app.features.workloads import plans
from app.features.workloads import service as workloads
from app.features.workloads.schemas import (
    Plan,
    PlanPage,
    PlanRequest,
    WorkloadFilter,
    WorkloadPage,
    WorkloadReply,
    WorkloadRequest,
)
from app.store.tables.workloads import PlanRecord
from app.web import job_replies as replies
from app.web.dependencies import CurrentKey, CurrentService
from app.web.job_replies import Wait
from app.web.openapi import refusals
from app.web.routing import json_router
from app.web.schemas import Paging, Rename

router = json_router("workloads")


@router.post(
    "/workloads", status_code=201, responses=refusals(404, 409), response_model=WorkloadReply
)
async def create_workload(
    body: WorkloadRequest,
    waiting: Wait,
    caller: CurrentKey,
    service: CurrentService,
) -> Response:
    """Register queries and start their first plan, which `wait` waits for. This is free."""
    workload = await to_thread.run_sync(workloads.register, service, caller, body)
    reply = replies.Held(workload.json, 201, {"Location": f"/v1/workloads/{workload.id}"})
    if waiting.wait:
        reply.until = partial(service.watcher.wait, PlanRecord, workload.plan_id, waiting.wait)
    return reply


@router.get("/workloads", responses=refusals(404))
def list_workloads(
    wanted: Annotated[WorkloadFilter, Query()], caller: CurrentKey, service: CurrentService
) -> WorkloadPage:
    """The workloads of the datasets that this key can see, without their queries."""
    with service.database.read() as session:
        return workloads.list_visible(session, caller, wanted)


@router.get("/workloads/{workload_id}", response_model=WorkloadReply)
def read_workload(workload_id: str, caller: CurrentKey, service: CurrentService) -> Response:
    """A workload with its queries."""
    with service.database.read() as session:
        workload = workloads.read(session, caller, workload_id)
    return Response(workload.json, media_type="application/json")


@router.patch("/workloads/{workload_id}", response_model=WorkloadReply)
def rename_workload(
    workload_id: str, body: Rename, caller: CurrentKey, service: CurrentService
) -> Response:
    """Change a workload's name. Its queries never change."""
    with service.database.write() as session:
        workload = workloads.rename(session, caller, workload_id, body.name)
    return Response(workload.json, media_type="application/json")


@router.delete("/workloads/{workload_id}", status_code=204)
def delete_workload(workload_id: str, caller: CurrentKey, service: CurrentService) -> None:
    """Remove a workload and its plans. Its releases were paid for, and stay readable."""
    with service.database.write() as session:
        workloads.delete(session, caller, workload_id)


@router.post("/workloads/{workload_id}/plans", status_code=201, responses=replies.created(Plan))
async def create_plan(
    workload_id: str,
    body: PlanRequest,
    waiting: Wait,
    response: Response,
    caller: CurrentKey,
    service: CurrentService,
) -> Plan:
    """Preview a release's error and cost. This is free, and needs no rows."""
    plan = await to_thread.run_sync(plans.create, service, caller, workload_id, body)
    reread = partial(plans.read, service, caller)
    plan = await replies.settled(service, PlanRecord, plan, waiting.wait, reread)
    return replies.announce(response, "plans", plan)


@router.get("/workloads/{workload_id}/plans")
def list_plans(
    workload_id: str,
    paging: Annotated[Paging, Query()],
    caller: CurrentKey,
    service: CurrentService,
) -> PlanPage:
    """The plans that have been made for a workload."""
    with service.database.read() as session:
        return plans.list_of_workload(session, caller, workload_id, paging)


@router.get("/plans/{plan_id}")
async def read_plan(
    plan_id: str, waiting: Wait, caller: CurrentKey, service: CurrentService
) -> Plan:
    """A plan, and how far it has come."""
    read = partial(plans.read, service, caller)
    plan = await to_thread.run_sync(read, plan_id)
    return await replies.settled(service, PlanRecord, plan, waiting.wait, read)
