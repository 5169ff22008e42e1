"""Hands files to reader processes, which start on demand. One stays warm for a while."""

import atexit
import os
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import TypeVar

from app.system.processes.pool import Child, Died, Pool, TimedOut
from app.web.errors import TooLarge

T = TypeVar("T")

_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Huge pages spare a large file tens of thousands of page faults.
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    # Every thread reserves memory, which counts against the cap.
    "POLARS_MAX_THREADS": str(min(os.cpu_count() or 1, 8)),
    # Past this budget polars would spill rows to temporary files.
    "POLARS_OOC_MEMORY_BUDGET_MB": str(1 << 30),
}


def read_apart(
    work: Callable[[bytes], T],
    chunks: Iterable[bytes],
    memory_bytes: int,
    seconds: float,
    idle_seconds: float,
) -> T:
    """`work` on the joined chunks, in a process with a cap on its memory and time. Blocks."""
    try:
        with _pool(memory_bytes, idle_seconds).borrow() as reader:
            reader.send(work, chunks)
            outcome = reader.receive(seconds)
    except TimedOut:
        raise TooLarge(
            f"Reading the file took more than the limit of {seconds:g} seconds. Send "
            "fewer rows or columns, or send it as plain CSV, which is quickest."
        ) from None
    except Died:
        raise TooLarge(
            f"The file could not be read within the limit of {memory_bytes:,} bytes of "
            "memory. It is too large or damaged. Send fewer rows or columns, as plain CSV."
        ) from None
    if isinstance(outcome, Exception):
        raise outcome
    return outcome  # type: ignore[no-any-return]


@cache
def _pool(memory_bytes: int, idle_seconds: float) -> Pool:
    pool = Pool(partial(_start, memory_bytes), idle_seconds, max_idle=1)
    atexit.register(pool.close)
    return pool


def _start(memory_bytes: int) -> Child:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("QUIETCOUNT_")}
    return Child(
        "app.features.uploads.reader",
        inherited | _ENVIRONMENT,
        memory_bytes=memory_bytes,
        is_silent=True,  # a parser's last words could quote a cell
    )
