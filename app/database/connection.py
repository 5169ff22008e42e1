"""Short, explicit transactions on either database."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

_WAIT_SECONDS = 60
_CONNECT_SECONDS = 5
# A process that is paused inside a transaction must not hold a dataset's lock for long.
_IDLE_TRANSACTION_SECONDS = 15


def is_outage(error: BaseException) -> bool:
    """Whether `error` says that the database is away or busy, so that a retry may succeed."""
    if isinstance(error, sa.exc.DBAPIError) and error.connection_invalidated:
        return True
    return isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError | sa.exc.TimeoutError)


class Database:
    """A pool of connections. Never open one transaction inside another: the pool is finite."""

    def __init__(self, url: str, connections: int = 2):
        self.url = url
        self.is_sqlite = url.startswith("sqlite")
        self.engine = sa.create_engine(
            url,
            pool_size=connections,
            max_overflow=0,
            pool_timeout=_WAIT_SECONDS,
            pool_use_lifo=True,
            pool_pre_ping=not self.is_sqlite,
            hide_parameters=True,
            connect_args=(
                {"timeout": _WAIT_SECONDS}
                if self.is_sqlite
                else {"connect_timeout": _CONNECT_SECONDS}
            ),
        )
        self.writing_engine = self.engine.execution_options(writes=True)
        self._writer_turn: AbstractContextManager[object] = nullcontext()
        if self.is_sqlite:
            # SQLite's own waiting sleeps and polls, which starves some of many writers.
            self._writer_turn = threading.Lock()
            sa.event.listen(self.engine, "connect", _prepare_sqlite)
            sa.event.listen(self.engine, "begin", _begin_sqlite)
        else:
            sa.event.listen(self.engine, "connect", _prepare_postgres)

    @contextmanager
    def read(self, *, snapshot: bool = False) -> Iterator[Session]:
        """A transaction that changes nothing. With `snapshot`, it sees a single moment."""
        engine = self.engine
        if snapshot and not self.is_sqlite:
            engine = engine.execution_options(isolation_level="REPEATABLE READ")
        with Session(engine) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A transaction that commits when the block ends. On SQLite it is the only writer."""
        with (
            self._writer_turn,
            Session(self.writing_engine, expire_on_commit=False) as session,
            session.begin(),
        ):
            yield session

    def connect_directly(self) -> Any:
        """A driver's connection outside the pool, on which each statement sees the present."""
        arguments, options = self.engine.dialect.create_connect_args(self.engine.url)
        if not self.is_sqlite:
            options = {**options, "autocommit": True, "connect_timeout": _CONNECT_SECONDS}
        return self.engine.dialect.connect(*arguments, **options)

    def scrub(self) -> None:
        """Empty SQLite's write-ahead log, which still holds the pages of erased rows."""
        if not self.is_sqlite:
            return
        with self._writer_turn, self.engine.connect() as connection:
            driver = connection.connection.cursor()
            # A long reader defers this to the next scrub, rather than stopping every writer.
            driver.execute("PRAGMA busy_timeout = 1000")
            try:
                driver.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            finally:
                driver.execute(f"PRAGMA busy_timeout = {_WAIT_SECONDS * 1000}")
                driver.close()

    def close(self) -> None:
        self.engine.dispose()


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # `_begin_sqlite` says when a transaction starts
    for pragma in (
        "foreign_keys = ON",
        "synchronous = FULL",  # a charge must outlive a power cut
        "secure_delete = ON",
        f"journal_size_limit = {64 << 20}",
    ):
        connection.execute(f"PRAGMA {pragma}")


def _begin_sqlite(connection: sa.Connection) -> None:
    writes = connection.get_execution_options().get("writes", False)
    connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")


def _prepare_postgres(connection: Any, _: object) -> None:
    connection.execute(f"SET idle_in_transaction_session_timeout = '{_IDLE_TRANSACTION_SECONDS}s'")
    # The ledger reads its balances after taking a lock, and must see what came before the lock.
    connection.execute("SET default_transaction_isolation = 'read committed'")
    # A charge that a crash forgets would let its release be measured again. Any other level than
    # `off` waits for the disk, and stays as the operator chose it.
    connection.execute(
        "SELECT set_config('synchronous_commit', 'on', false) "
        "WHERE current_setting('synchronous_commit') = 'off'"
    )
    connection.commit()
