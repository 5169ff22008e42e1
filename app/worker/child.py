"""The process that does the maths: `python -m app.worker.child KIND`.

It reads its settings and then job ids from standard input, a line each, and answers each id with
one word. It reads and writes the database itself, so neither rows nor large arrays pass through
its parent. It ends the moment that its input closes, so it never outlives its parent.
"""

import logging
import os
import queue
import signal
import sys
import threading
from typing import Any, TextIO

_FORECAST_NICENESS = 10


def main(kind: Any) -> None:
    # A signal to the whole group is for the parent, which lets the running job finish.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if kind == "forecast" and hasattr(os, "nice"):
        os.nice(_FORECAST_NICENESS)
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a solver prints must not be taken for a reply
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(lines,), daemon=True).start()
    _serve(kind, lines, replies)


def _listen(lines: queue.SimpleQueue[str]) -> None:
    for line in sys.stdin:
        lines.put(line.rstrip("\n"))
    os._exit(0)


def _serve(kind: Any, lines: queue.SimpleQueue[str], replies: TextIO) -> None:
    # These take seconds, during which signals and the parent's end must already be handled.
    from app import logs
    from app.backend import Backend
    from app.database.connection import is_outage
    from app.settings import Settings
    from app.worker.jobs import JobRunner

    settings = Settings.model_validate_json(lines.get())
    logs.configure(settings.log_level)
    runner = JobRunner(Backend(settings))
    print("warm", file=replies)
    while True:
        job_id = lines.get()
        try:
            runner.run(kind, job_id)
            outcome = "done"
        except Exception as error:
            logging.getLogger("app.worker.child").exception(
                "job raised", extra=logs.fields(kind=kind, job_id=job_id)
            )
            outcome = "outage" if is_outage(error) else "crashed"
        print(outcome, file=replies)


if __name__ == "__main__":
    main(sys.argv[1])
