import threading
from concurrent.futures import ThreadPoolExecutor

from app.core import mechanism
from app.worker import progress
from tests.api_driver import ok


def test_a_long_fit_reports_progress_and_a_release_waits_for_it(api, monkeypatch):
    monkeypatch.setattr(progress, "_INTERVAL_SECONDS", 0)
    halfway, go_on, fitted, real_fit = threading.Event(), threading.Event(), [], mechanism.fit

    def slow_fit(workload, order, solver, report):
        fitted.append(order)
        report(0.5)
        report(0.2)
        halfway.set()
        go_on.wait(60)
        return real_fit(workload, order, solver)

    monkeypatch.setattr(mechanism, "fit", slow_fit)
    workload = api.new_workload(api.new_dataset())
    plan_id = ok(api.get(f"/v1/workloads/{workload}"))["plan_id"]
    release_id = ok(api.ask_release(workload, share=0.5))["id"]
    with ThreadPoolExecutor(2) as pool:
        try:
            pool.submit(api.run_job, "plan", plan_id)
            assert halfway.wait(60)
            plan = ok(api.get(f"/v1/plans/{plan_id}"))
            assert (plan["status"], round(plan["progress"], 1)) == ("running", 0.5)
            pool.submit(api.run_job, "release", release_id)
            assert any(api.release(release_id, wait=0.05)["progress"] > 0 for _ in range(1000))
        finally:
            go_on.set()
    assert (api.release(release_id)["status"], len(fitted)) == ("ready", 1)
