"""The processes that run outer queries. Each has a memory cap, and is killed if it is slow."""

import threading

from app.core.errors import Refusal
from app.core.results import engine
from app.system.processes.asking import CappedChildren
from app.system.processes.child import Parent
from app.system.processes.pool import Died, TimedOut
from app.web.errors import Unavailable

MEMORY_BYTES = 1 << 30
SECONDS = 20
_AT_ONCE = 2
_WAIT_SECONDS = 15
_ENVIRONMENT = (("TZ", "UTC"),)

_turns = threading.Semaphore(_AT_ONCE)


def run(idle_seconds: float, job: engine.OuterQuery) -> list[engine.Field]:
    # Whoever waits holds one of the server's threads, so nobody waits for long.
    if not _turns.acquire(timeout=_WAIT_SECONDS):
        raise Unavailable("Other statements are taking long. Try again.", retry_seconds=SECONDS)
    engines = CappedChildren(__name__, MEMORY_BYTES, idle_seconds, _ENVIRONMENT, max_idle=_AT_ONCE)
    try:
        fields: list[engine.Field] = engines.ask(job, (), SECONDS)
    except TimedOut:
        raise engine.too_large(f"takes more than {SECONDS} seconds") from None
    except Died:
        raise engine.too_large("takes too much memory") from None
    finally:
        _turns.release()
    return fields


def serve(parent: Parent) -> None:
    while True:
        try:
            parent.reply(engine.run(parent.receive()[0]))
        except Refusal as refusal:
            parent.reply(refusal)
