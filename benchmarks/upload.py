"""How long an upload takes, as a multiple of `polars.read_csv` on the same file.

    python -m benchmarks.upload [--rows 5000000] [--repeats 3]

An upload is timed from its first byte to the reply, through a real server on loopback, so it
includes the transfer and the commit. Memory is the peak of the reader plus the growth of the
server's peak, and needs Linux.
"""

import argparse
import io
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import polars as pl
from rich.console import Console
from rich.table import Table

from benchmarks.server import Server, family, running_server

Declared = list[dict[str, Any]]
_CHUNK_BYTES = 1 << 20


def mixed(rows: int, random: np.random.Generator) -> tuple[pl.DataFrame, Declared]:
    """One column of each type, with missing values among the numbers."""
    teams = ["sales", "support", "engineering", "legal"]
    salary = random.uniform(0, 200_000, rows).round(2)
    frame = pl.DataFrame(
        {
            "team": pl.Series(teams).gather(random.integers(0, len(teams), rows)),
            "age": random.integers(18, 71, rows),
            "salary": pl.Series(np.where(random.random(rows) < 0.05, np.nan, salary)).fill_nan(
                None
            ),
            "joined": pl.Series(random.integers(18_262, 20_454, rows)).cast(pl.Date),
            "remote": random.random(rows) < 0.3,
        }
    )
    return frame, [
        {"name": "team", "type": "category", "values": teams},
        {"name": "age", "type": "integer", "min": 18, "max": 70},
        {"name": "salary", "type": "number", "min": 0, "max": 2e5, "bins": 20, "nullable": True},
        {
            "name": "joined",
            "type": "date",
            "min": "2020-01-01",
            "max": "2025-12-31",
            "unit": "month",
        },
        {"name": "remote", "type": "boolean"},
    ]


def codes(rows: int, random: np.random.Generator) -> tuple[pl.DataFrame, Declared]:
    """Ten columns of small integers, which polars reads fastest."""
    sizes = {f"q{i}": size for i, size in enumerate((2, 2, 5, 5, 7, 9, 16, 42, 85, 100))}
    frame = pl.DataFrame({name: random.integers(0, size, rows) for name, size in sizes.items()})
    return frame, [{"name": n, "type": "integer", "min": 0, "max": s - 1} for n, s in sizes.items()]


def quoted(rows: int, random: np.random.Generator) -> tuple[pl.DataFrame, Declared]:
    """The mixed table with an undeclared id, and a category whose values need quotes."""
    frame, columns = mixed(rows, random)
    cities = ["Paris, TX", "Zürich", 'The "Big" Apple']
    city = pl.Series("city", cities).gather(random.integers(0, len(cities), rows))
    frame = frame.with_columns(city).with_row_index("id")
    return frame, [*columns, {"name": "city", "type": "category", "values": cities}]


@dataclass(frozen=True)
class Result:
    file_bytes: int
    polars_seconds: float
    upload_seconds: float
    memory_bytes: int
    slowest_other_seconds: float


def measure(frame: pl.DataFrame, columns: Declared, repeats: int) -> Result:
    buffer = io.BytesIO()
    frame.write_csv(buffer)
    data = buffer.getvalue()
    with running_server("--no-worker") as server:
        budget = {"epsilon": 1, "delta": 1e-9}
        body = {"name": "bench", "max_rows": frame.height, "budget": budget, "columns": columns}
        dataset = server.client.post("/v1/datasets", json=body).raise_for_status().json()

        def upload(content: bytes) -> int:
            chunks = (content[i : i + _CHUNK_BYTES] for i in range(0, len(content), _CHUNK_BYTES))
            reply = server.client.put(f"/v1/datasets/{dataset['id']}/rows", content=chunks)
            return int(reply.raise_for_status().json()["rows"])

        upload(frame.head(1).write_csv().encode())
        before = _peak_bytes(server.process.pid)
        with _watching(server) as (peaks, waits):
            assert upload(data) == frame.height
        memory = max(peaks) + _peak_bytes(server.process.pid) - before
        pairs = [
            (_timed(lambda: pl.read_csv(data)), _timed(lambda: upload(data)))
            for _ in range(repeats)
        ]
    polars_seconds, upload_seconds = map(min, zip(*pairs, strict=True))
    return Result(len(data), polars_seconds, upload_seconds, memory, max(waits))


def _timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@contextmanager
def _watching(server: Server) -> Iterator[tuple[list[int], list[float]]]:
    """Samples the readers' peak memory, and how long another request takes meanwhile."""
    peaks, waits, done = [0], [0.0], threading.Event()
    headers = server.client.headers

    def watch() -> None:
        with httpx.Client(base_url=server.url, headers=headers, trust_env=False) as client:
            while not done.wait(0.005):
                peaks.extend(map(_peak_bytes, family(server.process.pid)[1:]))
                start = time.perf_counter()
                client.get("/v1/datasets", timeout=60).raise_for_status()
                waits.append(time.perf_counter() - start)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks, waits
    finally:
        done.set()
        watcher.join()


def _peak_bytes(pid: int) -> int:
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def main() -> None:
    parser = argparse.ArgumentParser(description="Time uploads against polars.read_csv.")
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    table = Table("table", "rows", "MB", "polars s", "upload s", "ratio", "peak MB", "other ms")
    results = []
    rows = arguments.rows
    for make, size in ((mixed, rows // 10), (mixed, rows), (codes, rows), (quoted, rows)):
        result = measure(*make(size, np.random.default_rng(0)), arguments.repeats)
        results.append(result)
        table.add_row(
            make.__name__,
            f"{size:,}",
            f"{result.file_bytes / 1e6:.0f}",
            f"{result.polars_seconds:.2f}",
            f"{result.upload_seconds:.2f}",
            f"{result.upload_seconds / result.polars_seconds:.1f}",
            f"{result.memory_bytes / 1e6:.0f}",
            f"{result.slowest_other_seconds * 1000:.0f}",
        )
    small, large = results[:2]
    console = Console(width=100)
    console.print(table)
    console.print("'other ms' is the slowest request made meanwhile.")
    console.print(
        f"Ten times the rows: {large.upload_seconds / small.upload_seconds:.1f} times the time and "
        f"{large.memory_bytes / max(small.memory_bytes, 1):.1f} times the memory."
    )


if __name__ == "__main__":
    main()
