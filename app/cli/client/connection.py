"""Requests to the server, and the options that every client command shares."""

import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NoReturn
from urllib.parse import quote

import httpx
import typer
from rich.progress import BarColumn, DownloadColumn, Progress, TaskProgressColumn, TextColumn

from app.cli.client import display

DEFAULT_URL = "http://127.0.0.1:8000"
Url = Annotated[str, typer.Option(envvar="QUIETCOUNT_URL", help="The server's address.")]
Key = Annotated[
    str | None, typer.Option(envvar="QUIETCOUNT_KEY", help="An API key.", show_default=False)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the server's reply as JSON.")]

_CHUNK_BYTES = 1 << 20
_TRIES = 4
_MAX_PAUSE_SECONDS = 30
_POLL_SECONDS = 1


class Failure(Exception):
    """Ends a command with a message. `problem` is the server's, if it sent one."""

    def __init__(self, detail: str, problem: dict[str, Any] | None = None):
        super().__init__(detail)
        self.problem = problem or {"code": "client_error", "detail": detail}


class Connection:
    def __init__(self, client: httpx.Client):
        self._client = client

    def get(self, path: str, **params: Any) -> Any:
        given = {name: value for name, value in params.items() if value is not None}
        return self._repeated("GET", path, params=given)

    def post(self, path: str, body: Any, idempotency_key: str | None = None) -> Any:
        """Repeated after a lost connection only if it has a key that makes that safe."""
        content, headers = json.dumps(body), {"Content-Type": "application/json"}
        if idempotency_key is None:
            return self._body(self._client.post(path, content=content, headers=headers))
        headers["Idempotency-Key"] = idempotency_key
        return self._repeated("POST", path, content=content, headers=headers)

    def send_file(self, method: str, path: str, file: Path, options: Sequence[str]) -> Any:
        pairs = [option.partition("=") for option in options]
        if not all(mark for _, mark, _ in pairs):
            raise Failure("Write each --set as NAME=VALUE, such as --set date_order=dmy.")
        params = tuple((name, value) for name, _, value in pairs)
        size = file.stat().st_size if file.is_file() else None
        headers = {"Content-Type": "application/octet-stream"}
        if size is not None:
            headers["Content-Length"] = str(size)
        with file.open("rb") as source, _bar(DownloadColumn()) as bar:
            task = bar.add_task("Sending", total=size)

            def chunks() -> Iterator[bytes]:
                while chunk := source.read(_CHUNK_BYTES):
                    yield chunk
                    bar.advance(task, len(chunk))
                bar.update(task, description="Reading", refresh=True)

            reply = self._client.request(
                method, path, params=params, headers=headers, content=chunks()
            )
        return self._body(reply)

    def download(self, path: str, target: Path, **params: Any) -> None:
        given = {name: value for name, value in params.items() if value is not None}
        with self._client.stream("GET", path, params=given) as reply:
            if not reply.is_success:
                reply.read()
                self._body(reply)
            with target.open("wb") as output:
                output.writelines(reply.iter_bytes())

    def finished(self, kind: str, job: dict[str, Any]) -> dict[str, Any]:
        """A plan or a release, once it is ready."""
        with _bar(TaskProgressColumn()) as bar:
            task = bar.add_task(f"Waiting for the {kind}", total=1)
            while job["status"] in ("queued", "running"):
                bar.update(task, completed=job["progress"])
                job = self.get(route(f"{kind}s", job["id"]), wait=_POLL_SECONDS)
        if job["status"] != "ready":
            raise Failure(f"The {kind} {job['id']} failed. {job['error']}", job)
        return job

    def dataset_id(self, id_or_name: str) -> str:
        if id_or_name.startswith("dataset_"):
            return id_or_name
        datasets = self.get("/v1/datasets", limit=100_000)["items"]
        named = [each["id"] for each in datasets if each["name"] == id_or_name]
        if len(named) > 1:
            raise Failure(
                f"Several datasets are named {id_or_name!r}. Use an id: {', '.join(named)}."
            )
        if not named:
            raise Failure(f"This key can see no dataset {id_or_name!r}. See `quietcount datasets`.")
        return str(named[0])

    def _repeated(self, method: str, path: str, **request: Any) -> Any:
        for attempt in range(1, _TRIES):
            pause = attempt / 4
            try:
                reply = self._client.request(method, path, **request)
            except (httpx.NetworkError, httpx.RemoteProtocolError, httpx.TimeoutException):
                pass
            else:
                if reply.status_code not in (429, 502, 503, 504):
                    return self._body(reply)
                asked = reply.headers.get("Retry-After", "")
                pause = min(int(asked), _MAX_PAUSE_SECONDS) if asked.isdecimal() else pause
            time.sleep(pause)
        return self._body(self._client.request(method, path, **request))

    def _body(self, reply: httpx.Response) -> Any:
        try:
            body = reply.json()
        except ValueError:
            body = None
        if isinstance(body, dict) and reply.is_success:
            return body
        if isinstance(body, dict) and "detail" in body:
            raise Failure(str(body["detail"]), body)
        raise Failure(
            f"{self._client.base_url} answered {reply.status_code} {reply.reason_phrase}, but not "
            "as Quietcount does. Check --url."
        )


def route(collection: str, id: str, *rest: str) -> str:
    return "/".join(("/v1", collection, quote(id, safe=""), *rest))


@contextmanager
def connected(url: str, key: str | None, as_json: bool) -> Iterator[Connection]:
    """Whatever goes wrong inside ends the command with a message and the status 1."""
    key = (key or os.environ.get("QUIETCOUNT_ADMIN_KEY", "")).strip()
    try:
        if not key or not (key.isascii() and key.isprintable()):
            raise Failure("Give an API key: set QUIETCOUNT_KEY, or pass --key.")
        headers = {"Authorization": f"Bearer {key}"}
        timeout = httpx.Timeout(900, connect=10)
        with httpx.Client(base_url=url, headers=headers, timeout=timeout) as client:
            yield Connection(client)
    except Failure as failure:
        _end(failure, as_json)
    except (httpx.TransportError, httpx.InvalidURL) as error:
        _end(Failure(f"No answer from {url} ({error}). Check --url or QUIETCOUNT_URL."), as_json)
    except BrokenPipeError:
        raise
    except OSError as error:
        _end(Failure(f"{error.filename}: {error.strerror}."), as_json)


def read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise Failure(f"{file} is not valid JSON: {error}.") from None


def _end(failure: Failure, as_json: bool) -> NoReturn:
    if as_json:
        display.as_json(failure.problem)
    print(f"Error: {display.printable(str(failure))}", file=sys.stderr)
    raise typer.Exit(1)


def _bar(figure: DownloadColumn | TaskProgressColumn) -> Progress:
    console = display.console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), figure)
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
