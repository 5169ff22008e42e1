"""Short ways for a test to set a scene through the API."""

import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager

import sqlalchemy as sa

from app.features.keys.service import ensure_admin
from app.features.ledger.audit import audit
from app.main import create_app
from app.settings import Settings
from app.store.tables.jobs import UNFINISHED
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import PlanRecord
from app.web.service import Service
from app.worker.attempts import Attempts
from app.worker.jobs import JobRunner

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it would rather have httpx2, and works with httpx
    from starlette.testclient import TestClient

ADMIN_KEY = "admin-key-of-the-tests"
COLUMNS = [
    {"name": "team", "type": "category", "values": ["sales", "support"]},
    {"name": "age", "type": "integer", "min": 20, "max": 23},
]
ROWS = "team,age\n" + "sales,20\n" * 30 + "support,22\n" * 17
QUERIES = [{"type": "count", "name": "teams", "by": ["team"]}]
_shared = {}


def ok(response, *statuses):
    """The body of a reply that must have one of `statuses`, or else any 2xx."""
    assert response.status_code in (statuses or range(200, 300)), response.text
    return response.json() if response.content else None


def refused(response, status, code=None):
    """The body of a reply that must be this problem."""
    problem = ok(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    assert code in (None, problem["code"]), problem
    return problem


class User:
    """One key, over any httpx client: the in-process one or a live server's."""

    def __init__(self, client, key, key_id=None):
        self.client, self.key, self.id = client, key, key_id

    def request(self, method, path, json=None, *, headers=None, **options):
        headers = {"Authorization": f"Bearer {self.key}", **(headers or {})}
        return self.client.request(method, path, json=json, headers=headers, **options)

    def get(self, path, headers=None, **params):
        return self.request("GET", path, headers=headers, params=params or None)

    def post(self, path, json=None, **options):
        return self.request("POST", path, json, **options)

    def put(self, path, json=None, **options):
        return self.request("PUT", path, json, **options)

    def patch(self, path, json):
        return self.request("PATCH", path, json)

    def delete(self, path):
        return self.request("DELETE", path)

    def new_user(self, role):
        issued = ok(self.post("/v1/keys", {"name": role, "role": role}), 201)
        return User(self.client, issued["key"], issued["id"])

    def new_dataset(self, rows=ROWS, **declared):
        """The id of a new dataset, with `rows` uploaded unless they are None."""
        defaults = {"name": "staff", "max_rows": 100, "columns": COLUMNS}
        body = defaults | {"budget": {"epsilon": 1, "delta": 1e-6}} | declared
        dataset_id = ok(self.post("/v1/datasets", body), 201)["id"]
        if rows is not None:
            self.upload(dataset_id, rows)
        return dataset_id

    def upload(self, dataset_id, rows, **params):
        return ok(self.put(f"/v1/datasets/{dataset_id}/rows", content=rows, params=params))

    def grant(self, dataset_id, user, share):
        return ok(self.put(f"/v1/datasets/{dataset_id}/grants/{user.id}", {"share": share}))

    def new_workload(self, dataset_id, queries=QUERIES, **more):
        body = {"dataset_id": dataset_id, "name": "report", "queries": queries, **more}
        return ok(self.post("/v1/workloads", body), 201)["id"]

    def ask_release(self, workload_id, *, idempotency_key=None, wait=0, **spending):
        """The reply to a request for a release, by default of a tenth of the budget."""
        if not spending.keys() - {"estimator", "period"}:
            spending["share"] = 0.1
        headers = {"Idempotency-Key": idempotency_key} if idempotency_key else None
        body = {"workload_id": workload_id, **spending}
        return self.post("/v1/releases", body, headers=headers, params={"wait": wait})

    def release(self, release_id, **params):
        return ok(self.get(f"/v1/releases/{release_id}", **params))

    def answers(self, release_id, **params):
        return ok(self.get(f"/v1/releases/{release_id}/answers", **params))["items"]

    def budget(self, dataset_id, **params):
        return ok(self.get(f"/v1/datasets/{dataset_id}/budget", **params))

    def ledger(self, dataset_id, **params):
        return ok(self.get(f"/v1/datasets/{dataset_id}/ledger", **params))["items"]


class Api(User):
    """The admin of an application in this process, who also stands in for its worker."""

    def __init__(self, client, service):
        super().__init__(client, ADMIN_KEY)
        self.service = service
        self.database = service.database
        self.runner = JobRunner(service)

    def run_job(self, kind, job_id):
        """Run a job in this thread. Whatever it raises reaches the test."""

        def run(kind, job_id):
            self.runner.run(kind, job_id)
            return "done"

        attempts = Attempts(self.service, run)
        attempts.run_until_ended(kind, job_id)
        if kind == "plan":
            attempts.queue_forecast(job_id)

    def run_jobs(self, *, forecasts=False):
        """Run every unfinished plan and release, and the plans' forecasts if asked to."""
        for kind, table, waiting in (
            ("plan", PlanRecord, PlanRecord.status.in_(UNFINISHED)),
            ("release", ReleaseRecord, ReleaseRecord.status.in_(UNFINISHED)),
            ("forecast", PlanRecord, PlanRecord.forecast_pending if forecasts else sa.false()),
        ):
            for job_id in self.select(
                sa.select(table.id).where(waiting).order_by(table.created_at)
            ):
                self.run_job(kind, job_id)

    def working(self, call, *arguments, **options):
        """The result of a call that waits for jobs, which are run meanwhile."""
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(call, *arguments, **options)
            while not wait([result], timeout=0.02).done:
                self.run_jobs()
        self.run_jobs()
        return result.result()

    def ready_release(self, workload_id, **spending):
        release_id = ok(self.ask_release(workload_id, **spending), 202)["id"]
        self.run_jobs()
        assert self.release(release_id)["status"] == "ready"
        return release_id

    def select(self, statement):
        with self.database.read() as session:
            return session.scalars(statement).all()

    def ledger_faults(self):
        return audit(self.database).faults


@contextmanager
def started_api(database_url, **settings):
    with closing(Service(Settings(database_url=database_url, **settings))) as service:
        ensure_admin(service.database, ADMIN_KEY)
        app = create_app(service)
        # Routes find the service through the request, and FastAPI is slow to prepare them anew.
        app.router = _shared.setdefault("router", app.router)
        with TestClient(app) as client:
            yield Api(client, service)
