"""Places where a test can hold a process still, so as to kill or pause it exactly there.

A trap is a file named after its point. The first process to reach the point takes the file, and
stands still until the test removes it. Every passing of a point is written to a journal.
"""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

_PATIENCE_SECONDS = 120


def until(check, awaited):
    """The first true result of `check`. The limit only keeps a broken test from hanging."""
    started = time.monotonic()
    while not (result := check()):
        waited = time.monotonic() - started
        assert waited < _PATIENCE_SECONDS, f"gave up waiting for {awaited}"
        time.sleep(min(0.005 + waited / 20, 0.2))
    return result


class Traps:
    def __init__(self, folder):
        self._folder = Path(folder)
        self._journal = self._folder / "journal"

    def set(self, point):
        (self._folder / point).touch()

    def caught(self, point):
        """The id of the process that is held at the point, once there is one."""
        (held,) = until(lambda: list(self._folder.glob(f"{point}.*")), f"a process at {point!r}")
        return int(held.suffix[1:])

    def await_death(self, point):
        """Returns once the process that is held at the point has died."""

        def is_unlocked():
            with suppress(BlockingIOError), next(self._folder.glob(f"{point}.*")).open() as trap:
                fcntl.flock(trap, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True

        until(is_unlocked, f"the death of the process at {point!r}")

    def release(self, point):
        """Lets go of whoever is held there now, and not of whoever comes next."""
        for held in list(self._folder.glob(f"{point}.*")):
            held.unlink()

    def passings(self, point):
        return self._journal.read_text().splitlines().count(point) if self._journal.exists() else 0

    def reach(self, point):
        """Called in the product's processes."""
        with self._journal.open("a") as journal:
            journal.write(f"{point}\n")
        held = self._folder / f"{point}.{os.getpid()}"
        with suppress(FileNotFoundError), (self._folder / point).open() as trap:
            fcntl.flock(trap, fcntl.LOCK_EX)  # which the kernel lifts when this process dies
            (self._folder / point).rename(held)
            while held.exists():
                time.sleep(0.01)
