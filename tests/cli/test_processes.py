"""The operator's commands, as real processes."""

import csv
import io
import json
import socket
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import numpy as np
import pytest
import sqlalchemy as sa
from typer.testing import CliRunner

from app.cli import cli, processes
from app.store.connection import Database
from app.store.tables.keys import KeyRecord
from app.system import logs
from benchmarks.server import environment, running, running_server
from tests.api_driver import User, ok

PUMS_COLUMNS = [
    {"name": "age", "type": "integer", "min": 0, "max": 99, "step": 20},
    {"name": "sex", "type": "category", "values": ["0", "1"]},
    {"name": "income", "type": "number", "edges": [0, 20_000, 50_000, 500_000]},
    {"name": "married", "type": "boolean"},
]
START_TOGETHER = """
import sys
from app.store.connection import Database
from app.store.migration import migrate
from app.features.keys.service import ensure_admin
print(flush=True)
sys.stdin.read()
database = Database(sys.argv[1])
migrate(database)
print(ensure_admin(database, None))
"""


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


@pytest.mark.slow
def test_a_separate_worker_releases_consistent_tables_and_both_stop_cleanly(
    empty_database_url, tmp_path, request
):
    try:
        rows = (request.getfixturevalue("shared") / "data" / "PUMS.csv").read_text()
    except pytest.skip.Exception:
        rows = "age,sex,income,married\n" + "59,1,0,1\n31,0,1e+05,0\n" * 500
    with running_server("--no-worker", database_url=empty_database_url) as server:
        admin = User(server.client, server.admin_key)
        dataset = admin.new_dataset(rows, columns=PUMS_COLUMNS, max_rows=1200)
        names = [column["name"] for column in PUMS_COLUMNS]
        workload = admin.new_workload(
            dataset, [{"type": "marginals", "columns": names, "order": 2}]
        )
        release = ok(admin.ask_release(workload, share=0.5, wait=0.05), 202)["id"]

        log = tmp_path / "worker.log"
        with running("worker", log=log, database_url=empty_database_url) as worker:
            assert admin.release(release, wait=120)["status"] == "ready"
            plans = f"/v1/workloads/{workload}/plans"
            eventually(lambda: ok(admin.get(plans))["items"][0]["expected_rmse"])
            assert "quietcount_workers 1.0" in server.client.get("/metrics").text
        assert worker.returncode == 0
        assert "quietcount_workers 0.0" in server.client.get("/metrics").text

        totals = {}
        for answer in admin.answers(release):
            assert 0 <= answer["low"] <= answer["value"] <= answer["high"]
            totals.setdefault(tuple(answer["cell"]), []).append(answer["value"])
        sums = [sum(values) for values in totals.values()]
        assert len(sums) == 6
        assert np.ptp(sums) < 1e-6
        assert abs(sums[0] - len(list(csv.DictReader(io.StringIO(rows))))) < 200

        queued = ok(admin.ask_release(workload))["id"]
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(admin.release, queued, wait=600)
            time.sleep(1)
            server.process.terminate()
            assert waiting.result()["status"] == "queued"
        assert server.process.wait(60) == 0
        printed = server.log.read_text() + log.read_text()
    assert {json.loads(line)["level"] for line in printed.splitlines()} == {"info"}
    assert server.admin_key not in printed


@pytest.mark.slow
def test_processes_that_start_together_migrate_once_and_make_one_key(empty_database_url):
    command = [sys.executable, "-c", START_TOGETHER, empty_database_url]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        racers = [
            stack.enter_context(subprocess.Popen(command, env=environment(), **pipes))
            for _ in range(3)
        ]
        for racer in racers:
            racer.stdout.readline()
        for racer in racers:
            racer.stdin.close()
        shown = sorted(racer.stdout.read()[:3] for racer in racers)
    assert shown == ["Non", "Non", "qc_"]
    with closing(Database(empty_database_url)) as database, database.read() as session:
        assert session.scalars(sa.select(KeyRecord.role)).all() == ["admin"]


@pytest.fixture
def invoke(monkeypatch):
    """Runs a command in this process, whose logging and signals it must leave alone."""
    monkeypatch.setattr(logs, "configure", lambda level: None)
    monkeypatch.setattr(processes.signal, "signal", lambda *_: None)
    return lambda url, *command: CliRunner().invoke(
        cli, command, env={"QUIETCOUNT_DATABASE_URL": url}
    )


@pytest.mark.parametrize("backend", ["sqlite"])
def test_ledger_verify_says_what_is_wrong_and_fails(api, invoke):
    dataset = api.new_dataset()
    api.ready_release(api.new_workload(dataset))
    sound = invoke(api.database.url, "ledger", "verify")
    assert (sound.exit_code, "2 entries" in sound.output) == (0, True)
    with closing(sqlite3.connect(api.database.engine.url.database)) as connection, connection:
        connection.execute("DELETE FROM balances")
    broken = invoke(api.database.url, "ledger", "verify")
    assert (broken.exit_code, dataset in broken.output) == (1, True)


def test_an_operators_mistake_gets_a_plain_message(invoke, tmp_path):
    (tmp_path / "text.db").write_text("This is not a database. " * 20)
    with socket.create_server(("127.0.0.1", 0)) as busy, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nobody = f"postgresql://user:secret@127.0.0.1:{closed.getsockname()[1]}/db"
        for url, command, words in [
            ("mysql://user:secret@host/db", ["migrate"], "QUIETCOUNT_DATABASE_URL"),
            (nobody, ["migrate"], "cannot be used"),
            (f"sqlite:///{tmp_path}/text.db", ["migrate"], "not a database"),
            (f"sqlite:///{tmp_path}/new.db", ["ledger", "verify"], "no such database"),
            (
                f"sqlite:///{tmp_path}/new.db",
                ["serve", "--port", str(busy.getsockname()[1])],
                "--port",
            ),
        ]:
            result = invoke(url, *command)
            assert (result.exit_code, words in result.output) == (1, True), result.exception
            assert "secret" not in result.output
    assert not (tmp_path / "new.db").exists()


@pytest.mark.slow
def test_the_processes_that_stay_import_nothing_heavy_that_they_seldom_need():
    script = (
        "import sys, app.worker.child; print(*sys.modules)\n"
        "import app.cli.processes; print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    child, server = (set(line.split()) for line in output.splitlines())
    assert server.isdisjoint(
        ["cvxpy", "duckdb", "opendp", "polars", "psycopg", "scipy.optimize", "sqlglot"]
    )
    assert {"alembic", "dbos", "fastapi"} <= server - child
