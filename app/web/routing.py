"""Routers whose JSON bodies take bounded time and memory."""

from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from typing import Any

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from app.settings import Settings
from app.system.processes.pool import Died, TimedOut
from app.system.validation import LARGE_BYTES, Invalid, Unreadable, validate
from app.web.bodies import ArrivingBody, Turns
from app.web.errors import TooLarge

Handler = Callable[[Request], Coroutine[Any, Any, Response]]

_TINY_BYTES = 1 << 13
"""Up to here FastAPI reads a body itself, on the event loop, and finds all of its faults."""
_UNREAD = b"?"

# For a large body's child process. Both grow with a `max_json_bytes` above the usual.
_MEMORY_BYTES = 2 << 30
_SECONDS = 120
_USUAL_MAX_JSON_BYTES = 64 << 20


class _Received(Request):
    def __init__(self, request: Request, content: bytes):
        super().__init__(request.scope, request.receive)
        self._content = content

    async def body(self) -> bytes:
        return self._content


class _Parsed(_Received):
    def __init__(self, request: Request, value: object):
        super().__init__(request, _UNREAD)
        self._value = value
        self.is_json = False

    async def json(self) -> object:
        self.is_json = True  # FastAPI asks only if the Content-Type says so
        return self._value


class _JsonRoute(APIRoute):
    def get_route_handler(self) -> Handler:
        handler = super().get_route_handler()
        if self.body_field is None:
            return handler
        model: Any = self.body_field.field_info.annotation

        async def bounded(request: Request) -> Response:
            body = ArrivingBody(request, request.app.state.service.settings.max_json_bytes)
            if await body.ends_within(_TINY_BYTES):
                return await handler(_Received(request, bytes(body.content)))
            await _check_all_but_the_body(handler, request)
            return await _handle_long(handler, request, body, model)

        return bounded


async def _handle_long(
    handler: Handler, request: Request, body: ArrivingBody, model: type[BaseModel]
) -> Response:
    turns: Turns = request.app.state.turns
    settings: Settings = request.app.state.service.settings
    async with AsyncExitStack() as turn:
        limiter: CapacityLimiter | None = turns.parsers
        try:
            if not await body.ends_within(LARGE_BYTES):
                caller = getattr(request.state, "caller", None)
                await turn.enter_async_context(turns.take(caller.id if caller else ""))
                await body.ends_within(body.limit_bytes)
                limiter = None
            value = await to_thread.run_sync(_read, model, body.content, settings, limiter=limiter)
        finally:
            body.content.clear()  # or a traceback's cycles keep it until they are collected
        return await handler(_Parsed(request, value))


def _read(model: type[BaseModel], content: bytearray, settings: Settings) -> BaseModel:
    scale = max(1, settings.max_json_bytes / _USUAL_MAX_JSON_BYTES)
    memory_bytes, seconds = int(scale * _MEMORY_BYTES), scale * _SECONDS
    try:
        return validate(model, content, memory_bytes, seconds, settings.child_idle_seconds)
    except Invalid as invalid:
        faults = [fault | {"loc": ("body", *fault["loc"])} for fault in invalid.faults]
        raise RequestValidationError(faults) from None
    except Unreadable:
        raise HTTPException(400) from None
    except TimedOut:
        raise TooLarge(
            f"Reading the body took over the limit of {seconds:.0f} seconds. Send a smaller one."
        ) from None
    except Died:
        raise TooLarge(
            f"The body could not be read within the limit of {memory_bytes:,} bytes of memory. "
            "Send one with fewer entries in its lists and maps."
        ) from None


async def _check_all_but_the_body(handler: Handler, request: Request) -> None:
    """Refuses a wrong role, parameter or Content-Type, by trying a body that no route takes."""
    trial = _Parsed(request, _UNREAD)
    try:
        await handler(trial)
    except RequestValidationError as error:
        if not trial.is_json:
            raise
        if outside_body := [fault for fault in error.errors() if fault["loc"][0] != "body"]:
            raise RequestValidationError(outside_body) from None


def json_router(tag: str) -> APIRouter:
    """For routes whose body, if they have one, is a model."""
    return APIRouter(prefix="/v1", tags=[tag], route_class=_JsonRoute)
