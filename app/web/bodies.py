"""Receiving JSON bodies, so that only a few large ones are in memory at a time."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from weakref import WeakValueDictionary

import anyio
from fastapi import Request

from app.web.errors import ServiceError, TooLarge, Unavailable

_LARGE_AT_ONCE = 3
_QUEUE_SECONDS = 120
_STALL_SECONDS = 60


class _Stalled(ServiceError):
    status = 400
    code = "bad_request"


class Turns:
    """Large bodies queue, unread. A key has one turn at a time, so it cannot take them all."""

    def __init__(self) -> None:
        self._all = anyio.Semaphore(_LARGE_AT_ONCE)
        self._by_key: WeakValueDictionary[str, anyio.Semaphore] = WeakValueDictionary()
        self.parsers = anyio.CapacityLimiter(2)
        """For smaller bodies. Each busy thread makes the event loop wait longer for the GIL."""

    @asynccontextmanager
    async def take(self, key_id: str) -> AsyncIterator[None]:
        async with AsyncExitStack() as held:
            with anyio.move_on_after(_QUEUE_SECONDS) as queueing:
                await held.enter_async_context(self._by_key.setdefault(key_id, anyio.Semaphore(1)))
                await held.enter_async_context(self._all)
            if queueing.cancelled_caught:
                raise Unavailable(
                    "Other large requests are still being read. Try again shortly.", retry_seconds=5
                )
            yield


class ArrivingBody:
    """The part of a request's body that has been received."""

    def __init__(self, request: Request, limit_bytes: int):
        self.content = bytearray()
        self._stream = request.stream()
        self.limit_bytes = limit_bytes
        declared = request.headers.get("content-length", "")
        self._check_size(int(declared) if declared.isdecimal() else 0)

    async def ends_within(self, size_bytes: int) -> bool:
        """Receives until the body ends, or is longer than this."""
        while len(self.content) <= size_bytes:
            try:
                with anyio.fail_after(_STALL_SECONDS):
                    self.content += await anext(self._stream)
            except StopAsyncIteration:
                return True
            except TimeoutError:
                raise _Stalled(
                    f"No more of the body arrived for {_STALL_SECONDS} seconds. Send it again."
                ) from None
            self._check_size(len(self.content))
        return False

    def _check_size(self, size_bytes: int) -> None:
        if size_bytes > self.limit_bytes:
            raise TooLarge(
                f"The body is over the limit of {self.limit_bytes:,} bytes. Send a smaller one."
            )
