"""The routes that read answers. None of them costs budget."""

from collections.abc import Callable, Iterator
from typing import Annotated

from anyio import to_thread
from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse

from app.features.releases import answers, export, known, synthetic
from app.features.releases import service as releases
from app.features.releases.schemas import (
    AnswerPage,
    AnswerWindow,
    CsvWindow,
    FollowUpRequest,
    KnownPage,
    KnownRequest,
    KnownWindow,
    Release,
)
from app.web import conditional
from app.web.dependencies import CurrentKey, CurrentService
from app.web.openapi import refusals
from app.web.routing import json_router
from app.web.service import Service

router = json_router("answers")

PageParameters = Annotated[AnswerWindow, Query()]
CsvParameters = Annotated[CsvWindow, Query()]
_JSON = {"response_model": AnswerPage, **conditional.documentation(refusals(409))}
CSV_REPLY = {
    "response_class": StreamingResponse,
    **conditional.documentation(
        refusals(409), content={"text/csv": {"schema": {"type": "string"}}}
    ),
}


@router.get("/releases/{release_id}/answers", **_JSON)
async def read_answers(
    release_id: str,
    window: PageParameters,
    request: Request,
    caller: CurrentKey,
    service: CurrentService,
) -> Response:
    """A page of a release's answers, with their intervals."""
    notes = await service.access.remember(
        (caller.id, release_id), lambda: answers.open_ready(service, caller, release_id).notes
    )
    return await _page(request, service, release_id, window, notes)


@router.get("/releases/{release_id}/answers.csv", **CSV_REPLY)
def export_answers(
    release_id: str,
    window: CsvParameters,
    request: Request,
    caller: CurrentKey,
    service: CurrentService,
) -> Response:
    """A release's answers as one CSV file."""
    return _csv(request, service, answers.open_ready(service, caller, release_id), window)


@router.get("/releases/{release_id}/synthetic.csv", **CSV_REPLY)
def export_synthetic_rows(
    release_id: str, request: Request, caller: CurrentKey, service: CurrentService
) -> Response:
    """Made-up rows that agree with a release's tables, in the columns that its workload uses.

    They are the same on every read, and keep no relation that the workload did not ask about.
    """
    release = answers.open_ready(service, caller, release_id)
    headers = conditional.headers(f'"synthetic-{release.id}"') | {"X-Release-ID": release.id}
    name = f"{release.id}-synthetic"
    return csv_reply(request, headers, name, lambda: synthetic.stream(service, release))


@router.post("/releases/{release_id}/queries", response_model=AnswerPage)
def answer_queries(
    release_id: str,
    body: FollowUpRequest,
    window: PageParameters,
    caller: CurrentKey,
    service: CurrentService,
) -> Response:
    """Answer new queries from a stored release, if they follow from its workload's."""
    page = answers.render_follow_up(service, caller, release_id, body, window)
    return Response(page, media_type="application/json")


@router.post("/datasets/{dataset_id}/queries", response_model=KnownPage)
def answer_dataset_queries(
    dataset_id: str,
    body: KnownRequest,
    window: Annotated[KnownWindow, Query()],
    caller: CurrentKey,
    service: CurrentService,
) -> Response:
    """Answer queries from all the ready releases of the newest rows that have one."""
    page = known.render(service, caller, dataset_id, body, window)
    return Response(page, media_type="application/json")


@router.get("/workloads/{workload_id}/releases/latest/answers", **_JSON)
async def read_latest_answers(
    workload_id: str,
    window: PageParameters,
    request: Request,
    caller: CurrentKey,
    service: CurrentService,
) -> Response:
    """A page of the answers of the workload's newest ready release, named in `X-Release-ID`."""
    release = await to_thread.run_sync(releases.read_latest, service, caller, workload_id)
    return await _page(request, service, release.id, window, release.notes)


@router.get("/workloads/{workload_id}/releases/latest/answers.csv", **CSV_REPLY)
def export_latest_answers(
    workload_id: str,
    window: CsvParameters,
    request: Request,
    caller: CurrentKey,
    service: CurrentService,
) -> Response:
    """The answers of the workload's newest ready release as one CSV file."""
    return _csv(request, service, releases.read_latest(service, caller, workload_id), window)


async def _page(
    request: Request, service: Service, release_id: str, window: AnswerWindow, notes: list[str]
) -> Response:
    etag = answers.etag(release_id, window)
    headers = conditional.headers(etag) | {"X-Release-ID": release_id}
    if (unchanged := conditional.unchanged(request, headers)) is not None:
        return unchanged
    page = service.pages.get(etag) or answers.keep_page(
        service, etag, await answers.read_page(service, release_id, window, notes)
    )
    return Response(page, headers=headers, media_type="application/json")


def _csv(request: Request, service: Service, release: Release, window: CsvWindow) -> Response:
    headers = conditional.headers(answers.etag(release.id, window)) | {"X-Release-ID": release.id}
    return csv_reply(
        request,
        headers,
        release.id,
        lambda: export.stream(answers.load(service, release.id), window),
    )


def csv_reply(
    request: Request, headers: dict[str, str], name: str, lines: Callable[[], Iterator[str]]
) -> Response:
    """A file to download, which is not computed if the client has it already."""
    if (unchanged := conditional.unchanged(request, headers)) is not None:
        return unchanged
    headers = headers | {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(lines(), headers=headers, media_type="text/csv")
