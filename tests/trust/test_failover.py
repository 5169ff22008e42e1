"""A failover that leaves the old connections open and silent."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from signal import SIGTERM

import pytest
import sqlalchemy as sa

from app.store import heartbeats, postgres
from app.store.connection import Database, is_outage
from tests.api_driver import ok, refused
from tests.service_fixtures import POSTGRES
from tests.trust.relay import Relay
from tests.trust.traps import until

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("backend", [POSTGRES])]
LOCK = sa.text("SELECT 1 FROM pg_advisory_xact_lock(1)")


@pytest.fixture
def relay(database_url):
    with closing(Relay(database_url)) as relay:
        yield relay


@pytest.fixture
def database(relay, monkeypatch):
    """Behind the relay, and quick to suspect a silence."""
    monkeypatch.setattr(postgres, "_PROBE_EVERY_SECONDS", 0.2)
    with closing(Database(f"{relay.url}?connect_timeout=2")) as database:
        yield database


def test_a_long_statement_and_a_wait_for_a_lock_are_left_alone(database, monkeypatch):
    def take_lock():
        with database.write() as session:
            return session.scalar(LOCK)

    monkeypatch.setattr(postgres._Connection, "patience_seconds", 2)
    with ThreadPoolExecutor(1) as pool:
        with database.write() as session:
            session.execute(LOCK)
            waiting = pool.submit(take_lock)
            session.execute(sa.text("SELECT pg_sleep(3)"))
        assert waiting.result() == 1


def test_a_silent_transaction_fails_as_an_outage_and_gives_up_its_locks(database, relay):
    with pytest.raises(sa.exc.DBAPIError) as caught, database.write() as session:
        session.execute(sa.text("SET idle_in_transaction_session_timeout = 0"))
        session.execute(LOCK)
        relay.mute()
    assert is_outage(caught.value)
    with database.write() as session:
        session.execute(sa.text("SET lock_timeout = '60s'"))
        assert session.scalar(LOCK) == 1


def test_a_silence_ends_even_when_there_is_nobody_to_ask(database, relay, monkeypatch):
    with pytest.raises(sa.exc.OperationalError, match="stopped"), database.read() as session:
        session.execute(LOCK)
        monkeypatch.setattr(postgres._Connection, "patience_seconds", 1)
        relay.mute(new_ones_too=True)
        session.execute(LOCK)


def test_every_process_recovers_and_a_release_is_charged_once(relay, deployment):
    api, traps, workload = deployment.api, deployment.traps, deployment.scouting_workload()
    admin = deployment.server("--no-worker", database_url=relay.url).admin
    deployment.worker(database_url=relay.url, worker_lease_seconds=12)
    traps.set(point := "committing storing stage 1")
    release_id = deployment.ask(workload)
    traps.caught(point)
    ok(admin.get("/v1/datasets"))

    relay.mute()
    traps.release(point)
    refused(admin.get("/readyz"), 503)
    until(lambda: admin.get("/v1/datasets").is_success, "the server")
    later_id = ok(admin.ask_release(workload, share=0.01), 202)["id"]
    for release in map(deployment.ended, (release_id, later_id)):
        assert release["status"] == "ready"
        assert deployment.entries(release) == ["reserve", "charge"]

    def is_beating():
        with api.database.read() as session:
            return heartbeats.alive(session, lease_seconds=3)

    until(is_beating, "a heartbeat")


def test_sigterm_ends_processes_whose_database_says_nothing(relay, deployment):
    settings = {"database_url": f"{relay.url}?connect_timeout=600", "shutdown_seconds": 0}
    server, worker = deployment.server(**settings), deployment.worker(**settings)
    until(lambda: deployment.logged(worker, "worker started"), "the worker")
    ok(server.admin.get("/v1/datasets"))
    relay.mute(new_ones_too=True)
    refused(server.admin.get("/readyz"), 503)
    for process in (server, worker):
        process.send_signal(SIGTERM)
    assert [server.poll(60), worker.poll(60)] == [0, 0]
