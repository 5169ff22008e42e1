"""The memory of a process that runs for months."""

import ctypes
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager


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


def trim_until(stopping: threading.Event, interval_seconds: float) -> None:
    """Keep handing freed memory back to the system. glibc holds on to all but a heap's end."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while trim is not None and not stopping.wait(interval_seconds):
        trim(0)
