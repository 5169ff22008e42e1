"""One question to a child process that has a cap on its memory and a time limit."""

import atexit
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from app.system.processes.pool import Child, Pool
from app.system.processes.wire import Data

_INHERITED = ("PATH", "PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH", "LANG")


@dataclass(frozen=True)
class CappedChildren:
    """Those that run `serve(parent)` of a module. Equal descriptions share their processes.

    The first starts when it is first asked. None is told where the service's database is, and none
    can write to the log, since its last words could quote what it was sent.
    """

    module: str
    memory_bytes: int
    idle_seconds: float
    environment: tuple[tuple[str, str], ...] = ()
    max_idle: int = 1

    def ask(self, message: object, chunks: Iterable[Data], seconds: float) -> Any:
        """Blocks for the reply, and raises it if it is an exception. Or `TimedOut`, or `Died`."""
        with _pool(self).borrow() as child:
            child.send(message, chunks)
            reply = child.receive(seconds)
        if isinstance(reply, Exception):
            raise reply
        return reply


@cache
def _pool(children: CappedChildren) -> Pool:
    pool = Pool(partial(_start, children), children.idle_seconds, children.max_idle)
    atexit.register(pool.close)
    return pool


def _start(children: CappedChildren) -> Child:
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    environment |= {"OPENBLAS_NUM_THREADS": "1", **dict(children.environment)}
    return Child(children.module, environment, memory_bytes=children.memory_bytes, is_silent=True)
