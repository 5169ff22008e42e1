"""Serving the application on a socket until a signal says to stop."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.server.application import create_app
from app.system import logs
from app.web import problems
from app.web.service import Service

_log = logging.getLogger(__name__)
_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_MAX_HEAD_BYTES = 1 << 18


class _Protocol(HttpToolsProtocol):
    _unbroken_bytes = 0
    """Received since the parser last handed anything on. It keeps a URL and headers of any size."""

    def data_received(self, data: bytes) -> None:
        self._unbroken_bytes += len(data)
        super().data_received(data)
        if self._unbroken_bytes > _MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("")

    def on_headers_complete(self) -> None:
        self._unbroken_bytes = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unbroken_bytes = 0
        super().on_body(body)

    def send_400_response(self, msg: str) -> None:
        """What cannot be parsed never reaches the application, and gets a problem all the same."""
        detail = "This is not valid HTTP, or its URL is over 64 KB, or its headers over 256 KB."
        reply = problems.problem(400, "bad_request", detail, {"Connection": "close"})
        head = [b"HTTP/1.1 400 Bad Request", *(b": ".join(pair) for pair in reply.raw_headers)]
        self.transport.write(b"\r\n".join([*head, b"", bytes(reply.body)]))
        self.transport.close()


class Server(uvicorn.Server):
    """`when_up` is called on a thread with the server's URL. If it raises, the server stops."""

    def __init__(
        self,
        service: Service,
        listener: socket.socket,
        when_up: Callable[[Service, str], None] | None = None,
    ):
        super().__init__(
            uvicorn.Config(
                create_app(service),
                http=_Protocol,
                log_config=None,
                access_log=False,
                server_header=False,
                ws="none",
                # Longer than clients and proxies keep a connection, so that they close it first.
                timeout_keep_alive=75,
                timeout_graceful_shutdown=max(1, round(service.settings.shutdown_seconds)),
            )
        )
        self._service = service
        self._listener = listener
        self._when_up = when_up
        self._failure: Exception | None = None

    def run_until_stopped(self) -> None:
        self.run([self._listener])
        if self._failure is not None:
            raise self._failure

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        host, port = self._listener.getsockname()[:2]
        host = _LOOPBACK_FOR.get(host, host)
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        _log.info("serving", extra=logs.fields(url=url, console=f"{url}/console/"))
        if self._when_up is not None:
            threading.Thread(target=self._call, args=(self._when_up, url), daemon=True).start()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # Requests that wait for a job are answered with its state, before their time runs out.
        grace = self._service.settings.shutdown_seconds
        asyncio.get_running_loop().call_later(grace / 10, self._service.watcher.close)
        await super().shutdown(sockets)

    def _call(self, when_up: Callable[[Service, str], None], url: str) -> None:
        try:
            when_up(self._service, url)
        except Exception as error:
            if not self.should_exit:
                self._failure, self.should_exit = error, True
