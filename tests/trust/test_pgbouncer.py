"""The real PgBouncer, on loopback, between the service and the tests' PostgreSQL."""

import os
import shutil
import subprocess
from contextlib import ExitStack, closing, suppress

import psycopg
import pytest
import sqlalchemy as sa

from app.store import postgres
from app.store.connection import Database
from app.store.migration import UnusableDatabase, migrate
from benchmarks.server import free_port
from tests.api_driver import ok
from tests.service_fixtures import POSTGRES
from tests.tools import installed
from tests.trust.traps import until

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("backend", [POSTGRES])]

CONFIGURATION = """
[databases]
* = host={url.host} port={server_port} user={url.username} {password}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
"""


@pytest.fixture
def pgbouncer(tmp_path):
    """Starts one before a database, with more lines of settings, and returns the URL through it."""
    program = shutil.which("pgbouncer", path="/usr/sbin") or installed("pgbouncer")

    def start(database_url, *settings):
        url, port, file = sa.make_url(database_url), free_port(), tmp_path / "pgbouncer.ini"
        password = f"password={url.password}" if url.password else ""
        text = CONFIGURATION.format(
            url=url, server_port=url.port or 5432, password=password, port=port
        )
        file.write_text(text + "\n".join(settings))
        user = ["--user", "nobody"] if os.geteuid() == 0 else []  # it refuses to run as root
        stack.callback(stack.enter_context(subprocess.Popen([program, "-q", *user, file])).kill)
        pooled = url.set(host="127.0.0.1", port=port).render_as_string(hide_password=False)

        def is_up():
            with suppress(psycopg.OperationalError), closing(connect(pooled)):
                return True

        until(is_up, "PgBouncer")
        return pooled

    with ExitStack() as stack:
        yield start


def connect(url):
    return psycopg.connect(url.replace("+psycopg", ""))


@pytest.mark.parametrize(
    ("mode", "in_turn", "sessions"),
    [
        ("statement", 0, 0),
        *(("transaction", turn, count) for turn in (0, 1) for count in (0, 2, 3)),
    ],
)
def test_shared_sessions_are_refused_at_the_start(
    pgbouncer, empty_database_url, mode, in_turn, sessions
):
    url = pgbouncer(empty_database_url, f"pool_mode = {mode}", f"server_round_robin = {in_turn}")
    with ExitStack() as stack:
        for _ in range(sessions):
            stack.enter_context(connect(url)).execute("SELECT 1")
    with closing(Database(url)) as database, pytest.raises(UnusableDatabase, match="= session"):
        migrate(database)
    with connect(empty_database_url) as direct:
        assert direct.execute("SELECT to_regclass('datasets')").fetchone() == (None,)


def test_an_empty_database_is_migrated_in_session_mode(pgbouncer, empty_database_url):
    with closing(Database(pgbouncer(empty_database_url, "pool_mode = session"))) as database:
        migrate(database)
        with database.read() as session:
            assert session.scalar(sa.text("SELECT count(*) FROM datasets")) == 0
            assert session.scalar(sa.text("SHOW idle_in_transaction_session_timeout")) == "15s"


@pytest.mark.parametrize("limit", ["default_pool_size = 1", "max_client_conn = 1"])
def test_a_long_statement_outlasts_a_pooler_too_full_to_ask(
    pgbouncer, database_url, monkeypatch, limit
):
    monkeypatch.setattr(postgres, "_CONNECT_SECONDS", 0.5)
    monkeypatch.setattr(postgres, "_PROBE_EVERY_SECONDS", 0.1)
    monkeypatch.setattr(postgres._Connection, "patience_seconds", 1.5)
    url = pgbouncer(database_url, "pool_mode = session", limit)
    with closing(Database(f"{url}?connect_timeout=5")) as database, database.read() as session:
        assert session.scalar(sa.text("SELECT 1 FROM pg_sleep(2.5)")) == 1


def test_releases_are_made_in_session_mode(pgbouncer, database_url, deployment):
    url = pgbouncer(database_url, "pool_mode = session", "default_pool_size = 30")
    admin = deployment.server(database_url=url).admin
    workload = admin.new_workload(deployment.api.new_dataset())
    for _ in range(7):  # psycopg prepares a statement on its sixth run
        release = deployment.ended(ok(admin.ask_release(workload, share=0.1))["id"])
        assert deployment.entries(release) == ["reserve", "charge"]
        assert admin.answers(release["id"])
