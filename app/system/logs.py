"""Logs as JSON lines on standard error, with nothing from a table or a key in them."""

import json
import logging
import sys
import traceback
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
_LEFT = "left_frames"


def fields(**values: object) -> dict[str, object]:
    """The `extra` of a log call, for values that should be members of the line."""
    return {"fields": values}


class JsonFormatter(logging.Formatter):
    """An exception's message can quote its input, so it is left out unless asked for."""

    def __init__(self, *, exception_messages: bool):
        super().__init__()
        self._exception_messages = exception_messages

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if (current := request_id.get()) is not None:
            line["request_id"] = current
        line.update(getattr(record, "fields", {}))
        if record.exc_info and (error := record.exc_info[1]) is not None:
            line["exception"] = type(error).__name__
            if self._exception_messages:
                line["exception_message"] = str(error)
            line["traceback"] = [
                f"{frame.filename}:{frame.lineno} {frame.name}"
                for frame in traceback.extract_tb(error.__traceback__) + vars(error).get(_LEFT, [])
            ]
        return json.dumps(line, default=str)


def drop_frames(error: BaseException) -> None:
    """Let go of the calls that an error and its causes have left, and keep their places for logs.

    Clearing a frame is not enough, since it would still hold its function's closure.
    """
    if (link := error.__traceback__) is None:
        return
    with suppress(MemoryError):
        vars(error)[_LEFT] = traceback.extract_tb(link)
    while link is not None:  # a `with` statement has its own reference to the chain
        link.tb_next, link = None, link.tb_next
    error.__traceback__ = None
    for cause in error.__cause__, error.__context__:
        if cause is not None:
            drop_frames(cause)


def always(logger: logging.Logger, message: str, extra: dict[str, object]) -> None:
    """Log a line that must not be lost, even in a process that has set up its own logging."""
    logger.info(message, extra=extra)
    if not any(isinstance(handler.formatter, JsonFormatter) for handler in logging.root.handlers):
        record = logger.makeRecord(logger.name, logging.INFO, "", 0, message, (), None, extra=extra)
        print(JsonFormatter(exception_messages=False).format(record), file=sys.stderr, flush=True)


def configure(level: str) -> None:
    """Send this process's logs, its libraries' too, through one JSON handler."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter(exception_messages=level == "debug"))
    # Libraries stay at warnings: below that some print URLs and statements.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("app").setLevel(level.upper())
    # DBOS installs a plain-text handler unless it finds one.
    logging.getLogger("dbos").addHandler(logging.NullHandler())
