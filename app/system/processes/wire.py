"""What passes between a parent and its child.

A request is a pickled message, then any data in chunks, each after its length, then a length of 0.
A reply is one pickled value.
"""

import io
import pickle
import struct
from collections.abc import Iterable
from typing import IO, Any

Data = bytes | bytearray

_LENGTH = struct.Struct("<Q")


def send(stream: IO[bytes], message: object, chunks: Iterable[Data]) -> None:
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    for chunk in filter(None, chunks):
        stream.write(_LENGTH.pack(len(chunk)))
        stream.write(chunk)
    stream.write(_LENGTH.pack(0))
    stream.flush()


def receive(stream: IO[bytes]) -> tuple[Any, bytes]:
    message, buffer = pickle.load(stream), io.BytesIO()
    while len(prefix := stream.read(_LENGTH.size)) == _LENGTH.size:
        (size,) = _LENGTH.unpack(prefix)
        if not size:
            return message, buffer.getvalue()
        buffer.write(stream.read(size))
    raise EOFError
