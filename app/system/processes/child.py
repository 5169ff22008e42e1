"""The child's side: `python -m app.system.processes.child MODULE MEMORY_BYTES NICENESS`.

It takes its limits, and only then imports MODULE, which may take seconds, and calls its
`serve(parent)`. It ends the moment that its input closes, so it never outlives its parent.
"""

import importlib
import os
import pickle
import queue
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

from app.system import memory
from app.system.processes import wire


class Parent:
    """Requests come on standard input, and replies go to what was standard output."""

    def __init__(self) -> None:
        self._replies = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # whatever a library prints must not be taken for a reply
        self._requests: queue.SimpleQueue[tuple[Any, bytes]] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def receive(self) -> tuple[Any, bytes]:
        """The next message, and the data that came with it."""
        return self._requests.get()

    def reply(self, value: object) -> None:
        pickle.dump(value, self._replies, pickle.HIGHEST_PROTOCOL)
        self._replies.flush()

    def _listen(self) -> None:
        try:
            while True:
                self._requests.put(wire.receive(sys.stdin.buffer))
        except EOFError:
            os._exit(0)
        finally:
            os._exit(1)  # such as for data that does not fit in the memory


def main(module: str, memory_bytes: str, niceness: str) -> None:
    import resource  # Windows has none, and imports this module for commands with no children

    # A signal to the whole group is for the parent, which lets running work finish.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core file would hold the rows
    if cap := int(memory_bytes):
        with suppress(ValueError):  # a lower cap is in force already
            resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    os.nice(int(niceness))
    parent = Parent()
    with memory.kept_for_good():
        serve = importlib.import_module(module).serve
    serve(parent)


if __name__ == "__main__":
    main(*sys.argv[1:])
