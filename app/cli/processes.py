"""What the operator's commands do, from reading the settings to exiting."""

import errno
import logging
import os
import signal
import socket
import sqlite3
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from types import FrameType
from typing import NoReturn

import sqlalchemy as sa
import typer
from pydantic import ValidationError

from app.cli.demo.tour import DemoFailed, show_demo
from app.features.keys import service as keys
from app.features.ledger.audit import audit
from app.server.serving import Server
from app.settings import Settings
from app.store import migration
from app.store.backend import Backend
from app.store.connection import Database
from app.system import logs, memory
from app.web.service import Service
from app.worker.worker import Worker

_USUAL_PORT = 8000
_SHORT_KEY_CHARACTERS = 16
# For leaving the queues and closing connections, after requests and jobs have had their time.
_CLOSING_SECONDS = 15


@contextmanager
def explained_failures() -> Iterator[None]:
    """Turn what an operator can put right into one line, and an exit code of 1."""
    try:
        yield
    except (migration.WrongSchema, DemoFailed) as error:
        _stop(str(error))
    except (migration.UnusableDatabase, sa.exc.DBAPIError, sqlite3.DatabaseError) as error:
        reason = str(getattr(error, "orig", error)).splitlines()[0]
        _stop(f"The database cannot be used: {reason}\nCheck QUIETCOUNT_DATABASE_URL.")
    except OSError as error:
        _stop(str(error))


def serve(host: str, port: int, *, with_worker: bool, with_demo: bool) -> None:
    _require_posix()
    settings = _settings(quiet=with_demo)
    stopping = _catch_signals(settings)
    # First, so that a busy port cannot waste the only showing of the admin key.
    listener = _listen(host, port, or_any=with_demo and port == _USUAL_PORT)
    with listener, closing(Service(settings)) as service:
        migration.migrate(service.database)
        _ensure_admin(service)
        with Worker(service) if with_worker else nullcontext():
            server = _Server(service, listener, show_demo if with_demo else None)
            server.stopping = stopping
            trim = partial(memory.trim_until, stopping, settings.child_idle_seconds / 2)
            threading.Thread(target=trim, daemon=True).start()
            if not stopping.is_set():
                server.run_until_stopped()


def work() -> None:
    _require_posix()
    settings = _settings()
    stopping = _catch_signals(settings)
    with closing(Backend(settings)) as backend:
        migration.migrate(backend.database)
        with Worker(backend):
            stopping.wait()


def migrate() -> None:
    with closing(Database(_settings().database_url)) as database:
        migration.migrate(database)
    typer.echo("The database is up to date.")


def verify_ledger() -> None:
    with closing(Database(_settings().database_url)) as database:
        migration.require_current(database)
        report = audit(database)
    for fault in report.faults:
        typer.echo(fault)
    scope = f"{report.entries:,} entries of {report.datasets:,} datasets"
    if report.faults:
        _stop(f"The ledger does not add up: {len(report.faults):,} faults in {scope}.")
    typer.echo(f"The ledger is consistent: {scope}.")


def _settings(*, quiet: bool = False) -> Settings:
    try:
        settings = Settings()
    except ValidationError as error:
        _stop(
            "\n".join(
                f"QUIETCOUNT_{str(each['loc'][0]).upper()}: "
                + each["msg"].removeprefix("Value error, ")
                for each in error.errors()
            )
        )
    if quiet and "log_level" not in settings.model_fields_set:
        settings = settings.model_copy(update={"log_level": "warning"})
    logs.configure(settings.log_level)
    return settings


def _require_posix() -> None:
    if sys.platform == "win32":
        _stop(
            "The service needs Linux or macOS, to cap the memory of the processes that read files. "
            "On Windows, run it in WSL or Docker. The client commands work here as they are."
        )


class _Server(Server):
    """uvicorn takes the signals over while it runs, so it passes them on."""

    stopping: threading.Event

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.stopping.set()
        super().handle_exit(sig, frame)


def _catch_signals(settings: Settings) -> threading.Event:
    """uvicorn raises a signal again when it has stopped, which must not cut the worker short."""
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    seconds = 2 * settings.shutdown_seconds + _CLOSING_SECONDS
    threading.Thread(target=_exit_if_stuck, args=(stopping, seconds), daemon=True).start()
    return stopping


def _exit_if_stuck(stopping: threading.Event, seconds: float) -> NoReturn:
    """A thread that waits for the database cannot be interrupted. Like a crash, this is safe."""
    stopping.wait()
    time.sleep(seconds)
    logging.getLogger(__name__).error("gave up waiting for a clean stop")
    os._exit(1)


def _listen(host: str, port: int, *, or_any: bool) -> socket.socket:
    """A bound socket. It takes connections only once the server is ready for them."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        if or_any and error.errno == errno.EADDRINUSE:
            return _listen(host, 0, or_any=False)
        _stop(f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port.")
    return listener


def _ensure_admin(service: Service) -> None:
    secret = service.settings.admin_key
    configured = None if secret is None else secret.get_secret_value()
    if configured is not None and len(configured) < _SHORT_KEY_CHARACTERS:
        logging.getLogger(__name__).warning("QUIETCOUNT_ADMIN_KEY is short enough to be guessed")
    if (made := keys.ensure_admin(service.database, configured)) is not None:
        typer.echo(f"Admin key (shown only this once): {made}")


def _stop(message: str) -> NoReturn:
    typer.echo(message, err=True)
    raise typer.Exit(1)
