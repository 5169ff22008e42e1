"""The parent's side: starting children, asking them with a time limit, and keeping them warm."""

import mmap
import pickle
import select
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from app.system.processes import wire

_PIPE_BYTES = 1 << 20
_LONGEST_POLL_MILLISECONDS = 2**31 - 1  # 24 days
_LOOKS_PER_IDLE_TIME = 10
START_SECONDS = 300


class Died(Exception):
    """The child ended before it replied."""


class TimedOut(Exception):
    """The child did not reply in time."""


class Closed(Exception):
    """The pool lends no more children."""


class Child:
    """Runs `serve(parent)` of a module. A `memory_bytes` of 0 sets no cap."""

    def __init__(
        self,
        module: str,
        environment: Mapping[str, str],
        *,
        memory_bytes: int = 0,
        niceness: int = 0,
        is_silent: bool = False,
    ):
        import fcntl  # Windows has none, and imports this module for commands with no children

        # A fresh interpreter and not a fork, so that no two share the state of a random source.
        # -P keeps a folder named `app` in the working directory from replacing this package.
        arguments = [module, str(memory_bytes), str(niceness)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.system.processes.child", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if is_silent else None,
            env=environment,
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        for pipe in (self._input, self._output):
            with suppress(AttributeError, OSError):  # only Linux can widen a pipe
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._memory_bytes = memory_bytes
        self.is_new = True
        self.since = time.monotonic()  # when it was last lent or given back

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    @property
    def is_worn(self) -> bool:
        """Whether it keeps so much freed memory that the next request might not fit its cap."""
        with suppress(OSError):  # only Linux says
            pages = Path(f"/proc/{self._process.pid}/statm").read_text().split()[5]
            return 0 < self._memory_bytes < 3 * int(pages) * mmap.PAGESIZE
        return False

    def send(self, message: object, chunks: Iterable[wire.Data] = ()) -> None:
        with suppress(BrokenPipeError):  # the silence that follows tells of the death
            wire.send(self._input, message, chunks)

    def wait(self, seconds: float) -> None:
        """Until it has replied or ended. The reply is left to be received."""
        replies = select.poll()
        replies.register(self._output, select.POLLIN)
        if not replies.poll(min(1000 * seconds, _LONGEST_POLL_MILLISECONDS)):
            raise TimedOut

    def receive(self, seconds: float) -> Any:
        self.wait(seconds)
        self.is_new = False
        try:
            return pickle.load(self._output)
        except (EOFError, pickle.UnpicklingError):
            raise Died from None

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        with suppress(OSError), self._process:
            self.kill()


class Pool:
    """Starts as many children as are wanted at once, and keeps up to `max_idle` for later.

    A child that has been used is ended after `idle_seconds` without work. Only that gives back all
    the memory that it took.
    """

    def __init__(
        self, start: Callable[[], Child], idle_seconds: float, max_idle: int = sys.maxsize
    ):
        self._start = start
        self._idle_seconds = idle_seconds
        self._max_idle = max_idle
        self._idle: list[Child] = []
        self._busy: set[Child] = set()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._keeps_spare = False
        threading.Thread(target=self._tend, daemon=True).start()

    @property
    def is_closed(self) -> bool:
        return self._closed.is_set()

    def keep_spare(self) -> None:
        """Have a child ready from now on, so that no request waits for its imports.

        Such children must say when they have started, in a reply that their first user receives.
        """
        self._keeps_spare = True
        with suppress(Closed), self.borrow():
            pass

    def borrow(self) -> AbstractContextManager[Child]:
        """A child that is ended if the block raises, since a reply may then be outstanding."""
        return self._lend(self._take)

    def retire(self, before: float) -> None:
        """End the used children that have been idle since before that monotonic time."""

        def is_due(child: Child) -> bool:
            return not child.is_alive or (not child.is_new and child.since < before)

        with self._lock:
            # A busy child will soon be free again, unless it has been busy for as long.
            is_back_soon = any(child.since >= before for child in self._busy)
            has_spare = is_back_soon or not all(map(is_due, self._idle))
        if self._keeps_spare and not has_spare:
            # The old ones take requests until this one can.
            with suppress(Closed, TimedOut, OSError), self._lend(self._start) as spare:
                spare.wait(START_SECONDS)
        with self._lock:
            for child in list(filter(is_due, self._idle)):
                self._idle.remove(child)
                child.close()

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            for child in self._busy:
                child.kill()
            while self._idle:
                self._idle.pop().close()

    def _tend(self) -> None:
        while not self._closed.wait(self._idle_seconds / _LOOKS_PER_IDLE_TIME):
            self.retire(time.monotonic() - self._idle_seconds)

    @contextmanager
    def _lend(self, get: Callable[[], Child]) -> Iterator[Child]:
        with self._lock:
            if self.is_closed:
                raise Closed
            self._busy.add(child := get())
            child.since = time.monotonic()
        is_sound = False
        try:
            yield child
            is_sound = True
        finally:
            with self._lock:
                self._busy.remove(child)
                if is_kept := is_sound and not self.is_closed and len(self._idle) < self._max_idle:
                    child.since = time.monotonic()
                    self._idle.append(child)
            if not is_kept:
                child.close()

    def _take(self) -> Child:
        while self._idle:
            child = self._idle.pop()
            if child.is_alive and not child.is_worn:
                return child
            child.close()
        return self._start()
