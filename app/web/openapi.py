"""Completes FastAPI's document with what the gate and the error handlers add to every route."""

import json
from typing import Any

from fastapi import FastAPI

from app.web import problems

_PUBLISHED_AS = {"AnswerReply": "Answer", "WorkloadReply": "Workload"}
"""The core has classes of those names."""
_SCHEMAS = "#/components/schemas/"
_REFUSALS = {
    400: "The body could not be read.",
    401: "The key is missing, unknown or revoked.",
    403: "The key's role or grant does not allow this.",
    404: "It does not exist, or is not open to this key.",
    409: "The present state does not allow this. `code` says why.",
    413: "The body is too large.",
    422: "The request is not valid. `detail` names the field and the way out.",
    429: "Too many requests or queued jobs.",
    503: "The service cannot answer for the moment.",
}
_RETRY_AFTER = {"Retry-After": {"description": "Seconds to wait.", "schema": {"type": "integer"}}}


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`, for refusals that its method and parameters do not imply."""
    return {status: {"description": _REFUSALS[status]} for status in statuses}


def install(app: FastAPI) -> None:
    generate = app.openapi
    completed: dict[str, Any] = {}

    def openapi() -> dict[str, Any]:
        if not completed:
            completed.update(_complete(_with_published_names(generate())))
        return completed

    app.openapi = openapi  # type: ignore[method-assign]


def _with_published_names(document: dict[str, Any]) -> dict[str, Any]:
    text = json.dumps(document)
    for name, published in _PUBLISHED_AS.items():
        text = text.replace(f'{name}"', f'{published}"')
    renamed: dict[str, Any] = json.loads(text)
    return renamed


def _complete(document: dict[str, Any]) -> dict[str, Any]:
    components = document["components"]
    components["securitySchemes"] = {
        "key": {"type": "http", "scheme": "bearer"},
        "basic": {"type": "http", "scheme": "basic", "description": "The key as the password."},
    }
    problem = problems.Problem.model_json_schema(ref_template=_SCHEMAS + "{model}")
    schemas = {**problem.pop("$defs"), "Problem": problem, **components["schemas"]}
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    components["schemas"] = dict(sorted(schemas.items()))
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            statuses = {int(status) for status in operation["responses"] if int(status) >= 400}
            if path.startswith("/v1/"):
                operation["security"] = [{"key": []}, {"basic": []}]
                statuses |= _implied_refusals(path, method, operation)
            operation["responses"].update({str(s): _problem_response(s) for s in statuses})
            operation["responses"] = dict(sorted(operation["responses"].items()))
    return document


def _implied_refusals(path: str, method: str, operation: dict[str, Any]) -> set[int]:
    statuses = {401, 429, 503}
    if "{" in path:
        statuses.add(404)
    if method != "get":
        statuses.add(403)
    if "requestBody" in operation:
        statuses |= {400, 413, 422}
    if method != "get" and "{" in path:
        statuses.add(409)
    return statuses


def _problem_response(status: int) -> dict[str, Any]:
    return {
        "description": _REFUSALS.get(status, "The request was refused."),
        "content": {problems.MEDIA_TYPE: {"schema": {"$ref": _SCHEMAS + "Problem"}}},
        **({"headers": _RETRY_AFTER} if status in (429, 503) else {}),
    }
