"""The exceptions of PEP 249."""

from collections.abc import Iterator
from contextlib import contextmanager

from quietcount.errors import QuietcountError, Unreachable

_OPERATIONAL = {"unauthorized", "forbidden", "not_found", "rate_limited", "client_error"}


class Warning(Exception):
    pass


class Error(Exception):
    pass


class InterfaceError(Error):
    pass


class DatabaseError(Error):
    pass


class DataError(DatabaseError):
    pass


class OperationalError(DatabaseError):
    """The server, the key or the dataset is not to be had."""


class IntegrityError(DatabaseError):
    pass


class InternalError(DatabaseError):
    pass


class ProgrammingError(DatabaseError):
    """The statement was refused, or what has been released does not answer it."""


class NotSupportedError(DatabaseError):
    pass


@contextmanager
def translated() -> Iterator[None]:
    """The client's error, with its `code`, stays as `__cause__`."""
    try:
        yield
    except QuietcountError as error:
        if error.code == "date_out_of_range":
            raise DataError(str(error)) from error
        is_operational = isinstance(error, Unreachable) or error.code in _OPERATIONAL
        raise (OperationalError if is_operational else ProgrammingError)(str(error)) from error
