"""Requests sent all at once through two API processes, while a worker runs what they admit."""

import json
import resource
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from random import Random
from typing import NamedTuple

import pytest

from tests.api_driver import ADMIN_KEY, ROWS, ok

pytestmark = pytest.mark.slow


class Request(NamedTuple):
    key: str
    body: dict | None
    headers: dict = {}  # noqa: RUF012
    method: str = "POST"
    path: str = "/v1/releases"


@pytest.fixture
def at_once(deployment):
    """Sends requests, each on a connection of its own, before it reads any reply."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4096), hard))
    deployment.worker()
    urls = [deployment.server("--no-worker").admin.client.base_url for _ in range(2)]

    def send(requests):
        with ExitStack() as stack:
            connections = []
            for number in range(len(requests)):
                url = urls[number % 2]
                connections.append(HTTPConnection(url.host, url.port, timeout=300))
                stack.enter_context(closing(connections[-1])).connect()
            for connection, request in zip(connections, requests, strict=True):
                headers = {"Authorization": f"Bearer {request.key}", **request.headers}
                headers["Content-Type"] = "application/json"
                body = request.body and json.dumps(request.body).encode()
                connection.request(request.method, request.path, body, headers)
            replies = [connection.getresponse() for connection in connections]
            return [(reply.status, json.loads(reply.read() or "{}")) for reply in replies]

    return send


def outcomes(replies):
    return Counter("ok" if status < 300 else f"{status} {body['code']}" for status, body in replies)


def test_a_thousand_requests_admit_exactly_what_the_budget_and_the_grants_allow(
    deployment, at_once
):
    """On one dataset the grants add up to more than the budget. On the other, to a quarter."""
    api, share = deployment.api, 1 / 32
    analysts = [api.new_user("analyst") for _ in range(3)]
    crowded, roomy = api.new_dataset(), api.new_dataset(accounting="basic")
    for analyst in analysts:
        api.grant(crowded, analyst, 12 * share)
    api.grant(roomy, analysts[0], 8 * share)
    asked = {
        each: {"workload_id": api.new_workload(each), "share": share} for each in (crowded, roomy)
    }
    requests = [Request(analyst.key, asked[crowded]) for analyst in analysts] * 250
    requests += [Request(analysts[0].key, asked[roomy])] * 250
    Random(0).shuffle(requests)

    replies = at_once(requests)

    assert outcomes(replies) == {"ok": 40, "409 budget_exceeded": 960}
    admitted = [body for status, body in replies if status < 300]
    assert Counter(release["dataset_id"] for release in admitted) == {crowded: 32, roomy: 8}
    by_key = Counter(each["key_id"] for each in admitted if each["dataset_id"] == crowded)
    assert max(by_key.values()) <= 12
    assert [api.budget(each)["spent_share"] for each in (crowded, roomy)] == [1, 0.25]
    assert ok(api.get("/v1/releases"))["total"] == 40
    assert {deployment.ended(release["id"])["status"] for release in admitted} == {"ready"}
    assert deployment.traps.passings("after measuring") == 40


def test_simultaneous_uploads_and_releases_keep_to_the_periods_and_their_budgets(
    deployment, at_once
):
    api = deployment.api
    dataset = api.new_dataset(None, periods={"people": "returning", "max": 3})
    workload, path = api.new_workload(dataset), f"/v1/datasets/{dataset}"
    api.upload(dataset, ROWS, period="0")

    def upload(period):
        reply = api.put(f"{path}/rows?period={period}", content=ROWS)
        return reply.status_code, reply.json()

    # The deployment's servers take no files, so this process races them with the uploads.
    with ThreadPoolExecutor(6) as uploaders:
        opened = uploaders.map(upload, range(1, 7))
        assert outcomes(opened) == {"ok": 2, "409 too_many_periods": 4}
        periods = [each["period"] for each in ok(api.get(f"{path}/periods"))["items"]]
        body = {"workload_id": workload, "share": 0.5}
        replaced = uploaders.map(upload, periods * 3)
        replies = at_once([Request(ADMIN_KEY, body | {"period": each}) for each in periods] * 10)
        assert outcomes(replaced) == {"ok": 9}

    assert outcomes(replies) == {"ok": 6, "409 budget_exceeded": 24}
    ended = [deployment.ended(body["id"]) for _, body in replies if "workload_id" in body]
    assert Counter(each["period"] for each in ended if each["status"] == "ready") == dict.fromkeys(
        periods, 2
    )
    lifetime = api.budget(dataset)["lifetime"]
    assert lifetime["spent"] == lifetime["total"]
    assert api.ledger_faults() == []


def test_simultaneous_retries_make_one_release(deployment, at_once):
    api = deployment.api
    # The last release takes all that is left, so its retries must not be told there is no budget.
    dataset, rounds = api.new_dataset(), 5
    body = {"workload_id": api.new_workload(dataset), "share": 1 / rounds}
    for number in range(rounds):
        replies = at_once([Request(ADMIN_KEY, body, {"Idempotency-Key": str(number)})] * 20)
        assert outcomes(replies) == {"ok": 20}
        assert len({release["id"] for _, release in replies}) == 1
    assert [entry["kind"] for entry in api.ledger(dataset)].count("reserve") == rounds


def test_one_idempotency_key_on_two_datasets_makes_one_release(deployment, at_once):
    """These take different locks, so only the database's constraint stands between them."""
    api, rounds = deployment.api, 5
    bodies = [{"workload_id": api.new_workload(api.new_dataset()), "share": 0.1} for _ in range(2)]
    for number in range(rounds):
        requests = [Request(ADMIN_KEY, body, {"Idempotency-Key": str(number)}) for body in bodies]
        replies = at_once(requests * 5)
        assert outcomes(replies) == {"ok": 5, "422 idempotency_key_reused": 5}
    assert ok(api.get("/v1/releases"))["total"] == rounds


def test_deleting_a_dataset_amid_its_releases_settles_every_one(deployment, at_once):
    api = deployment.api
    dataset = api.new_dataset()
    ask = Request(ADMIN_KEY, {"workload_id": api.new_workload(dataset), "share": 0.01})
    earlier = at_once([ask] * 20)
    deployment.ended(earlier[0][1]["id"])
    delete = Request(ADMIN_KEY, None, method="DELETE", path=f"/v1/datasets/{dataset}")

    replies = at_once([ask] * 10 + [delete] + [ask] * 20)

    assert replies.pop(10)[0] == 204
    assert outcomes(replies).keys() <= {"ok", "404 not_found"}
    kinds = Counter(entry["kind"] for entry in api.ledger(dataset))
    assert kinds["reserve"] == outcomes(earlier + replies)["ok"] == kinds["charge"] + kinds["void"]


def test_simultaneous_top_ups_through_two_servers_pay_once(deployment, at_once):
    api = deployment.api
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    body = {"workload_id": workload, "reuse": True}
    replies = at_once([Request(ADMIN_KEY, body | {"target_rmse": t}) for t in (40, 10, 20) * 4])
    assert outcomes(replies) == {"ok": 12}
    releases = [deployment.ended(release["id"]) for _, release in replies]
    assert all(each["unbiased_rmse"] <= each["target_rmse"] for each in releases)
    plan = ok(api.post(f"/v1/workloads/{workload}/plans", {"target_rmse": 10}))
    assert api.budget(dataset)["spent_share"] == pytest.approx(plan["share"], rel=1e-4)
