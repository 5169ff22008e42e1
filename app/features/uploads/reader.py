"""The process that reads files.

Files are parsed by native code, and a hostile one may exhaust the memory or crash the parser. Here
that costs one upload, and not the server.
"""

import gc
import importlib
import os
import traceback
from collections.abc import Callable

from app.core.errors import Refusal
from app.system import memory
from app.system.processes.child import Parent


class ReaderFailure(Exception):
    """A bug in the reader. It says where, but not the message, which could quote a cell."""


def serve(parent: Parent) -> None:
    with memory.kept_for_good():  # slow, so done while the first file arrives
        importlib.import_module("app.ingest.draft")
        importlib.import_module("app.ingest.reading")
    while True:
        parent.reply(_outcome(*parent.receive()))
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
        return ReaderFailure(f"{type(error).__name__}\n{frames}")
