"""Bringing a database up to this version, safely when several processes start together."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from dbos import DBOS
from sqlalchemy.orm import Session

from app.store import sqlite
from app.store.connection import Database, lock_setup


class WrongSchema(Exception):
    """The database was written by another version than this one."""


class UnusableDatabase(Exception):
    """The URL leads to nothing that the service can run on."""


def migrate(database: Database, target: str = "head") -> None:
    url = _prepare_sqlite(database) if database.is_sqlite else _check_postgres(database)
    # DBOS locks for itself. It builds indexes concurrently, which would wait for ever on
    # anyone queueing for our lock, so the two must not nest.
    DBOS.migrate(url)
    config = _alembic_config()
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    with database.write() as session:
        lock_setup(session)
        revision = _revision(session)
        if revision is not None and revision not in known:
            raise WrongSchema("A newer Quietcount wrote this database. Upgrade this installation.")
        config.attributes["connection"] = session.connection()
        command.upgrade(config, target)


def require_current(database: Database) -> None:
    """For commands that only read, and so should neither create nor migrate a database."""
    if database.is_sqlite and not Path(str(database.engine.url.database)).exists():
        raise WrongSchema("There is no such database. Check QUIETCOUNT_DATABASE_URL.")
    with database.read() as session:
        if _revision(session) != ScriptDirectory.from_config(_alembic_config()).get_current_head():
            raise WrongSchema("The database is not at this version. Run `quietcount migrate`.")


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


def _prepare_sqlite(database: Database) -> str:
    try:
        sqlite.create_file(Path(str(database.engine.url.database)))
    except OSError as error:
        raise UnusableDatabase(str(error)) from error
    return database.url


def _check_postgres(database: Database) -> str:
    """The URL for DBOS, which would create a missing database, and wait minutes for a host."""
    from app.store import postgres

    url, dialect = database.engine.url, database.engine.dialect
    try:
        keeps_sessions = postgres.keeps_sessions(dict(dialect.create_connect_args(url)[1]))
    except (dialect.loaded_dbapi.Error, UnicodeError) as error:  # the latter, from a host's name
        raise UnusableDatabase(str(error)) from error
    if not keeps_sessions:
        raise UnusableDatabase(
            "a pooler shares its sessions between clients, as PgBouncer does in transaction mode. "
            "Set pool_mode = session for this database, or connect to PostgreSQL directly."
        )
    url = url.set(query={**postgres.default_options(), **url.query})
    return url.render_as_string(hide_password=False)
