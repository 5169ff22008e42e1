"""Short, explicit transactions on either database."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.store import sqlite

_WAIT_SECONDS = 60
_SETUP_LOCK = 0x7163_6E74


def is_outage(error: BaseException) -> bool:
    """Whether `error` says that the database is away or busy, so that a retry may succeed."""
    if isinstance(error, sa.exc.DBAPIError) and error.connection_invalidated:
        return True
    return isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError | sa.exc.TimeoutError)


def lock_setup(session: Session) -> None:
    """Wait until no other process is in a transaction that called this."""
    if session.get_bind().dialect.name == "postgresql":
        session.execute(sa.select(sa.func.pg_advisory_xact_lock(_SETUP_LOCK)))


def create_engine(url: str, connections: int) -> sa.Engine:
    """A pool whose connections are durable and never hang. DBOS is given one too."""
    is_sqlite = url.startswith("sqlite")
    engine = sa.create_engine(
        url,
        pool_size=connections,
        max_overflow=0,
        pool_timeout=_WAIT_SECONDS,
        pool_use_lifo=True,
        pool_pre_ping=not is_sqlite,
        hide_parameters=True,
    )
    sa.event.listen(engine, "do_connect", lambda dialect, _, *given: _connect(dialect, *given))
    if is_sqlite:
        sqlite.checkpoint_when_due(engine)
    return engine


class Database:
    """A pool of connections. Never open one transaction inside another: the pool is finite."""

    def __init__(self, url: str, connections: int = 2):
        self.url = url
        self.is_sqlite = url.startswith("sqlite")
        self.engine = create_engine(url, connections)
        self.writing_engine = self.engine.execution_options(writes=True)
        self._writer_turn: AbstractContextManager[object] = nullcontext()
        if self.is_sqlite:
            # SQLite's own waiting sleeps and polls, which starves some of many writers.
            self._writer_turn = threading.Lock()
            sa.event.listen(self.engine, "connect", _leave_transactions_to_us)
            sa.event.listen(self.engine, "begin", _begin_sqlite)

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
        dialect = self.engine.dialect
        connection = _connect(dialect, *dialect.create_connect_args(self.engine.url))
        if not self.is_sqlite:
            connection.autocommit = True
        return connection

    def scrub(self) -> None:
        """Empty SQLite's write-ahead log, which still holds the pages of erased rows."""
        if not self.is_sqlite:
            return
        with self._writer_turn, closing(self.connect_directly()) as connection:
            sqlite.scrub(connection)

    def close(self) -> None:
        self.engine.dispose()


def _connect(dialect: sa.Dialect, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    if dialect.name == "sqlite":
        return sqlite.connect(arguments[0], dict(options))
    from app.store import postgres

    return postgres.connect(dict(options))


def _leave_transactions_to_us(connection: Any, _: object) -> None:
    connection.isolation_level = None  # `_begin_sqlite` says when a transaction starts


def _begin_sqlite(connection: sa.Connection) -> None:
    writes = connection.get_execution_options().get("writes", False)
    connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")
