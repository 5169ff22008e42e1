"""Bringing a database up to this version, safely when several processes start together."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from dbos import DBOS
from sqlalchemy.orm import Session

from app.database.connection import Database

_SETUP_LOCK = 0x7163_6E74
_WAL_ATTEMPTS = 100


class WrongSchema(Exception):
    """The database was written by another version than this one."""


def migrate(database: Database) -> None:
    if database.is_sqlite:
        _create_sqlite_file(Path(str(database.engine.url.database)))
    # DBOS locks for itself. It builds indexes concurrently, which would wait for ever on
    # anyone queueing for our lock, so the two must not nest.
    DBOS.migrate(database.url)
    config = _alembic_config()
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    with database.write() as session:
        lock_setup(session)
        revision = _revision(session)
        if revision is not None and revision not in known:
            raise WrongSchema("A newer Quietcount wrote this database. Upgrade this installation.")
        config.attributes["connection"] = session.connection()
        command.upgrade(config, "head")


def require_current(database: Database) -> None:
    """For commands that only read, and so should neither create nor migrate a database."""
    if database.is_sqlite and not Path(str(database.engine.url.database)).exists():
        raise WrongSchema("There is no such database. Check QUIETCOUNT_DATABASE_URL.")
    with database.read() as session:
        if _revision(session) != ScriptDirectory.from_config(_alembic_config()).get_current_head():
            raise WrongSchema("The database is not at this version. Run `quietcount migrate`.")


def lock_setup(session: Session) -> None:
    """Wait until no other process is in a transaction that called this."""
    if session.get_bind().dialect.name == "postgresql":
        session.execute(sa.select(sa.func.pg_advisory_xact_lock(_SETUP_LOCK)))


def _revision(session: Session) -> str | None:
    return MigrationContext.configure(session.connection()).get_current_revision()


def _alembic_config() -> Config:
    package = Path(__file__).resolve().parents[1]
    # A wheel carries the migrations inside the package, and a checkout beside it.
    scripts = package / "migrations"
    if not (scripts / "env.py").exists():
        scripts = package.parent / "migrations"
    config = Config()
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config


def _create_sqlite_file(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        path.touch(mode=0o600)  # it will hold private rows
    for attempts_left in reversed(range(_WAL_ATTEMPTS)):
        try:
            with closing(sqlite3.connect(path)) as connection:
                # Most of the file is arrays, which large pages store and erase faster.
                connection.execute("PRAGMA page_size = 16384")  # only a new file heeds this
                connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            # Changing the journal mode does not wait for other connections by itself.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or not attempts_left:
                raise
            time.sleep(0.1)
