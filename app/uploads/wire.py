"""What passes between the server and a reader.

A request is a pickled function, then the file in chunks, each after its length, then a length of 0.
The reply is a pickled result or exception.
"""

import io
import pickle
import struct
from collections.abc import Callable, Iterable
from typing import IO

_LENGTH = struct.Struct("<Q")


class ReaderFailure(Exception):
    """A bug in the reader. It says where, but not the message, which could quote a cell."""


def send(stream: IO[bytes], work: Callable[[bytes], object], chunks: Iterable[bytes]) -> None:
    pickle.dump(work, stream, pickle.HIGHEST_PROTOCOL)
    for chunk in filter(None, chunks):
        stream.write(_LENGTH.pack(len(chunk)))
        stream.write(chunk)
    stream.write(_LENGTH.pack(0))
    stream.flush()


def receive(stream: IO[bytes]) -> tuple[Callable[[bytes], object], bytes]:
    work, buffer = pickle.load(stream), io.BytesIO()
    while len(prefix := stream.read(_LENGTH.size)) == _LENGTH.size:
        (size,) = _LENGTH.unpack(prefix)
        if not size:
            return work, buffer.getvalue()
        buffer.write(stream.read(size))
    raise EOFError
