import stat
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.store.connection import Database
from app.store.migration import WrongSchema, migrate, require_current
from app.store.tables.__init__ import metadata


def test_the_migrations_make_the_tables_that_the_code_declares(database_url):
    def is_ours(name, kind, _):
        return kind != "table" or name in metadata.tables  # on SQLite, DBOS's lie beside ours

    with closing(Database(database_url)) as database, database.read() as session:
        context = MigrationContext.configure(session.connection(), opts={"include_name": is_ours})
        assert compare_metadata(context, metadata) == []


def test_a_database_of_a_later_version_is_refused(database_url):
    with closing(Database(database_url)) as database:
        migrate(database)
        require_current(database)
        with database.write() as session:
            session.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
        with pytest.raises(WrongSchema, match="newer"):
            migrate(database)
        with pytest.raises(WrongSchema):
            require_current(database)


def test_a_sqlite_file_is_made_only_by_migrating_and_only_for_its_owner(tmp_path):
    path = Path(tmp_path, "new folder", "quietcount.db")
    with closing(Database(f"sqlite:///{path}")) as database:
        with pytest.raises(WrongSchema):
            require_current(database)
        assert not path.exists()
        migrate(database)
        assert {stat.S_IMODE(file.stat().st_mode) for file in path.parent.iterdir()} == {0o600}
