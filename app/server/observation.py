"""Gives each request an id, a log line and a count, and answers for what a route did not expect."""

import logging
import re
import secrets
import time

from fastapi import Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.server.metrics import Metrics
from app.store.connection import is_outage
from app.system import logs
from app.web import problems
from app.web.errors import database_unavailable

_log = logging.getLogger(__name__)
_PLAIN_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})


class Observer:
    def __init__(self, app: ASGIApp, metrics: Metrics):
        self._app = app
        self._metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request_id = Headers(scope=scope).get("x-request-id", "")
        if not _PLAIN_ID.fullmatch(request_id):
            request_id = secrets.token_hex(8)
        started = time.perf_counter()
        status = 0

        async def stamp(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = _with_defaults(message.get("headers", []), request_id)
            await send(message)

        token = logs.request_id.set(request_id)
        try:
            await self._app(scope, receive, stamp)
        except Exception as error:
            _log.exception("request failed")
            if status:
                raise  # the server then cuts the connection, so a partial body cannot look whole
            await _unexpected(error)(scope, receive, stamp)
        finally:
            self._record(scope, status, time.perf_counter() - started)
            logs.request_id.reset(token)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # The route's template, since a path or a query string holds whatever a client put there.
        route = getattr(scope.get("route"), "path", "other")
        method = scope["method"] if scope["method"] in _METHODS else "other"
        takes_a_file = "uploads" in getattr(scope.get("route"), "tags", ())
        may_erase_rows = method in ("PATCH", "DELETE") and route.startswith("/v1/datasets/")
        is_private = takes_a_file or may_erase_rows
        self._metrics.count_request(method, route, status, seconds, is_private=is_private)
        caller = scope.get("state", {}).get("caller")
        _log.info(
            "request",
            extra=logs.fields(
                method=method,
                route=route,
                status=status,
                milliseconds=round(seconds * 1000, 1),
                key_id=caller and caller.id,
            ),
        )


def _with_defaults(
    headers: list[tuple[bytes, bytes]], request_id: str
) -> list[tuple[bytes, bytes]]:
    present = {name for name, _ in headers}
    defaults = (
        (b"x-request-id", request_id.encode()),
        (b"x-content-type-options", b"nosniff"),
        (b"referrer-policy", b"no-referrer"),  # the URL of a link is its secret
        (b"cache-control", b"no-store"),
    )
    return [*headers, *(header for header in defaults if header[0] not in present)]


def _unexpected(error: Exception) -> Response:
    if is_outage(error):
        return problems.from_error(database_unavailable())
    return problems.problem(
        500, "internal_error", "The server failed. Give its operator this reply's request_id."
    )
