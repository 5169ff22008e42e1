"""The process that reads files: `python -m app.uploads.reader MEMORY_BYTES`.

Files are parsed by native code, and a hostile one may exhaust the memory or crash the parser. Here
that costs one upload, and not the server. A request is a pickled function, then the file in chunks,
each after its length, then a length of 0. The reply is a pickled result or exception.
"""

import io
import os
import pickle
import resource
import signal
import struct
import sys
import traceback
from contextlib import suppress
from typing import BinaryIO

LENGTH = struct.Struct("<Q")


class ReaderFailure(Exception):
    """A bug in the reader. It says where, but not the message, which could quote a cell."""


def main(memory_bytes: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when its input closes
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core file would hold the rows
    with suppress(ValueError):  # a lower cap is in force already
        resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes, memory_bytes))
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    from app.core.errors import Refusal

    import app.ingest  # noqa: F401  # isort: skip  (slow, so done before the first file arrives)

    while True:
        outcome: object
        try:
            outcome = pickle.load(sys.stdin.buffer)(_receive(sys.stdin.buffer))
        except EOFError:
            return
        except Refusal as refusal:
            outcome = refusal.with_traceback(None)
        except MemoryError:
            os.abort()  # as native code does
        except BaseException as error:
            frames = "".join(traceback.format_tb(error.__traceback__))
            outcome = ReaderFailure(f"{type(error).__name__}\n{frames}")
        pickle.dump(outcome, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        del outcome


def _receive(stream: BinaryIO) -> bytes:
    buffer = io.BytesIO()
    while len(prefix := stream.read(LENGTH.size)) == LENGTH.size:
        (size,) = LENGTH.unpack(prefix)
        if not size:
            return buffer.getvalue()
        buffer.write(stream.read(size))
    raise EOFError


if __name__ == "__main__":
    main(int(sys.argv[1]))
