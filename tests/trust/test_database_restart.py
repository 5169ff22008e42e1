"""Restarting a PostgreSQL of the test's own, under processes that stay up."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import psycopg
import pytest

from app.store.connection import Database
from app.store.migration import migrate
from benchmarks.server import free_port
from tests.api_driver import refused
from tests.tools import installed
from tests.trust.traps import until

pytestmark = [pytest.mark.slow, pytest.mark.postgres]

CRASH, SHUTDOWN = signal.SIGQUIT, signal.SIGINT
# With these, a crash forgets the last seconds of commits, unless a client asks for better.
_CARELESS = ["synchronous_commit=off", "wal_writer_delay=10s"]
# The machine itself stays up, so nothing has to reach the disk.
_QUICK = ["fsync=off", "listen_addresses=127.0.0.1", "unix_socket_directories="]


def _programs():
    """Debian keeps the server's programs off the path."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    initdb = shutil.which("initdb") or (debian[-1] if debian else installed("initdb"))
    return Path(initdb).resolve().parent


class Postgres:
    def __init__(self, folder):
        self._folder, self._port, self._process = folder, free_port(), None
        self.url = f"postgresql://postgres@127.0.0.1:{self._port}/postgres"
        self._options = {"cwd": folder, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # as which PostgreSQL refuses to run
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            self._options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run([_programs() / "initdb", *options, folder], check=True, **self._options)

    def start(self):
        until(self._is_up, "PostgreSQL")

    def stop(self, how):
        if self._process is not None:
            self._process.send_signal(how)
            self._process.wait()

    def _is_up(self):
        # It exits if an outgoing connection happens to have its port just then.
        if self._process is None or self._process.poll() is not None:
            settings = [f"--{each}" for each in (*_CARELESS, *_QUICK, f"port={self._port}")]
            command = [_programs() / "postgres", "-D", self._folder, *settings]
            self._process = subprocess.Popen(command, **self._options)
        with suppress(psycopg.OperationalError), psycopg.connect(self.url, connect_timeout=5):
            return True


@pytest.fixture
def postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(folder)
        try:
            server.start()
            yield server
        finally:
            server.stop(CRASH)


@pytest.fixture
def database_url(postgres):
    with closing(Database(postgres.url.replace("://", "+psycopg://"))) as database:
        migrate(database)
    return postgres.url


def test_releases_outlive_restarts_of_the_database(postgres, deployment):
    api, traps, workload = deployment.api, deployment.traps, deployment.scouting_workload()
    reader = deployment.server("--no-worker").admin
    deployment.worker()
    kept = {}
    for point, how in [
        ("committing storing stage 1", SHUTDOWN),
        ("after storing stage 1", CRASH),
        ("committing storing the estimate", CRASH),
        ("after storing the estimate", CRASH),
    ]:
        traps.set(point)
        release_id = deployment.ask(workload)
        traps.caught(point)
        stored = deployment.measurements(release_id)
        seen = reader.get(f"/v1/releases/{release_id}/answers")

        postgres.stop(how)
        traps.release(point)
        refused(reader.ask_release(workload), 503)
        assert reader.get("/readyz").status_code == 503
        postgres.start()

        release = deployment.ended(release_id)
        assert release["status"] == "ready", point
        assert deployment.entries(release) == ["reserve", "charge"], point
        assert deployment.measurements(release_id)[: len(stored)] == stored, point
        kept[release_id] = seen.json()["items"] if seen.is_success else reader.answers(release_id)
    assert seen.is_success
    assert {release_id: api.answers(release_id) for release_id in kept} == kept
    assert len(api.ledger(release["dataset_id"])) == 2 * len(kept)
