"""A real `quietcount serve` on loopback, for benchmarks and tests.

with running_server() as server:
    server.client.get("/v1/datasets")
"""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

COMMAND = (sys.executable, "-m", "app")
_START_SECONDS = 120
_STOP_SECONDS = 60


@dataclass(frozen=True)
class Server:
    url: str
    admin_key: str
    database_url: str
    client: httpx.Client  # signed in with the admin key
    process: subprocess.Popen[bytes]
    log: Path  # standard output and standard error


def environment(**settings: object) -> dict[str, str]:
    """This process's environment with exactly these settings, named as in `app.settings`."""
    kept = {name: text for name, text in os.environ.items() if not name.startswith("QUIETCOUNT_")}
    return kept | {f"QUIETCOUNT_{name.upper()}": str(value) for name, value in settings.items()}


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def running(*arguments: str, log: Path, **settings: object) -> Iterator[subprocess.Popen[bytes]]:
    """`quietcount ARGUMENTS`, stopped with SIGTERM when the block ends."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            [*COMMAND, *arguments], env=environment(**settings), stdout=output, stderr=output
        )
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
        process.kill()
        process.wait()


@contextmanager
def running_server(
    *arguments: str,
    database_url: str | None = None,
    admin_key: str | None = None,
    **settings: object,
) -> Iterator[Server]:
    """A server that is ready. Without `database_url` it gets a SQLite file that goes with it."""
    with tempfile.TemporaryDirectory() as folder:
        database_url = database_url or f"sqlite:///{folder}/quietcount.db"
        admin_key = admin_key or secrets.token_hex(16)
        port, log = free_port(), Path(folder, "server.log")
        url = f"http://127.0.0.1:{port}"
        settings |= {"database_url": database_url, "admin_key": admin_key}
        headers = {"Authorization": f"Bearer {admin_key}"}
        with (
            running("serve", "--port", str(port), *arguments, log=log, **settings) as process,
            httpx.Client(base_url=url, headers=headers, timeout=660, trust_env=False) as client,
        ):
            _wait_until_ready(client, process, log)
            yield Server(url, admin_key, database_url, client, process, log)


def family(process_id: int) -> list[int]:
    """A process and its descendants. Like `proportional_bytes`, it needs Linux."""
    found = [process_id]
    with suppress(OSError):
        for listing in Path(f"/proc/{process_id}").glob("task/*/children"):
            with suppress(OSError):  # a thread may end meanwhile
                for child in listing.read_text().split():
                    found += family(int(child))
    return found


def proportional_bytes(process_id: int) -> int:
    """A process's memory, with each shared page divided among those that share it: its PSS."""
    with suppress(OSError, IndexError):
        totals = Path(f"/proc/{process_id}/smaps_rollup").read_text()
        return 1024 * int(totals.split("Pss:")[1].split()[0])
    return 0


def _wait_until_ready(client: httpx.Client, process: subprocess.Popen[bytes], log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if client.get("/readyz").is_success:
                return
        time.sleep(0.05)
    raise RuntimeError(f"the server did not start:\n{log.read_text()}")
