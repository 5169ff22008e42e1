"""The processes that run outer queries. Each has a cap on its memory, and is killed if it is slow.

The first starts when a statement first needs it. None is told where the service's database is.
"""

import atexit
import os
import threading
from functools import cache, partial

from app.core.errors import Refusal
from app.core.results import engine
from app.system.processes.child import Parent
from app.system.processes.pool import Child, Died, Pool, TimedOut
from app.web.errors import Unavailable

MEMORY_BYTES = 1 << 30
SECONDS = 20
_AT_ONCE = 2
_WAIT_SECONDS = 15
_INHERITED = ("PATH", "PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH", "LANG")

_turns = threading.Semaphore(_AT_ONCE)


def run(idle_seconds: float, job: engine.Job) -> list[engine.Field]:
    # Whoever waits holds one of the server's threads, so nobody waits for long.
    if not _turns.acquire(timeout=_WAIT_SECONDS):
        raise Unavailable("Other statements are taking long. Try again.", retry_seconds=SECONDS)
    try:
        with _pool(idle_seconds).borrow() as child:
            child.send(job)
            outcome: list[engine.Field] | Refusal = child.receive(SECONDS)
    except TimedOut:
        raise engine.too_large(f"takes more than {SECONDS} seconds") from None
    except Died:
        raise engine.too_large("takes too much memory") from None
    finally:
        _turns.release()
    if isinstance(outcome, Refusal):
        raise outcome
    return outcome


def serve(parent: Parent) -> None:
    while True:
        try:
            parent.reply(engine.run(parent.receive()[0]))
        except Refusal as refusal:
            parent.reply(refusal)


@cache
def _pool(idle_seconds: float) -> Pool:
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "TZ": "UTC"}
    # An engine's last words could quote the statement, whose values stay out of the logs.
    start = partial(Child, __name__, environment, memory_bytes=MEMORY_BYTES, is_silent=True)
    pool = Pool(start, idle_seconds)
    atexit.register(pool.close)
    return pool
