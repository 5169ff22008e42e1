"""Real child processes."""

from contextlib import closing

import pytest

from app.settings import Settings
from app.worker.children import Children, _start
from tests.api_driver import ok

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("backend", ["sqlite"])]


def test_a_child_survives_an_exception_and_is_killed_when_it_overruns(api):
    release = ok(api.ask_release(api.new_workload(api.new_dataset())))["id"]
    with closing(Children(api.service.settings)) as children:
        assert children.run("release", "no such job") == "crashed"
        (child,) = children._urgent._idle
        assert child.is_alive and not child.is_new
        children._seconds = 0.3
        with api.database.write() as session:
            session.connection()  # holds the only writer's lock, which the job then waits for
            assert children.run("release", release) == "timed_out"
        assert not child.is_alive
    assert api.release(release)["charge"] == "reserved"


def test_a_child_ends_with_its_parent(database_url):
    child = _start(Settings(database_url=database_url))
    child._process.stdin.close()  # as the kernel does when the parent is killed
    assert child._process.wait(60) == 0
    child.close()


def test_a_dead_child_is_replaced_at_no_cost_by_one_that_takes_plans_and_releases(api):
    workload = api.new_workload(api.new_dataset())
    plan = ok(api.get(f"/v1/workloads/{workload}"))["plan_id"]
    release = ok(api.ask_release(workload))["id"]
    children = Children(api.service.settings)
    try:
        children.warm()
        children._urgent._idle[0].close()
        assert children.run("plan", plan) == children.run("release", release) == "done"
        assert len(children._urgent._idle) == 1
    finally:
        children.close()
    assert api.release(release)["status"] == "ready"
    assert children.run("release", release) == "interrupted"
