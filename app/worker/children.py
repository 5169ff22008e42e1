"""Runs jobs in warm child processes, so that one can be timed out and cannot stall requests."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Literal, TypeAlias

from app.settings import Settings
from app.store.queue import Kind
from app.system.processes.pool import START_SECONDS, Child, Closed, Died, Pool, TimedOut

Outcome: TypeAlias = Literal["done", "crashed", "timed_out", "outage", "interrupted"]

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_FORECAST_NICENESS = 10


class Children:
    """Plans and releases share a pool, so that one spare child serves whichever comes first.

    Forecasts have their own, since a process cannot take back the priority that it gave up.
    """

    def __init__(self, settings: Settings):
        self._seconds = settings.job_timeout_seconds
        idle_seconds = settings.child_idle_seconds
        self._urgent = Pool(partial(_start, settings), idle_seconds)
        self._forecasts = Pool(
            partial(_start, settings, _ONE_THREAD, _FORECAST_NICENESS), idle_seconds
        )

    def warm(self) -> None:
        self._urgent.keep_spare()

    def run(self, kind: Kind, job_id: str) -> Outcome:
        pool = self._forecasts if kind == "forecast" else self._urgent
        outcome: Outcome
        try:
            with pool.borrow() as child:
                if child.is_new:
                    child.receive(START_SECONDS)  # starting up is not the job's time
                child.send((kind, job_id))
                outcome = child.receive(self._seconds)
        except (Closed, Died, TimedOut) as error:
            outcome = "timed_out" if isinstance(error, TimedOut) else "crashed"
        return "interrupted" if pool.is_closed and outcome != "done" else outcome

    def close(self) -> None:
        self._urgent.close()
        self._forecasts.close()


def _start(
    settings: Settings, variables: Mapping[str, str] | None = None, niceness: int = 0
) -> Child:
    child = Child("app.worker.child", {**os.environ, **(variables or {})}, niceness=niceness)
    child.send(settings.model_dump_json(exclude={"admin_key"}))
    return child
