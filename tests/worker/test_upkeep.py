"""A worker in this process, picking up after others. Its jobs run on threads, not in children."""

import pytest
from dbos import DBOS

from app.worker import upkeep
from app.worker.children import Children
from app.worker.worker import Worker
from tests.api_driver import ok
from tests.trust.traps import until


@pytest.fixture
def worker(api, monkeypatch):
    def run_here(_, kind, job_id):
        api.runner.run(kind, job_id)
        return "done"

    monkeypatch.setattr(Children, "warm", lambda *_: None)
    monkeypatch.setattr(Children, "run", run_here)
    return Worker(api.service)


@pytest.mark.parametrize(
    "fate", ["status = 'PENDING', executor_id = 'a dead worker'", "status = 'ERROR'"]
)
def test_a_job_moves_on_whatever_became_of_its_workflow(api, worker, backend, fate):
    release = ok(api.ask_release(api.new_workload(api.new_dataset())))["id"]
    table = "dbos.workflow_status" if backend == "postgres" else "workflow_status"
    with api.database.write() as session:
        session.connection().exec_driver_sql(f"UPDATE {table} SET {fate}")
    with worker:
        assert api.release(release, wait=60)["status"] == "ready"
    assert api.ledger_faults() == []


@pytest.mark.parametrize("backend", ["sqlite"])
@pytest.mark.parametrize("fate", ["'PENDING', executor_id = 'a dead worker'", "'ERROR'"])
def test_a_forecast_comes_though_its_worker_got_no_further_than_the_plan(
    api, worker, fate, monkeypatch
):
    if fate != "'ERROR'":  # the plan's own workflow must queue it, and not the next tidying
        monkeypatch.setattr(upkeep, "tidy", lambda _: None)
    plan = ok(api.get(f"/v1/workloads/{api.new_workload(api.new_dataset())}"))["plan_id"]
    api.runner.run("plan", plan)
    with api.database.write() as session:
        session.connection().exec_driver_sql(f"UPDATE workflow_status SET status = {fate}")
    with worker:
        until(lambda: ok(api.get(f"/v1/plans/{plan}"))["expected_rmse"], "the forecast")


@pytest.mark.parametrize("backend", ["sqlite"])
def test_tidying_drops_old_workflows_and_leaves_queued_jobs_alone(api, worker, monkeypatch):
    monkeypatch.setattr(upkeep, "_KEEP_FINISHED_WORKFLOWS", upkeep.timedelta(seconds=-1))
    workload = api.new_workload(api.new_dataset())
    with api.database.write() as session:
        session.connection().exec_driver_sql("UPDATE workflow_status SET status = 'SUCCESS'")
    api.run_jobs()
    release = ok(api.ask_release(workload))["id"]
    with api.database.write() as session:
        session.connection().exec_driver_sql(
            "UPDATE workflow_status SET queue_name = 'unheard' WHERE status = 'ENQUEUED'"
        )
    with worker:
        upkeep.tidy(api.service)
        left = [tuple(each.input["args"]) for each in DBOS.list_workflows()]
    assert sorted(kind for kind, _ in left) == ["forecast", "release"]
    assert api.release(release)["status"] == "queued"
