"""Hands files to reader processes, which start on demand. One stays warm for a while."""

import os
from collections.abc import Callable, Iterable
from typing import TypeVar

from app.system.processes.asking import CappedChildren
from app.system.processes.pool import Died, TimedOut
from app.web.errors import TooLarge

T = TypeVar("T")

_ENVIRONMENT = {
    **{name: value for name, value in os.environ.items() if not name.startswith("QUIETCOUNT_")},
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
    environment = tuple(_ENVIRONMENT.items())
    readers = CappedChildren("app.features.uploads.reader", memory_bytes, idle_seconds, environment)
    try:
        outcome: T = readers.ask(work, chunks, seconds)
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
    return outcome
