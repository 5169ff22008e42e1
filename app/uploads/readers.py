"""Hands files to reader processes, and keeps one of them warm."""

import atexit
import fcntl
import mmap
import os
import pickle
import select
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from app.errors import TooLarge
from app.uploads import wire

T = TypeVar("T")

_PIPE_BYTES = 1 << 20
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Huge pages spare a large file tens of thousands of page faults.
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    # Every thread reserves memory, which counts against the cap.
    "POLARS_MAX_THREADS": str(min(os.cpu_count() or 1, 8)),
    # Past this budget polars would spill rows to temporary files.
    "POLARS_OOC_MEMORY_BUDGET_MB": str(1 << 30),
}

_lock = threading.Lock()
_idle: dict[int, "_Reader"] = {}


class _Reader:
    def __init__(self, memory_bytes: int):
        self._memory_bytes = memory_bytes
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("QUIETCOUNT_")}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.uploads.reader", str(memory_bytes)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # a parser's last words could quote a cell
            env=inherited | _ENVIRONMENT,
        )
        assert self.process.stdin and self.process.stdout
        self._input, self._output = self.process.stdin, self.process.stdout
        for pipe in (self._input, self._output):
            with suppress(AttributeError, OSError):  # only Linux can widen a pipe
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def ask(
        self, work: Callable[[bytes], object], chunks: Iterable[bytes], seconds: float
    ) -> object:
        try:
            wire.send(self._input, work, chunks)
            replies = select.poll()
            replies.register(self._output, select.POLLIN)
            if not replies.poll(1000 * seconds):
                raise TooLarge(
                    f"Reading the file took more than the limit of {seconds:g} seconds. Send "
                    "fewer rows or columns, or send it as plain CSV, which is quickest."
                )
            return pickle.load(self._output)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            raise TooLarge(
                f"The file could not be read within the limit of {self._memory_bytes:,} bytes of "
                "memory. It is too large or damaged. Send fewer rows or columns, as plain CSV."
            ) from None

    def is_worn(self) -> bool:
        """Whether it has ended, or keeps so much freed memory that a file might not fit."""
        reserved_bytes = 0
        with suppress(OSError):  # only Linux says
            pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[5]
            reserved_bytes = int(pages) * mmap.PAGESIZE
        return self.process.poll() is not None or 3 * reserved_bytes > self._memory_bytes

    def end(self) -> None:
        self.process.kill()
        for pipe in (self._input, self._output):
            with suppress(OSError):
                pipe.close()
        self.process.wait()


def read_apart(
    work: Callable[[bytes], T], chunks: Iterable[bytes], memory_bytes: int, seconds: float
) -> T:
    """`work` on the joined chunks, in a process with a cap on its memory and time. Blocks."""
    reader = _take(memory_bytes)
    try:
        outcome = reader.ask(work, chunks, seconds)
    except BaseException:
        reader.end()
        raise
    _keep(memory_bytes, reader)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome  # type: ignore[return-value]


def warm(memory_bytes: int) -> None:
    """Start a reader now, so that the first upload does not wait for its imports."""
    _keep(memory_bytes, _take(memory_bytes))


def _keep(memory_bytes: int, reader: _Reader) -> None:
    with _lock:
        is_kept = _idle.setdefault(memory_bytes, reader) is reader
    if not is_kept:
        reader.end()


def _take(memory_bytes: int) -> _Reader:
    with _lock:
        reader = _idle.pop(memory_bytes, None)
    if reader is not None and reader.is_worn():
        reader.end()
        reader = None
    return reader or _Reader(memory_bytes)


@atexit.register
def _end_idle() -> None:
    while _idle:
        _idle.popitem()[1].end()
