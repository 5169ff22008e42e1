"""Warm child processes, so that a job can be timed out and cannot stall requests."""

import os
import subprocess
import sys
import threading
from collections import defaultdict
from contextlib import suppress
from typing import Literal, TypeAlias, cast

from app.jobs.queue import Kind
from app.settings import Settings

Outcome: TypeAlias = Literal["done", "crashed", "timed_out", "outage", "interrupted"]

_START_SECONDS = 300
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class _Child:
    def __init__(self, settings: Settings, kind: Kind):
        # A fresh interpreter and not a fork, so that no two share the state of a random source.
        # -P keeps a folder named `app` in the working directory from replacing this package.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.worker.child", kind],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | (_ONE_THREAD if kind == "forecast" else {}),
            text=True,
        )
        self._is_warm = False
        self._overran = False
        self._send(settings.model_dump_json(exclude={"admin_key"}))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def run(self, job_id: str, seconds: float) -> Outcome:
        # Starting up is not the job's time.
        self._is_warm = self._is_warm or self._receive(_START_SECONDS) == "warm"
        self._send(job_id)
        reply = self._receive(seconds)
        if reply and not self._overran:
            return cast(Outcome, reply)
        self.close()
        return cast(Outcome, reply) or ("timed_out" if self._overran else "crashed")

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        with suppress(BrokenPipeError), self._process:
            self.kill()

    def _send(self, line: str) -> None:
        with suppress(BrokenPipeError):  # the silence that follows tells of the death
            print(line, file=self._process.stdin, flush=True)

    def _receive(self, seconds: float) -> str:
        """The child's next line, or "" if it died or was killed for taking too long."""
        assert self._process.stdout is not None
        deadline = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self._overrun)
        deadline.start()
        try:
            return self._process.stdout.readline().strip()
        finally:
            deadline.cancel()

    def _overrun(self) -> None:
        self._overran = True
        self.kill()


class Children:
    """Starts as many children as there are jobs at once, and keeps them for the next jobs."""

    def __init__(self, settings: Settings):
        self._settings = settings
        self._idle: defaultdict[Kind, list[_Child]] = defaultdict(list)
        self._busy: set[_Child] = set()
        self._lock = threading.Lock()
        self._is_closed = False

    def warm(self, kind: Kind) -> None:
        with self._lock:
            if not self._idle[kind] and not self._is_closed:
                self._idle[kind].append(_Child(self._settings, kind))

    def run(self, kind: Kind, job_id: str) -> Outcome:
        with self._lock:
            if self._is_closed:
                return "interrupted"
            child = self._take(kind)
            self._busy.add(child)
        outcome = child.run(job_id, self._settings.job_timeout_seconds)
        with self._lock:
            self._busy.remove(child)
            if self._is_closed:
                child.close()
                return "done" if outcome == "done" else "interrupted"
            self._idle[kind].append(child if child.is_alive else _Child(self._settings, kind))
        return outcome

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for child in self._busy:
                child.kill()
            for idle in self._idle.values():
                while idle:
                    idle.pop().close()

    def _take(self, kind: Kind) -> _Child:
        while self._idle[kind]:
            child = self._idle[kind].pop()
            if child.is_alive:
                return child
            child.close()
        return _Child(self._settings, kind)
