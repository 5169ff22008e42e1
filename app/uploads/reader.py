"""The process that reads files: `python -m app.uploads.reader MEMORY_BYTES`.

Files are parsed by native code, and a hostile one may exhaust the memory or crash the parser. Here
that costs one upload, and not the server.
"""

import gc
import importlib
import os
import pickle
import resource
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress

from app.core.errors import Refusal
from app.uploads import wire


def main(memory_bytes: int) -> None:
    # A signal to the whole group is for the server. This process ends when its input closes.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core file would hold the rows
    with suppress(ValueError):  # a lower cap is in force already
        resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes, memory_bytes))
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a parser prints must not be taken for a reply
    importlib.import_module("app.ingest")  # slow, so done before the first file arrives
    gc.freeze()
    with suppress(EOFError):
        while True:
            pickle.dump(_outcome(*wire.receive(sys.stdin.buffer)), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
            gc.collect()  # so that no cell outlasts its upload in a cache


def _outcome(work: Callable[[bytes], object], data: bytes) -> object:
    try:
        return work(data)
    except Refusal as refusal:
        return refusal
    except MemoryError:
        os.abort()  # as native code does
    except BaseException as error:
        frames = "".join(traceback.format_tb(error.__traceback__))
        return wire.ReaderFailure(f"{type(error).__name__}\n{frames}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
