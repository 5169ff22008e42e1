"""What a link's token opens, with no key. Nothing here takes an id from the request."""

from functools import partial
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import HTMLResponse
from pydantic_core import to_json

from app.features.history.routes import (
    HISTORY_REPLY,
    HistoryCsvParameters,
    HistoryParameters,
    history_reply,
)
from app.features.history.schemas import HistoryWindow
from app.features.history.service import History, Steps, steps_of
from app.features.links import page
from app.features.links.outline import outline_of
from app.features.links.schemas import SharedPage
from app.features.links.service import NoLink, open_link
from app.features.releases import answers, export
from app.features.releases import service as releases
from app.features.releases.answer_routes import CSV_REPLY, CsvParameters, PageParameters, csv_reply
from app.features.releases.schemas import Release
from app.store.tables.workloads import WorkloadRecord
from app.web import conditional
from app.web.dependencies import CurrentService
from app.web.openapi import refusals
from app.web.service import Service

router = APIRouter(prefix="/shared/{token}", tags=["shared"], responses=refusals(404, 429, 503))


async def _shared(token: str, service: CurrentService) -> WorkloadRecord:
    opened = await to_thread.run_sync(open_link, service.database, token)
    service.link_limiter.take(opened.link_id)
    return opened.workload


SharedWorkload = Annotated[WorkloadRecord, Depends(_shared)]


@router.get("", response_class=HTMLResponse)
async def read_shared_page(token: str, request: Request, service: CurrentService) -> Response:
    """The latest answers and their changes, for people."""
    try:
        workload = await _shared(token, service)
    except NoLink as error:
        if "text/html" not in request.headers.get("Accept", ""):
            raise
        return HTMLResponse(page.render_closed(str(error)), error.status, page.HEADERS)
    content = await to_thread.run_sync(_page, service, token, workload)
    return HTMLResponse(content, headers=page.HEADERS)


@router.get("/answers", response_model=SharedPage, **conditional.documentation())
def read_shared_answers(
    workload: SharedWorkload, window: PageParameters, request: Request, service: CurrentService
) -> Response:
    """A page of the answers of the workload's newest ready release."""
    release = _latest(service, workload)
    headers = conditional.headers(answers.etag(f"{release.id} {workload.name}", window))
    if (unchanged := conditional.unchanged(request, headers)) is not None:
        return unchanged
    about = {
        "workload_name": workload.name,
        "period": release.period,
        "release_id": release.id,
        "released_at": release.finished_at,
    }
    key = answers.etag(release.id, window)
    rendered = service.pages.get(key) or answers.keep_page(
        service, key, answers.render_page(service, release.id, window, release.notes)
    )
    content = b"%b,%b" % (to_json(about)[:-1], rendered[1:])
    return Response(content, headers=headers, media_type="application/json")


@router.get("/answers.csv", **CSV_REPLY)
def export_shared_answers(
    workload: SharedWorkload, window: CsvParameters, request: Request, service: CurrentService
) -> Response:
    """The answers of the workload's newest ready release as one CSV file, with its text quoted."""
    release = _latest(service, workload)
    headers = conditional.headers(answers.etag(f"{release.id} quoted", window))
    lines = partial(export.stream, answers.load(service, release.id), window, is_quoted=True)
    return csv_reply(request, headers, "answers", lines)


@router.get("/history", **HISTORY_REPLY)
def read_shared_history(
    workload: SharedWorkload, window: HistoryParameters, request: Request, service: CurrentService
) -> Response:
    """The answers of each period's latest release, with their changes since the period before."""
    return history_reply(request, History(service, _steps(service, workload), window))


@router.get("/history.csv", **CSV_REPLY)
def export_shared_history(
    workload: SharedWorkload,
    window: HistoryCsvParameters,
    request: Request,
    service: CurrentService,
) -> Response:
    """The workload's history as one flat CSV file, with its text quoted."""
    history = History(service, _steps(service, workload), window)
    return csv_reply(request, conditional.headers(history.etag), "history", history.csv)


def _page(service: Service, token: str, workload: WorkloadRecord) -> str:
    with service.database.read() as session:
        steps, outline = steps_of(session, workload), outline_of(session, workload)
    latest = History(service, steps, HistoryWindow(last=1)).json()
    return page.render(workload.name, token, outline, latest)


def _latest(service: Service, workload: WorkloadRecord) -> Release:
    with service.database.read() as session:
        return releases.latest(session, workload)


def _steps(service: Service, workload: WorkloadRecord) -> Steps:
    with service.database.read() as session:
        return steps_of(session, workload)
