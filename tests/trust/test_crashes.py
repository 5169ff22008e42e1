"""SIGKILL at each step of a two-stage release: of a worker, of its child, and of the API."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.api_driver import ok, refused
from tests.service_fixtures import POSTGRES
from tests.trust.deployment import SCOUTED_ROWS
from tests.trust.traps import until

pytestmark = pytest.mark.slow

# Each point, with the stages that are stored by then and the measurements that die with it.
CHILD_POINTS = [
    ("after fitting", 0, 0),
    ("committing pinning", 0, 0),
    ("after pinning", 0, 0),
    ("after measuring", 0, 1),
    ("committing storing stage 1", 0, 1),
    ("after storing stage 1", 1, 0),
    ("committing storing stage 2", 1, 1),
    ("after storing stage 2", 2, 0),
    ("committing storing the estimate", 2, 0),
    ("after storing the estimate", 2, 0),
]
WORKER_POINTS = [
    ("after counting a release attempt", 0, 0),
    ("before a release attempt", 0, 0),
    *CHILD_POINTS,
    ("after a release attempt", 2, 0),
]
BEFORE_THE_CHARGE = {
    "after counting a release attempt",
    "before a release attempt",
    "after fitting",
    "committing pinning",
}
# Each point, and whether the release has been admitted by then.
API_POINTS = [
    ("before admission", False),
    ("committing admission", False),
    ("after admission", True),
    ("after storing stage 1", True),  # where the worker is held, while the API waits for it
    ("after reading", True),
]


def kill_process(pid):
    os.kill(pid, signal.SIGKILL)


def survive(deployment, workload, point, stored, lost, kill):
    """Takes one release through a kill, and returns its id and its answers."""
    api, traps = deployment.api, deployment.traps
    measured = traps.passings("after measuring")
    traps.set(point)
    release_id = deployment.ask(workload)
    pid = traps.caught(point)

    before, kept = api.release(release_id), deployment.measurements(release_id)
    charge = "reserved" if point in BEFORE_THE_CHARGE else "charged"
    assert (len(kept), before["charge"]) == (stored, charge), point
    early = api.get(f"/v1/releases/{release_id}/answers")
    assert early.status_code == (200 if before["status"] == "ready" else 409), point
    kill(pid)
    traps.await_death(point)
    traps.release(point)

    release = deployment.ended(release_id)
    assert (release["status"], release["stages"]) == ("ready", 2), point
    assert deployment.entries(release) == ["reserve", "charge"], point
    assert deployment.measurements(release_id)[:stored] == kept, point
    assert traps.passings("after measuring") - measured == 2 + lost, point
    return release_id, early.json()["items"] if early.is_success else api.answers(release_id)


def assert_unchanged(deployment, answers):
    """Through a new process, which has only the database to go by."""
    reader = deployment.server("--no-worker").admin
    assert {release_id: reader.answers(release_id) for release_id in answers} == answers


def test_a_worker_killed_at_any_step_is_taken_over_and_takes_its_child_with_it(deployment):
    workload, workers = deployment.scouting_workload(), [deployment.worker()]

    def replace_worker(_):
        workers.pop().kill()
        deployment.expire_leases()
        workers.append(deployment.worker())

    answers = dict(survive(deployment, workload, *step, replace_worker) for step in WORKER_POINTS)
    assert_unchanged(deployment, answers)


def test_a_child_killed_at_any_step_is_replaced(deployment):
    workload = deployment.scouting_workload()
    deployment.worker()
    answers = dict(survive(deployment, workload, *step, kill_process) for step in CHILD_POINTS)
    assert_unchanged(deployment, answers)


def test_a_release_killed_across_the_turn_of_a_period_stays_in_its_own(deployment):
    api, workload = deployment.api, deployment.scouting_workload(periods={"people": "new"})
    dataset = ok(api.get(f"/v1/workloads/{workload}"))["dataset_id"]
    deployment.worker()

    def turn_and_kill(pid):
        api.upload(dataset, SCOUTED_ROWS, period=f"after {pid}")
        kill_process(pid)

    for version, step in enumerate([("after fitting", 0, 0), ("after storing stage 1", 1, 0)]):
        release_id, _ = survive(deployment, workload, *step, turn_and_kill)
        assert api.release(release_id)["data_version"] == version + 1
    periods = ok(api.get(f"/v1/datasets/{dataset}/periods"))["items"]
    assert [each["spent_share"] for each in periods] == [0.01, 0.01, 0]
    assert api.ledger_faults() == []


def test_a_request_cut_off_at_any_step_can_be_sent_again(deployment):
    api, traps, workload = deployment.api, deployment.traps, deployment.scouting_workload()
    deployment.worker()
    server, answers = deployment.server("--no-worker"), {}

    def ask_and_read(user, key):
        release = ok(user.ask_release(workload, share=0.01, idempotency_key=key, wait=170), 201)
        return release["id"], user.answers(release["id"])

    for point, admitted in API_POINTS:
        traps.set(point)
        with ThreadPoolExecutor(1) as client:
            cut_off = client.submit(ask_and_read, server.admin, point)
            traps.caught(point)
            server.kill()
            assert isinstance(cut_off.exception(), httpx.TransportError), point
        traps.release(point)
        assert ok(api.get("/v1/releases"))["total"] == len(answers) + admitted, point

        server = deployment.server("--no-worker")
        release_id, answers[release_id] = ask_and_read(server.admin, point)
        assert ok(api.get("/v1/releases"))["total"] == len(answers), point
        assert deployment.entries(api.release(release_id)) == ["reserve", "charge"], point
    assert traps.passings("after measuring") == 2 * len(API_POINTS)
    assert_unchanged(deployment, answers)


def test_a_lone_server_killed_between_the_stages_finishes_when_it_starts_again(deployment):
    workload, servers = deployment.scouting_workload(), [deployment.server()]

    def restart(_):
        servers.pop().kill()
        deployment.expire_leases()
        servers.append(deployment.server())

    release_id, answers = survive(deployment, workload, "after storing stage 1", 1, 0, restart)
    assert servers[0].admin.answers(release_id) == answers


@pytest.mark.parametrize("victim", ["child", "worker"])
def test_a_job_that_always_crashes_is_refunded_only_before_it_loads_rows(deployment, victim):
    traps, workload = deployment.traps, deployment.scouting_workload()
    worker = deployment.worker(job_attempts=2)
    for point, charged in [("committing pinning", 0), ("after measuring", 1)]:
        traps.set(point)
        release_id = deployment.ask(workload)
        for is_last in (False, True):
            child = traps.caught(point)
            # Stopped, so that the trap can be set again before any retry could reach it.
            os.kill(child, signal.SIGSTOP)
            traps.release(point)
            if not is_last:
                traps.set(point)
            if victim == "worker":
                worker.kill()
            kill_process(child)
            if victim == "worker":
                deployment.expire_leases()
                worker = deployment.worker(job_attempts=2)
        assert_failed(deployment, release_id, "crashed", charged)
    assert deployment.ended(deployment.ask(workload))["status"] == "ready"


@pytest.mark.parametrize("charged", [0, 1])
def test_a_job_that_overruns_is_refunded_only_before_it_loads_rows(deployment, charged):
    traps, workload = deployment.traps, deployment.scouting_workload()
    release_id = deployment.ask(workload)
    if charged:
        traps.set("after measuring")
        patient = deployment.worker()
        traps.caught("after measuring")
        patient.kill()
        deployment.expire_leases()
    # Wherever the limit finds the job, it cannot have come any further.
    traps.set("after fitting")
    deployment.worker(job_timeout_seconds=0.5)
    assert_failed(deployment, release_id, "timed_out", charged)


def assert_failed(deployment, release_id, code, charged):
    release = deployment.ended(release_id)
    assert (release["status"], release["error_code"]) == ("failed", code)
    assert release["error"]
    assert not deployment.measurements(release_id)
    assert deployment.entries(release) == ["reserve", "charge" if charged else "void"]
    assert deployment.api.budget(release["dataset_id"])["spent_share"] == 0.01 * charged
    refused(deployment.api.get(f"/v1/releases/{release_id}/answers"), 409, "release_failed")


@pytest.mark.parametrize(
    "point", ["before storing stage 1", "before storing stage 2", "before storing the estimate"]
)
def test_a_paused_worker_that_wakes_changes_nothing(deployment, point):
    assert pause_until_replaced(deployment, point) == "done"


@pytest.mark.parametrize("backend", [POSTGRES])
def test_a_worker_paused_with_the_datasets_lock_loses_it_and_its_transaction(deployment):
    assert pause_until_replaced(deployment, "committing storing stage 1") == "outage"


def pause_until_replaced(deployment, point):
    """Returns how the sleeper's attempt ends, when it wakes with a result of its own in hand."""
    api, traps, workload = deployment.api, deployment.traps, deployment.scouting_workload()
    sleeper = deployment.worker()
    traps.set(point)
    release_id = deployment.ask(workload)
    pids = sleeper.pid, traps.caught(point)
    deployment.pause(*pids)
    traps.release(point)

    # Here the lease really runs out. On a slow machine the replacement's own may too.
    replacement = deployment.worker(worker_lease_seconds=1, job_attempts=50)
    release = deployment.ended(release_id)
    assert release["status"] == "ready"
    assert deployment.logged(replacement, "took over jobs")
    answers, measurements = api.answers(release_id), deployment.measurements(release_id)
    replacement.kill()

    for pid in pids:
        os.kill(pid, signal.SIGCONT)
    assert deployment.ended(deployment.ask(workload))["status"] == "ready"
    (attempt,) = until(
        lambda: [e for e in deployment.logged(sleeper, "job attempt") if release_id in e.values()],
        "the sleeper's attempt",
    )
    assert api.release(release_id) == release
    assert deployment.measurements(release_id) == measurements
    assert deployment.entries(release) == ["reserve", "charge"]
    assert_unchanged(deployment, {release_id: answers})
    return attempt["outcome"]
