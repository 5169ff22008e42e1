"""The memory of a process that runs for months."""

import ctypes
import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from app.system import logs

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MAPPED_BYTES = 4 << 20
"""From this size NumPy asks for huge pages, and a part of the heap would remember that."""
_KEPT_BYTES = 64 << 20


@contextmanager
def kept_for_good() -> Iterator[None]:
    """Hide from the collector what exists when the block ends, and collect nothing until then.

    Modules are never garbage. Searching them takes a seventh of a start, and afterwards adds a
    tenth of a second to whichever request meets a full collection.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def trim() -> None:
    """Hand freed memory back to the system. glibc holds on to all but a heap's end."""
    _call_allocator("malloc_trim", 0)


@contextmanager
def handed_back() -> Iterator[None]:
    """Trim when the block ends. An error would hold the locals of every call that it has left."""
    try:
        yield
    except BaseException as error:
        logs.drop_frames(error)
        raise
    finally:
        trim()


def trim_until(stopping: threading.Event, interval_seconds: float) -> None:
    while not stopping.wait(interval_seconds):
        trim()


def fix_thresholds() -> None:
    """Stop glibc from adapting to the largest block freed, which speeds up all later work."""
    _call_allocator("mallopt", _M_MMAP_THRESHOLD, _MAPPED_BYTES)
    _call_allocator("mallopt", _M_TRIM_THRESHOLD, _KEPT_BYTES)


def _call_allocator(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
