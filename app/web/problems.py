"""Every error as an RFC 9457 problem."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import iter_route_contexts
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app.core.errors import Refusal
from app.store.blobs import BlobErased
from app.system import logs
from app.system.validation import MAX_FAULTS, MAX_MESSAGE_CHARACTERS, written_path
from app.web.errors import NotFound, ServiceError
from app.web.schemas import PrivacyLoss

MEDIA_TYPE = "application/problem+json"
_MAX_ERRORS_IN_DETAIL = 5
_ROUTING_DETAILS = {
    400: "The body could not be read. Send JSON in UTF-8.",
    404: "There is no such route. /docs lists them.",
    405: "This route does not take that method. /docs lists those it does.",
}
_WAYS_TO_SHORTEN = {
    "queries": "Let one query answer many, with `by` or `marginals`, or send them in parts",
    "targets": "Set them only for the queries that you mean to read",
    "columns": "Keep only the columns that you mean to ask about",
    "values": 'List the common ones, and set "out_of_range": "other" for the rest',
    "edges": "Use wider bins",
    "probabilities": "Put the rest in a second query",
}


class FieldError(BaseModel):
    field: str = Field(description="The path to the field, such as `queries[0].by`.")
    detail: str


class Problem(BaseModel):
    """Why a request was refused. A refusal charges nothing."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "type": "about:blank",
                    "title": "Conflict",
                    "status": 409,
                    "code": "no_rows",
                    "detail": "The dataset has no rows yet. Upload them first.",
                }
            ]
        }
    )

    type: str
    title: str
    status: int
    code: str = Field(description="Stable, for programs to branch on.")
    detail: str = Field(description="The cause and the way out, for people.")
    request_id: str | None = Field(None, description="Finds the request in the server's log.")
    field: str | None = Field(None, description="The first field at fault.")
    errors: list[FieldError] | None = Field(None, description="The fields at fault.")
    remaining: PrivacyLoss | None = Field(
        None, description="With `budget_exceeded`: the largest release still allowed, if any."
    )


def problem(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None, **members: Any
) -> Response:
    body = Problem(
        type="about:blank",
        title=HTTPStatus(status).phrase,
        status=status,
        code=code,
        detail=_encodable(detail),
        request_id=logs.request_id.get(),
        **members,
    )
    return Response(body.model_dump_json(exclude_unset=True), status, headers, MEDIA_TYPE)


def from_error(error: ServiceError) -> Response:
    members = {**error.extensions, **_field_member(error.field)}
    return problem(error.status, error.code, error.detail, error.headers, **members)


def _listing(errors: list[FieldError]) -> Response:
    detail = " ".join(f"{e.field}: {e.detail}" for e in errors[:_MAX_ERRORS_IN_DETAIL])
    return problem(422, "invalid_request", detail, field=errors[0].field, errors=errors)


def install(app: FastAPI) -> None:
    @app.exception_handler(ServiceError)
    async def _named(_: Request, error: ServiceError) -> Response:
        return from_error(error)

    @app.exception_handler(BlobErased)
    async def _deleted_meanwhile(_: Request, error: BlobErased) -> Response:
        return from_error(NotFound("dataset"))

    @app.exception_handler(Refusal)
    async def _refused(_: Request, refusal: Refusal) -> Response:
        return problem(422, refusal.code, refusal.detail, **_field_member(refusal.field))

    @app.exception_handler(RequestValidationError)
    async def _invalid(_: Request, error: RequestValidationError) -> Response:
        return _listing([_explain(fault, error.body) for fault in error.errors()[:MAX_FAULTS]])

    @app.exception_handler(HTTPException)
    async def _unrouted(request: Request, error: HTTPException) -> Response:
        status, headers = error.status_code, error.headers
        if status == 405 and (methods := _methods_of_path(request)):
            headers = {"Allow": ", ".join(methods)}
        detail = _ROUTING_DETAILS.get(status, error.detail)
        return problem(status, HTTPStatus(status).name.lower(), detail, headers)

    @app.exception_handler(ClientDisconnect)
    async def _cut_off(_: Request, error: ClientDisconnect) -> Response:
        return problem(400, "bad_request", "The connection closed before the body ended.")


def _methods_of_path(request: Request) -> list[str]:
    """Starlette would name only those of the first route that has this path."""
    path = getattr(request.scope.get("route"), "path", None)
    routes = iter_route_contexts(request.app.routes)
    methods = {m for route in routes if route.path == path for m in route.methods or ()}
    return sorted(methods | {"HEAD"} if "GET" in methods else methods)


def _field_member(field: str | None) -> dict[str, Any]:
    return {} if field is None else {"field": _encodable(field)}


def _encodable(text: str) -> str:
    """JSON can carry half of a surrogate pair in, and UTF-8 cannot carry it out."""
    return text.encode(errors="backslashreplace").decode()


def _explain(error: Mapping[str, Any], body: object) -> FieldError:
    place, *path = error["loc"]
    message = str(error["msg"]).removeprefix("Value error, ")[:MAX_MESSAGE_CHARACTERS]
    if error["type"] == "json_invalid":
        message, path = f"This is not valid JSON, at character {path[0]}", []
    elif isinstance(body, bytes) and place == "body":
        message = "Send a JSON object, with the header Content-Type: application/json"
    elif error["type"] == "extra_forbidden":
        message = "There is no such field. Check its spelling, or remove it"
    steps = written_path(path, body if place == "body" else None)
    field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    field = field.removeprefix(".") or str(place)
    if error["type"] == "too_long":
        way_out = _WAYS_TO_SHORTEN.get(field.rpartition(".")[2], "Send fewer")
        message = f"This takes at most {error['ctx']['max_length']:,} entries. {way_out}"
    return FieldError(field=_encodable(field), detail=_encodable(message.rstrip(".") + "."))
