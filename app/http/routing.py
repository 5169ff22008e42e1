"""Routers whose JSON bodies are bounded in size."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from app.errors import TooLarge


class _BoundedRequest(Request):
    _content: bytes | None = None

    async def body(self) -> bytes:
        if self._content is None:
            limit = self.app.state.service.settings.max_json_bytes
            declared = self.headers.get("content-length", "")
            _check_size(int(declared) if declared.isdecimal() else 0, limit)
            content = bytearray()
            async for chunk in self.stream():
                content += chunk
                _check_size(len(content), limit)
            self._content = bytes(content)
        return self._content


def _check_size(size_bytes: int, limit: int) -> None:
    if size_bytes > limit:
        raise TooLarge(f"The body is over the limit of {limit:,} bytes. Send a smaller one.")


class _JsonRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()
        if self.body_field is None:
            return handler

        async def bounded(request: Request) -> Response:
            request = _BoundedRequest(request.scope, request.receive)
            await request.body()  # here, because FastAPI would turn a refusal into a 400
            return await handler(request)

        return bounded


def json_router(tag: str) -> APIRouter:
    return APIRouter(prefix="/v1", tags=[tag], route_class=_JsonRoute)
